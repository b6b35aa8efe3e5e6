"""Sphinx settings for the manual.

myst-nb runs each page's ```python snippets from top to bottom, in a scratch folder, and shows what
they print and draw, and the value of a last line. An error or a warning fails the build.

    ```python warns     must give a warning, which is shown
    ```python raises    must raise; an InputError is shown as its message
    ```python hidden    runs, and only its output is shown
    ```py3              is shown, and does not run

    make docs                                 the whole manual, in build/docs
    make docs PAGES="cohort lessons/1* api/*" only these pages, in build/pages, with links unchecked
    sphinx-build -W -D nb_execution_mode=off docs build/links     every link, with nothing run

A script named as `examples/hiv.py` becomes a link to its page of the gallery.
A page runs again only if its snippets, the package, the examples or a library's version changed.
"""

import os
import sys
from pathlib import Path

import hesimstats

sys.path.insert(0, str(Path(__file__).parent))

project = "hesimstats"
release = hesimstats.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
extensions += ["_manual.pages", "_manual.launcher", "_manual.checks", "_manual.gallery"]

nb_custom_formats = {".md": "_manual.pages.read"}
nb_execution_mode = "cache"
nb_execution_in_temp = True
nb_execution_show_tb = True
nb_execution_timeout = 1800  # Seconds for a snippet: only to end one that hangs.
nb_merge_streams = True

if pages := os.environ.get("PAGES", "").split():
    include_patterns = [f"{page}.*" for page in ["index", *pages]]
    suppress_warnings = ["myst.xref_missing", "toc", "ref"]

myst_heading_anchors = 3
smartquotes_action = "De"  # Dashes, but no curly quotes: an option must paste into Python.
default_role = "py:obj"
html_theme = "furo"
html_title = f"hesimstats {release}"
# Small enough for a line of 100 characters.
html_theme_options = {"light_css_variables": {"code-font-size": "73%"}}
html_show_copyright = False
html_copy_source = False
html_static_path = ["_static"]
html_css_files = ["manual.css"]
add_module_names = False
toc_object_entries_show_parents = "hide"
napoleon_use_param = False
napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]
autodoc_typehints = "none"
autodoc_preserve_defaults = True
autodoc_default_options = {"members": True}


def skip_foreign_members(app, what, name, member, skip, options):
    # Those of statsmodels' members that suit our fits are overridden, and so are kept.
    function = getattr(member, "fget", member)
    is_foreign = (getattr(function, "__module__", None) or "").startswith("statsmodels")
    return True if is_foreign else None


def setup(app):
    app.connect("autodoc-skip-member", skip_foreign_members)
