"""Sphinx settings for the manual."""

import hesimstats

project = "hesimstats"
release = hesimstats.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
default_role = "py:obj"
html_theme = "furo"
html_title = f"hesimstats {release}"
# Small enough for a line of 100 characters.
html_theme_options = {"light_css_variables": {"code-font-size": "73%"}}
html_show_copyright = False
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
