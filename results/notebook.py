"""A result as a notebook shows it."""

import tempfile
from collections.abc import Callable
from html import escape
from pathlib import Path
from typing import Any

from popfem.results.report import as_image, figures_html
from popfem.runtime.errors import RenderingError
from popfem.runtime.parallel import world

_STYLE = ".popfem th, .popfem td { text-align: left !important } .popfem img { max-width: min(100%, 44rem) }"


def notebook_html(summary: dict[str, Any], draw: Callable[[Path], object]) -> str | None:
    """The title, warnings and figures, and the main picture, which ``draw`` writes into a PNG file.

    None on several ranks, where drawing is collective and a display may be asked of one rank alone.
    """
    if world().size > 1:
        return None
    with tempfile.TemporaryDirectory() as scratch:
        try:
            draw(path := Path(scratch, "picture.png"))
            picture = as_image(path.read_bytes(), "png", summary["title"])
        except RenderingError as error:
            picture = f"<p>The picture is missing: {escape(str(error))}</p>"
    # These classes keep MathJax from reading a user's dollar signs as mathematics.
    return (
        '<div class="popfem tex2jax_ignore mathjax_ignore">'
        f"<style>{_STYLE}</style>"
        f"<h3>{escape(summary['title'])}</h3>{figures_html(summary)}{picture}</div>"
    )
