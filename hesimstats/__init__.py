"""Health-economic modelling, from patient data to a funding decision."""

import lazy_loader

__version__ = "0.1.0"

# The public names are listed once, in __init__.pyi. Each loads on first use, so that importing
# the package does not pay for statsmodels, lifelines or matplotlib.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
