"""Sphinx settings."""

import sm_spatial

project = "sm_spatial"
author = "the sm_spatial developers"
release = sm_spatial.__version__

extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
exclude_patterns = ["_build", "_templates"]
autodoc_typehints = "none"
numpydoc_show_class_members = False
html_theme_options = {"page_width": "1100px"}
templates_path = ["_templates"]
