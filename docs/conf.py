"""Sphinx's settings. `make docs` builds the site from the pages that stage.py gathers."""

from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

import dolfinx_soc

project = html_title = "dolfinx-soc"
release = dolfinx_soc.__version__
copyright = "The dolfinx-soc developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
napoleon_use_ivar = True
html_math_renderer = "mathml"


def setup(app: Any) -> None:
    """Typeset formulas as the site is built, so that it needs no script from elsewhere."""

    def writer(display: str) -> Any:
        def visit(translator: Any, node: nodes.Element) -> None:
            formula = convert(node.astext(), display=display)
            # Without room, a sum's limits overflow and the theme adds a scroll bar.
            room = ' style="padding: 0.3em"' if display == "block" else ""
            translator.body.append(formula.replace("<math", "<math" + room, 1))
            raise nodes.SkipNode

        return visit, None

    app.add_html_math_renderer("mathml", writer("inline"), writer("block"))
