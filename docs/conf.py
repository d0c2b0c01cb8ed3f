"""Sphinx settings."""

import sys
import textwrap
import warnings
from pathlib import Path

from sphinx_gallery.sorting import ExplicitOrder

import sm_spatial

project = "sm_spatial"
author = "the sm_spatial developers"
copyright = "2026, the sm_spatial developers (BSD-3-Clause)"
release = sm_spatial.__version__

sys.path.insert(0, str(Path(__file__).parent / "_extensions"))
extensions = [
    "links",
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",
    "sphinx_gallery.gen_gallery",
]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
exclude_patterns = ["_build", "_templates", "examples"]
templates_path = ["_templates"]
autodoc_typehints = "none"
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

sphinx_gallery_conf = {
    "examples_dirs": "examples",
    "gallery_dirs": "gallery",
    "backreferences_dir": "generated/examples",
    "filename_pattern": r"\.py$",
    "within_subsection_order": ExplicitOrder(
        ["quickstart.py", "tutorial.py", "likelihood.py", "gmm.py", "*"]
    ),
    "abort_on_example_error": True,
    "capture_repr": ("_repr_html_",),
    "download_all_examples": False,
    "write_computation_times": False,
}


def format_warning(message, category, *_, **__):
    # The examples' pages show a warning without the path of the build.
    return textwrap.fill(f"{category.__name__}: {message}", 88) + "\n"


warnings.formatwarning = format_warning

html_theme = "pydata_sphinx_theme"
html_title = f"sm_spatial {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_sourcelink = False
html_sidebars = {"**": ["contents.html"]}
html_theme_options = {
    "navbar_center": [],
    "secondary_sidebar_items": ["page-toc"],
    "footer_end": [],
}
