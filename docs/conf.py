"""Sphinx builds the manual from the repository's root, so that links also work in a clone."""

project = "itpo-jax"
root_doc = "docs/index"
include_patterns = ["*.md", "docs", "docs/*.md"]
exclude_patterns = [".*", "build", "runs"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = project
html_show_copyright = False
myst_heading_anchors = 3
autodoc_typehints = "none"
napoleon_use_ivar = True
