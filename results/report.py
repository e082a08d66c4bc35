"""``report.html``: one page that holds everything and fetches nothing."""

import base64
import hashlib
import io
import itertools
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from pathlib import Path
from typing import Any

from popfem.cases.base import Case
from popfem.results.digits import typeset
from popfem.results.explorer import section
from popfem.results.explorer.frames import Frame
from popfem.results.opening import opening
from popfem.results.page_tables import rows_of, tables_of, units_note
from popfem.results.wording import case_rows, equations
from popfem.runtime.errors import counted

_MOST_BYTES = 4_900_000  # of the page, so that it can be sent by email
_MOST_TEXT = 150_000  # letters in one table, in the warnings, or of the case file
_MOST_IN_CELL = 4_000
_ROOT = re.compile(r"(?<![\w)\]./])/(?=[^\s/])")  # where an absolute path may begin
_TYPED = re.compile(r"(`[^`]*`|\w[.]\w+ = \S+)")  # a part of a warning that its reader may have to type
_CAPTIONS = {
    "agreement": "Each sample against what the fitted model expects. A perfect fit lies on the line.",
    "residuals": "What the model leaves unexplained. A pattern here means that it lacks something. Counts and "
    "presences have randomised quantile residuals, which scatter evenly about 0 however many samples are zero.",
    "parameters": "How the fit worsens as each parameter moves and the others adjust. The band is Wald's 95% "
    "interval, and the profile interval ends at the dashed line.",
    "scan": "The deviation from the samples at each value.",
    "branch": "The steady states along the parameter. Stable ones are solid, and unstable ones dashed.",
    "threshold": "The figure at each value that was tried, and where it meets the target.",
    "sweep": "Each figure over the values. Bars are estimated errors.",
    "draws": "How each figure is distributed over the draws, and how it depends on each parameter.",
    "uncertainty": "The mean of the density over the draws, and its standard deviation.",
    "scenarios": "The density at the end under each scenario, on one scale.",
    "differences": "What each scenario adds to the density of the base, or takes from it.",
    "plan": "The best plan that was found.",
    "budgets": "The best figure that each budget buys.",
    "sensitivity": "What a small lasting rise of the rate does to the figure, by the place where it is made.",
    "value": "The reproductive value: what an individual is worth to the figure, by its place.",
    "patches": "What losing each whole patch of habitat would cost, to first order.",
    "flux": "The flux of those who arrive. Bright lines are corridors, and narrow ones bottlenecks.",
    "chances": "The chance of arriving, by the place of setting out.",
    "times": "The mean time that it takes those who arrive.",
    "density": "The density at the end. Numbered points are the probes of the table above.",
    "surface": "The density over time and age. Cohorts run diagonally.",
    "snapshots": "The density at some of the saved times.",
    "animation": "Every saved time in turn.",
    "arrivals": "The time at which the density first reaches the threshold.",
    "spread": "The occupied area and the reach over time.",
    "pyramid": "The two species by age at the end, back to back. Outlines show any state at the start.",
    "births": "Births per area and time, at the end.",
    "bands": "The density of each age band, at the end.",
    "profiles": "The density by age.",
    "totals": "The population over time. Dotted lines mark any events.",
    "tallies": "The removals and figures over time. Those that are summed over time are shown so far.",
    "establishment": "The chance that the line of one founder lasts, by the place where it starts.",
    "figures": "Where each removal and figure comes from, at the end.",
    "demography": "What follows from the rates at the start.",
    "convergence": "The error at each level.",
    "comparison": "The error under each treatment.",
    "mesh": "The mesh, with its habitats and named edges.",
    "rasters": "Each raster as popfem reads it, over the domain.",
}
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1d2327; background: #fff }
body { max-width: 56rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
.answer { font-size: 1.15rem } .wide { overflow-x: auto } .wide + p { color: #59636a; font-size: .9rem }
h1 { line-height: 1.2 } h2 { margin-top: 2.2rem; border-bottom: 1px solid #d5d9dc }
table { border-collapse: collapse; margin: .8rem 0; font-size: .9rem; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .25rem 1rem .25rem 0 }
th, td { border-bottom: 1px solid #eceef0; overflow-wrap: break-word }
th { font-weight: 600 } img { max-width: 100% } figure { margin: 1.5rem 0 }
figcaption, footer { color: #59636a; font-size: .9rem }
.warning { background: #fff6e0; border-left: 4px solid #d98e00; padding: .5rem .9rem }
.equation { font: 1.2rem/1.6 "STIX Two Math", "Cambria Math", Georgia, serif; text-align: center }
pre { background: #f4f5f6; padding: .8rem; overflow-x: auto } footer { margin-top: 2rem }
"""


def _cut(text: str, most: int) -> str:
    """Any text as HTML, of at most so many letters and without this computer's folders."""
    return escape(_without_folders(text[:most]) + "…" * (len(text) > most))


def _without_folders(text: str) -> str:
    """Each absolute path is cut down to what follows the last of its folders that exists."""
    kept, at = "", 0
    while root := _ROOT.search(text, at):
        start = end = root.start()
        while (slash := text.find("/", end + 1)) > 0 and os.path.isdir(text[start:slash]):  # noqa: PTH112  Path's raises
            end = slash
        kept, at = kept + text[at : start if end > start else start + 1], end + 1
    return kept + text[at:]


def _table(rows: Iterable[Sequence[str]], headed: bool = False) -> str:
    """The first row is headings if ``headed``; else the first column is. A very long table is cut short."""

    def cell(row: int, column: int, text: str) -> str:
        tag = "th" if (row if headed else column) == 0 else "td"
        return f"<{tag}>{_cut(text, _MOST_IN_CELL)}</{tag}>"

    lines = [f"<tr>{''.join(cell(i, j, text) for j, text in enumerate(row))}</tr>" for i, row in enumerate(rows)]
    return '<div class="wide"><table>' + _first(lines, "</table></div>", "row")


def _first(parts: list[str], closing: str, noun: str) -> str:
    """As many of these pieces of HTML as fit, then ``closing``, then a word on any that are left out."""
    count = sum(size <= _MOST_TEXT for size in itertools.accumulate(map(len, parts)))
    rest = f"<p>The files beside this page have {counted(len(parts) - count, f'more {noun}')}.</p>"
    return "".join(parts[:count]) + closing + rest * (count < len(parts))


def _warnings(summary: dict[str, Any]) -> str:
    def styled(text: str) -> str:
        return "".join(part if index % 2 else typeset(part) for index, part in enumerate(_TYPED.split(text)))

    texts = (styled(_without_folders(text)) for text in summary["warnings"])
    lines = [f'<p class="warning"><b>Warning.</b> {_cut(text, _MOST_IN_CELL)}</p>' for text in texts]
    return _first(lines, "", "warning")


def _results(summary: dict[str, Any], case: Case | None) -> tuple[str, str]:
    """The findings, and how they were computed."""
    findings, method = rows_of(summary, case)
    note = f"<p>{escape(words)}</p>" if case and (words := units_note(case)) else ""
    tables = (f"<h3>{escape(title)}</h3>{_table(rows, headed=True)}" for title, rows in tables_of(summary, case))
    return "\n".join([_table(findings) + note, *tables]), _table(method) if method else ""


def figures_html(summary: dict[str, Any], case: Case | None = None) -> str:
    """A summary's warnings, key figures and tables. Its case gives them units, and the probes their places."""
    return _warnings(summary) + "".join(_results(summary, case))


def as_image(content: bytes, kind: str, description: str) -> str:
    """An ``img`` element that holds a picture of this kind, such as "png"."""
    return f'<img src="data:image/{kind};base64,{base64.b64encode(content).decode()}" alt="{escape(description)}">'


def _pictures(folder: Path, room: int) -> Iterator[str]:
    """The folder's pictures, in about this many bytes of the page.

    The smallest are served first. A still that is over its share becomes a JPEG, and an animation is only named.
    """
    paths = [path for name in _CAPTIONS for ending in ("png", "gif") if (path := folder / f"{name}.{ending}").exists()]
    stills = sorted((path for path in paths if path.suffix == ".png"), key=lambda path: path.stat().st_size)
    images, room = {}, room * 3 // 4  # base64 writes three bytes as four
    for index, path in enumerate([*stills, *(path for path in paths if path not in stills)]):
        content, kind, share = path.read_bytes(), path.suffix[1:], room // max(len(stills) - index, 1)
        if len(content) > share and kind == "png":
            content, kind = _as_jpeg(path, share), "jpeg"
        if len(content) <= share:
            images[path] = as_image(content, kind, path.stem)
            room -= len(content)
    for path in paths:
        image = images.get(path) or f"<p>{path.name} is too large for this page, and lies beside it.</p>"
        yield f"<figure>{image}<figcaption>{_CAPTIONS[path.stem]}</figcaption></figure>"


def _as_jpeg(path: Path, most: int) -> bytes:
    """A picture in at most this many bytes, if a quarter of its width is enough for that."""
    from PIL import Image

    with Image.open(path) as picture:
        for factor in (1, 2, 3, 4):
            picture.convert("RGB").reduce(factor).save(content := io.BytesIO(), "JPEG", quality=80)
            if content.tell() <= most:
                break
    return content.getvalue()


def _case(case: Case, folder: Path) -> Iterator[str]:
    words, lines = equations(case)
    yield f"<h2>The case</h2>\n<p>{escape(typeset(words))}</p>"
    yield from (f'<p class="equation">{escape(line)}</p>' for line in lines)
    yield _table(case_rows(case))
    written = _cut((folder / "case.toml").read_text(encoding="utf-8"), _MOST_TEXT)
    yield f"<details><summary>The case file as it was run, without its folders</summary><pre>{written}</pre></details>"


def policy_source(text: str) -> str:
    """The source by which a Content-Security-Policy allows an inline script or style."""
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"


def write_report(case: Case, summary: dict[str, Any], folder: Path, frames: Sequence[Frame] = ()) -> None:
    """The report on the files that are already in the folder, with an explorer of these frames."""
    title, explorer = _cut(summary["title"], _MOST_IN_CELL), section.explorer_html(case, frames)
    style, script = (_STYLE + section.STYLE, section.script()) if explorer else (_STYLE, "")
    policy = f"default-src 'none'; base-uri 'none'; form-action 'none'; img-src data:; style-src {policy_source(style)}"
    policy += f"; script-src {policy_source(script)}" if script else ""
    versions = ", ".join(f"{name} {version}" for name, version in summary["versions"].items())
    answer, (findings, method) = _cut(" ".join(opening(case, summary)), _MOST_TEXT), _results(summary, case)
    before = [
        '<!doctype html>\n<html lang="en"><head>'
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        f"<title>{title}</title><style>{style}</style></head><body>",
        f'<h1>{title}</h1><p class="answer">{answer}</p>{_warnings(summary)}',
        f"<h2>Results</h2>{findings}",
        explorer,
    ]
    after = [*_case(case, folder), method and f"<h2>How it was solved</h2>{method}"]
    after.append(f"<footer>{escape(versions)}</footer>")
    after.append((f"<script>{script}</script>" if script else "") + "</body></html>\n")
    pictures = list(_pictures(folder, _MOST_BYTES - sum(len(part.encode()) for part in before + after)))
    page = "\n".join([*before, *["<h2>Pictures</h2>"] * bool(pictures), *pictures, *after])
    (folder / "report.html").write_text(page, encoding="utf-8")
