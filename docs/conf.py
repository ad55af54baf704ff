"""Sphinx's settings, for `make docs`.

The source folder is the repository's root, so a link that works in the repository works on the
site. Nothing is fetched, either in the build or by the pages.
"""

import re
import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

import bayes_stpp

#: The side bar. A page that is not matched here fails the build.
CONTENTS = {
    "Start": "docs/installing docs/tutorials/report docs/tutorials/posterior "
    "docs/tutorials/own-model docs/concepts",
    "Guides": "docs/reading-data docs/fitting docs/forecasting docs/hot-spots docs/next-event "
    "docs/checking docs/every-morning docs/level docs/parallel docs/pyro",
    "Models": "docs/models/*",
    "Reference": "docs/commands docs/api models/README inference/README",
    "Evidence": "docs/results experiments/README experiments/*/*",
    "Extending": "docs/writing-a-kernel docs/adding-a-model docs/architecture",
}

project = "bayes_stpp"
release = bayes_stpp.__version__
root_doc = "README"
include_patterns = ["README.md", "docs/**", "experiments/**", "inference/*", "models/*"]
exclude_patterns = [".*", "site"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

nitpicky = True
# Other libraries' types would need their inventories, from the network. Ours with a longer path
# are not public.
nitpick_ignore_regex = [
    ("py:class", r"list|tuple|(matplotlib|numpy|pandas|pathlib|xarray|bayes_stpp\.\w+)\..*"),
    ("py:data", "Term"),
    ("py:class", "Outlook"),
    ("py:func", "parse_prior"),
]
myst_heading_anchors = 4
myst_fence_as_directive = ["math"]
myst_enable_extensions = ["dollarmath"]
smartquotes = False  # They would turn the -- of a flag into a dash.

autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_attr_annotations = False
napoleon_custom_sections = [("Attributes", "params_style")]

html_theme = "furo"
html_title = f"bayes_stpp {release}"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_math_renderer = "mathml"
html_copy_source = False
html_show_copyright = False


def _write_math(translator: HTML5Translator, node: nodes.Element) -> None:
    """Write LaTeX as MathML, which browsers show with no script."""
    is_block = isinstance(node, nodes.math_block)
    mathml = convert(node.astext(), display="block" if is_block else "inline")
    if unknown := re.search(r"\\[a-zA-Z]+", mathml):
        logging.getLogger(__name__).warning(f"unknown LaTeX command {unknown[0]}", location=node)
    translator.body.append(f'<div class="math">{mathml}</div>' if is_block else mathml)
    raise nodes.SkipNode


def _add_contents(app: Sphinx, name: str, source: list[str]) -> None:
    """Hang the side bar on the README, whose own text stays plain Markdown."""
    if name == root_doc:
        for caption, pages in CONTENTS.items():
            lines = ["```{toctree}", ":hidden:", ":glob:", f":caption: {caption}", *pages.split()]
            source[0] += "\n" + "\n".join(lines) + "\n```\n"


def _add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_write_math, None), (_write_math, None))
    app.connect("source-read", _add_contents)
    app.connect("build-finished", _add_index)
