"""Sphinx builds the site straight from nbs/: no notebook is run, and nothing is fetched."""

import json
import re

from docutils import nodes
from latex2mathml.converter import convert

project = html_title = "retail_nbdev"
extensions = ["myst_nb"]
exclude_patterns = ["**/.ipynb_checkpoints", "studies"]
nb_execution_mode = "off"
myst_enable_extensions = ["dollarmath"]
html_theme = "pydata_sphinx_theme"
html_theme_options = {"footer_start": [], "footer_end": [], "secondary_sidebar_items": ["page-toc"]}
html_static_path = ["static"]
html_css_files = ["site.css"]
html_copy_source = False
html_math_renderer = "mathml"


def hide_directives(app, docname, source):
    """Drop nbdev's `#|` lines, and the cells that are hidden or hold nothing else."""
    if not str(app.env.doc2path(docname)).endswith(".ipynb"):
        return
    notebook, shown = json.loads(source[0]), []
    for cell in notebook["cells"]:
        text = "".join(cell["source"])
        cell["source"] = re.sub(r"^# ?\|.*\n?", "", text, flags=re.M) if cell["cell_type"] == "code" else text
        if cell["source"].strip() and not re.match(r"# ?\| hide", text):
            shown.append(cell)
    source[0] = json.dumps(notebook | {"cells": shown})


def mathml(display):
    """Browsers draw MathML themselves, so the pages need no MathJax."""

    def visit(writer, node):
        markup = convert(node.astext(), display=display)
        writer.body.append(
            markup
            if display == "inline"
            else f'<div style="overflow-x: auto; padding: .6em 0">{markup}</div>'
        )
        raise nodes.SkipNode

    return visit, None


def setup(app):
    app.connect("source-read", hide_directives)
    app.add_html_math_renderer("mathml", mathml("inline"), mathml("block"))
