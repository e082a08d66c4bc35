"""``report.html``: one page that holds everything and fetches nothing."""

import base64
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any

from popfem.cases.base import Case
from popfem.results.explorer.frames import Frame
from popfem.results.wording import case_rows, equations, summary_rows, summary_tables

_CAPTIONS = {
    "agreement": "Each sample against what the fitted model expects. A perfect fit lies on the line.",
    "residuals": "What the model leaves unexplained. A pattern here means that it lacks something. Counts and "
    "presences have randomised quantile residuals, which scatter evenly about 0 however many samples are zero.",
    "parameters": "How the fit worsens as each parameter moves and the others adjust. The band is Wald's 95% "
    "interval, and the profile interval ends at the dashed line.",
    "scan": "The deviation from the samples at each value.",
    "branch": "The steady states along the parameter. Stable ones are solid, and unstable ones dashed.",
    "threshold": "The figure at each value that was tried, and where it meets the target.",
    "sweep": "Each figure over the values. Bars are estimated errors, and crosses mark runs that failed.",
    "draws": "How each figure is distributed over the draws, and how it depends on each parameter.",
    "uncertainty": "The mean of the density over the draws, and its standard deviation.",
    "density": "The density at the end. Numbered points are probes.",
    "surface": "The density over time and age. Cohorts run diagonally.",
    "snapshots": "The density at some of the saved times.",
    "animation": "Every saved time in turn.",
    "arrivals": "The time at which the density first reaches the threshold.",
    "spread": "The occupied area and the reach over time.",
    "pyramid": "The two species by age at the end, back to back. Outlines show any state at the start.",
    "births": "Births per area and time, at the end.",
    "bands": "The density of each age band, at the end.",
    "profiles": "The density by age.",
    "totals": "The population over time.",
    "demography": "What follows from the rates at the start.",
    "convergence": "The error at each level.",
    "comparison": "The error under each treatment.",
    "mesh": "The mesh, with its habitats and named edges.",
    "rasters": "Each raster as popfem reads it, over the domain.",
}
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1d2327; background: #fff }
body { max-width: 56rem; margin: 2rem auto; padding: 0 1rem }
h1 { line-height: 1.2 } h2 { margin-top: 2.2rem; border-bottom: 1px solid #d5d9dc }
table { border-collapse: collapse; margin: .8rem 0; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .25rem 1.2rem .25rem 0 }
th, td { border-bottom: 1px solid #eceef0; overflow-wrap: break-word }
th { font-weight: 600 } img { max-width: 100% } figure { margin: 1.5rem 0 }
figcaption, footer { color: #59636a; font-size: .9rem }
.warning { background: #fff6e0; border-left: 4px solid #d98e00; padding: .5rem .9rem }
.equation { font: 1.2rem/1.6 "STIX Two Math", "Cambria Math", Georgia, serif; text-align: center }
pre { background: #f4f5f6; padding: .8rem; overflow-x: auto } footer { margin-top: 2rem }
"""


def _table(rows: Iterable[Sequence[str]], headed: bool = False) -> str:
    """The first row is headings if ``headed``; else the first column is."""

    def cell(row: int, column: int, text: str) -> str:
        tag = "th" if (row if headed else column) == 0 else "td"
        return f"<{tag}>{escape(text)}</{tag}>"

    lines = ("".join(cell(i, j, text) for j, text in enumerate(row)) for i, row in enumerate(rows))
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def as_image(content: bytes, kind: str, description: str) -> str:
    """An ``img`` element that holds a picture of this kind, such as "png"."""
    return f'<img src="data:image/{kind};base64,{base64.b64encode(content).decode()}" alt="{escape(description)}">'


def figures_html(summary: dict[str, Any]) -> str:
    """A summary's warnings, key figures and tables."""
    parts = [f'<p class="warning"><b>Warning.</b> {escape(warning)}</p>' for warning in summary["warnings"]]
    parts.append(_table(summary_rows(summary)))
    for heading, rows in summary_tables(summary):
        parts += [f"<h3>{escape(heading)}</h3>", _table(rows, headed=True)]
    return "\n".join(parts)


def write_report(case: Case, summary: dict[str, Any], folder: Path, frames: Sequence[Frame] = ()) -> None:
    """The report on the files that are already in the folder, with an explorer of these frames."""
    title = escape(summary["title"])
    parts = [f"<h1>{title}</h1>"]
    parts += [f'<p class="warning"><b>Warning.</b> {escape(warning)}</p>' for warning in summary["warnings"]]
    parts += ["<h2>Results</h2>", _table(summary_rows(summary))]
    for heading, rows in summary_tables(summary):
        parts += [f"<h3>{escape(heading)}</h3>", _table(rows, headed=True)]
    for name, caption in _CAPTIONS.items():
        for picture in (path for ending in ("png", "gif") if (path := folder / f"{name}.{ending}").exists()):
            source = f"data:image/{picture.suffix[1:]};base64,{base64.b64encode(picture.read_bytes()).decode()}"
            parts.append(f'<figure><img src="{source}" alt="{name}"><figcaption>{caption}</figcaption></figure>')
    words, lines = equations(case)
    parts += [
        "<h2>The case</h2>",
        f"<p>{escape(words)}</p>",
        *(f'<p class="equation">{escape(line)}</p>' for line in lines),
    ]
    parts.append(_table(case_rows(case)))
    written = (folder / "case.toml").read_text(encoding="utf-8")
    parts.append(f"<details><summary>The case file as it was run</summary><pre>{escape(written)}</pre></details>")
    parts.append(
        "<footer>"
        + escape(", ".join(f"{name} {version}" for name, version in summary["versions"].items()))
        + "</footer>"
    )
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        '<meta http-equiv="Content-Security-Policy" content="default-src \'none\'; img-src '
        "data:; style-src 'unsafe-inline'\">"
        f"<title>{title}</title><style>{_STYLE}</style>"
    )
    page = f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n' + "\n".join(parts) + "\n</body></html>\n"
    (folder / "report.html").write_text(page, encoding="utf-8")
