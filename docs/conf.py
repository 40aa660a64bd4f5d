"""Sphinx's settings. Build the site with: sphinx-build -W docs build/site"""

from scipy_lmip import __version__

project, release = "scipy_lmip", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 4
default_role = "py:obj"
add_module_names = False
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_rtype = False
html_theme, html_title = "furo", f"{project} {release}"
html_show_copyright = False
