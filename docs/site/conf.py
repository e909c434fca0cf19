"""Sphinx's settings for `make docs`. The pages stay plain Markdown, and the site works offline."""

import re
import shutil
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

from spde_core import __version__

project, release = "spde-sweep", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = [
    "README.md",
    "config/README.md",
    "docs/*.md",
    "docs/guides/*.md",
    "docs/site/*.rst",
]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
html_theme, html_title, html_show_copyright = "furo", "spde-sweep", False
html_static_path, html_css_files = ["static"], ["site.css"]
html_math_renderer = "mathml"
highlight_language, default_role = "none", "literal"
autodoc_typehints, autodoc_member_order = "none", "bysource"
napoleon_use_ivar = True


def add_contents(_: Any, name: str, source: list[str]) -> None:
    """The side bar follows the manual's own list of its pages."""
    if name != root_doc:
        return
    for section in (Path(__file__).parents[1] / "README.md").read_text().split("\n## ")[1:]:
        caption, pages = section.partition("\n")[0], re.findall(r"\]\((.+?)\.md\)", section)
        pages += ["site/reference"] * (caption == "Reference") + ["README"] * (
            caption == "Start here"
        )
        lines = [":hidden:", f":caption: {caption}", *(f"docs/{page}" for page in pages)]
        source[0] += "\n".join(["\n```{toctree}", *lines, "```\n"])


def write_formula(writer: Any, node: Any) -> None:
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    formula = convert(node.astext(), display=display)
    # The padding keeps tall symbols from bringing a scroll bar.
    writer.body.append(
        formula.replace("<math ", '<math style="padding: 0.4em 0" ', display == "block")
    )
    raise nodes.SkipNode


def add_index(application: Any, error: Exception | None) -> None:
    if error is None:
        folder = Path(application.outdir)
        shutil.copy(folder / f"{root_doc}.html", folder / "index.html")


def setup(application: Any) -> None:
    application.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    application.connect("source-read", add_contents)
    application.connect("build-finished", add_index)
