"""The settings of Sphinx. `build.py` gathers the pages and starts it."""

import ecosim

project = html_title = "ecosim"
release = ecosim.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "api",
]
default_role = "literal"
smartquotes_action = "D"  # Dashes only, so that quoted choices can be copied into code.
myst_heading_anchors = 3

autodoc_member_order = "bysource"
autodoc_typehints = "none"  # The docstrings give the types in words.
autosummary_generate = False
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False
napoleon_use_rtype = False
highlight_language = "none"

html_theme = "furo"
html_copy_source = html_show_copyright = False
