"""The explorer's part of the page. It is hidden until its script has run."""

from collections.abc import Sequence
from importlib import resources

from popfem.cases.base import Case
from popfem.results.explorer.frames import Frame
from popfem.results.explorer.packing import ToDegrees, packed

STYLE = """
#controls, #sliding { display: flex; flex-wrap: wrap; gap: .4rem 1rem; align-items: center; margin: .5rem 0 }
#explorer [hidden] { display: none } #explorer button, #explorer select { font: inherit; max-width: 100% }
#explorer button { min-width: 2.2rem } #play { width: 4.5rem } #slider { flex: 0 1 50% }
#plot { display: block; width: 100%; cursor: crosshair; touch-action: pan-y } #plot.zoomed { touch-action: none }
#reading { min-height: 1.5em; margin: .3rem 0; font-variant-numeric: tabular-nums }
@media print { #explorer { display: none } }
"""
_MARKUP = """<noscript><p>With scripts on, this page also lets you explore the density.</p></noscript>
<section id="explorer" hidden><h2>Explore</h2>
<div id="controls">
<label id="choosing">Show <select id="subject" autocomplete="off"></select></label>
<label><input type="checkbox" id="log"> Log scale</label>
<select id="decades" aria-label="The range of the log scale"><option value="3">3 powers of ten</option>
<option value="6" selected>6 powers of ten</option><option value="9">9 powers of ten</option></select>
<label id="sharing"><input type="checkbox" id="shared"> One scale for all</label>
<span><button id="closer" aria-label="Zoom in">+</button> <button id="farther" aria-label="Zoom out">−</button>
<button id="whole">Whole</button></span>
</div>
<div id="sliding"><button id="play">Play</button>
<input type="range" id="slider" min="0" step="1" aria-label="Time or value"><output id="moment"></output></div>
<figure><canvas id="plot" tabindex="0" role="img"></canvas><p id="reading"></p>
<figcaption>Point to read a value, scroll to zoom, and drag to move. Values are interpolated between samples of the
solution, and a faint tail may be smaller than the solution's error.
<span id="thinned" hidden>This one has fewer samples than the mesh, to keep the page small.</span></figcaption></figure>
</section>"""


def script() -> str:
    """The code that draws the frames."""
    return resources.files(__package__).joinpath("explorer.js").read_text(encoding="utf-8")


def explorer_html(case: Case, frames: Sequence[Frame]) -> str:
    """The controls and the data, for ``script`` to bring to life; nothing if there are no frames."""
    data = packed(frames, _to_degrees(case)) if frames else None
    return f'{_MARKUP}\n<script type="application/json" id="frames">{data}</script>' if data else ""


def _to_degrees(case: Case) -> ToDegrees | None:
    mesh = getattr(case, "mesh", None)
    if not (mesh and mesh.land and mesh.has_longitudes):
        return None
    return lambda points: mesh.land.projection.from_plane(points, "lonlat")
