"""Sphinx's settings for `make docs`. The site's root is the repository's, so links work in both."""

import re
import shutil
from pathlib import Path
from typing import Any

from docutils import nodes
from math_core import LatexError, LatexToMathML
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

import bpeg_dolfinx

project = html_title = "bpeg_dolfinx"
release = bpeg_dolfinx.__version__
copyright = "2026 the bpeg_dolfinx developers"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**"]
source_suffix = {".md": "markdown"}
# This only keeps Sphinx from searching large folders.
exclude_patterns = [".*", "build", "results"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
highlight_language = "text"
smartquotes_action = "D"  # Dashes alone

autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
add_module_names = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_math_renderer = "mathml"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_copy_source = False
html_use_index = html_domain_indices = False

_RESULTS = {
    "ErrorEstimate",
    "Report",
    "Samples",
    "Solution",
    "SystemSolution",
    "TaggedMesh",
    "TankSolution",
}
"""Users are given these and never make one, so their arguments are not shown."""

_MATHML = LatexToMathML(fancy_error=False)


def _sidebar(contents: str) -> str:
    """A section for each heading of docs/README.md, with the pages that start its table's rows."""
    trees = ""
    for section in contents.split("\n## ")[1:]:
        rows = re.findall(r"^\| \[(.+?)\]\((.+?)\.md\)", section, re.M)
        paths = [(title, re.sub(r"^docs/\.\./", "", f"docs/{path}")) for title, path in rows]
        pages = "".join(f"{title} <{path}>\n" for title, path in paths)
        trees += f"\n```{{toctree}}\n:hidden:\n:caption: {section.splitlines()[0]}\n\n{pages}```\n"
    return trees


def _reference() -> str:
    """Every public name, with its docstring and those of its members."""
    text = ""
    for name in sorted(bpeg_dolfinx.__all__, key=str.lower):
        if not isinstance(value := getattr(bpeg_dolfinx, name), type):
            text += f".. autofunction:: {name}\n\n"
        else:
            kind = "exception" if issubclass(value, BaseException) else "class"
            text += f".. auto{kind}:: {name}\n   :members:\n\n"
    return f"\n```{{eval-rst}}\n.. currentmodule:: bpeg_dolfinx\n\n{text}```\n"


def _complete_page(app: Sphinx, page: str, source: list[str]) -> None:
    if page == root_doc:
        source[0] += _sidebar(Path(app.srcdir, "docs/README.md").read_text(encoding="utf-8"))
    elif page == "docs/README":  # It is the sidebar, and so has no place in it.
        source[0] = "---\norphan: true\n---\n" + source[0]
    elif page == "docs/docstrings":
        source[0] += _reference()


def _convert_backticks(app: Sphinx, what: str, name: str, *rest: Any) -> None:
    """Docstrings quote code as Markdown does. A public name becomes a link."""

    def converted(found: re.Match[str]) -> str:
        code, suffix = found.groups()
        text = f":py:obj:`{code}`" if code in bpeg_dolfinx.__all__ else f"``{code}``"
        return f"{text}\\ {suffix}" if suffix else text

    lines = rest[-1]
    lines[:] = re.sub(r"`([^`]+)`(\w*)", converted, "\n".join(lines)).split("\n")


def _tidy_signature(app: Sphinx, what: str, name: str, *rest: Any) -> tuple[str, None] | None:
    if not (signature := rest[-2]):
        return None
    if name.rpartition(".")[2] in _RESULTS:
        return "", None
    return re.sub(r"<mpi4py\.MPI\.Intracomm[^>]*>", "MPI.COMM_WORLD", signature), None


def _write_math(writer: HTML5Translator, node: nodes.Element) -> None:
    """As MathML, which browsers typeset without a script."""
    block = isinstance(node, nodes.math_block)
    try:
        math = _MATHML.convert_with_local_state(node.astext(), displaystyle=block)
        writer.body.append(f'<div class="formula">{math}</div>' if block else math)
    except LatexError as error:
        logging.getLogger(__name__).warning("bad formula: %s", error, location=node)
    raise nodes.SkipNode


def _open_file_link(writer: HTML5Translator, node: nodes.Element) -> None:
    """A link to a picture shows it, where Sphinx would have the browser save it."""
    HTML5Translator.visit_download_reference(writer, node)
    if node["reftarget"].endswith(".png"):
        writer.body[-1] = writer.body[-1].replace(' download=""', "")


def _make_front_page(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.connect("source-read", _complete_page)
    app.connect("autodoc-process-docstring", _convert_backticks, priority=400)  # Before Napoleon
    app.connect("autodoc-process-signature", _tidy_signature)
    app.connect("build-finished", _make_front_page)
    app.add_html_math_renderer("mathml", (_write_math, None), (_write_math, None))
    visitors = _open_file_link, HTML5Translator.depart_download_reference
    app.add_node(addnodes.download_reference, override=True, html=visitors)
