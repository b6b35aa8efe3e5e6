"""The Sphinx extensions that run the manual's pages. `docs/conf.py` says how to use them."""
