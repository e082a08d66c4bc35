"""Sphinx's settings for the manual's site. Its home page is the README, whose tables of pages give the menu."""

import re
from pathlib import Path

from pygments.lexers.special import TextLexer
from sphinx.application import Sphinx

README = Path(__file__).resolve().parents[1] / "README.md"

project = "popfem"
extensions = ["myst_parser"]
myst_enable_extensions = ["html_image"]
myst_heading_anchors = 6  # the same anchors as a code host makes
highlight_language = "none"  # indented blocks are equations
smartquotes = False  # it would turn --quick into a dash

html_theme = "furo"
html_title = "popfem"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_copy_source = False
html_show_copyright = False
html_use_index = False
html_show_search_summary = False  # a browser may not fetch excerpts from the disk


def groups() -> dict[str, list[tuple[str, str]]]:
    """The title and file of each page, by the heading that it stands under in the README's section "Manual"."""
    manual = README.read_text(encoding="utf-8").split("\n## Manual\n")[1]
    return {
        group.splitlines()[0]: re.findall(r"^\| \[(.+?)\]\(docs/(\S+\.md)\)", group, re.MULTILINE)
        for group in manual.split("\n### ")[1:]
    }


def home_page(app: Sphinx, name: str, source: list[str]) -> None:
    """Put the README in the place of index.md, with its links starting from docs/, and add the menu."""
    if name == "index":
        source[0] = re.sub(r'(\]\(|src=")(?!#|https?:)', r"\1../", README.read_text(encoding="utf-8"))
        source[0] = source[0].replace("../docs/", "")
        for caption, pages in groups().items():
            entries = "\n".join(f"{title} <{file}>" for title, file in pages)
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```\n"


def setup(app: Sphinx) -> None:
    app.add_lexer("csv", TextLexer)
    app.connect("source-read", home_page)
