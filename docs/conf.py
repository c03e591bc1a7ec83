"""The manual as a site, by `make docs`. It loads nothing from the network."""

from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx

import msfem_dolfinx

project = "msfem-dolfinx"
release = msfem_dolfinx.__version__
copyright = "the msfem-dolfinx developers"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "docs/contents"
include_patterns = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "docs/*.md", "docs/*.rst"]
exclude_patterns = [".*", "build", "results", "stores"]  # not worth a walk
default_role = "literal"
highlight_language = "text"

myst_enable_extensions = ["dollarmath", "html_image"]
myst_heading_anchors = 3

autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_use_ivar = True

html_theme = "furo"
# So that the source's 100 columns fit.
html_theme_options = {"light_css_variables": {"code-font-size": "72%"}}
html_title = f"{project} {release}"
html_math_renderer = "mathml"
html_copy_source = False


def _inline_math(writer: Any, node: nodes.math) -> None:
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def _block_math(writer: Any, node: nodes.math_block) -> None:
    writer.body.append(f"<p>{convert(node.astext(), display='block')}</p>")
    raise nodes.SkipNode


def _derivations_as_typed(
    _app: Sphinx, what: str, name: str, _object: Any, _options: Any, lines: list[str]
) -> None:
    """The norms' bars in a module's docstring would pass for markup."""
    if what == "module" and name != msfem_dolfinx.__name__:
        lines[:] = [
            f"**{lines[0]}** (``{name}``)",
            "",
            "::",
            *(f"    {line}" for line in lines[1:]),
        ]


def _open_at_the_readme(app: Sphinx, _error: Exception | None) -> None:
    page = '<!doctype html><meta http-equiv="refresh" content="0; url=README.html">\n'
    Path(app.outdir, "index.html").write_text(page)


def setup(app: Sphinx) -> None:
    # Browsers draw MathML themselves, where MathJax would be fetched.
    app.add_html_math_renderer("mathml", (_inline_math, None), (_block_math, None))
    app.connect("autodoc-process-docstring", _derivations_as_typed, priority=400)
    app.connect("build-finished", _open_at_the_readme)
