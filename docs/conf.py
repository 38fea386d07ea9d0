"""Build the manual as a site: ``sphinx-build -W docs build/site``."""

from docutils import nodes
from latex2mathml.converter import convert

import selective

project = "selective"
release = selective.__version__
html_title = f"selective {release}"
html_theme = "furo"
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["wide.css"]

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
templates_path = ["_templates"]
exclude_patterns = ["_templates"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "py:obj"
autodoc_typehints = "none"  # the docstrings say what each argument takes
autodoc_member_order = "groupwise"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_param = False  # or every word of a type becomes a link
napoleon_use_rtype = False

# Browsers draw MathML themselves, so the site needs no script from elsewhere.
html_math_renderer = "mathml"


def visit_inline_math(writer, node):
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def visit_display_math(writer, node):
    writer.body.append(f"<p>{convert(node.astext(), display='block')}</p>")
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (visit_inline_math, None), (visit_display_math, None))
