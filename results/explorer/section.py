"""The explorer's part of a page. It is hidden until its script has run."""

import json
from collections.abc import Sequence
from importlib import resources
from typing import Any

from popfem.cases.base import Case
from popfem.results.explorer.frames import Frame
from popfem.results.explorer.packing import ToDegrees, packed
from popfem.results.explorer.places import marks_in, places_of

STYLE = """
#controls, #sliding { display: flex; flex-wrap: wrap; gap: .4rem 1rem; align-items: center; margin: .5rem 0 }
#explorer [hidden] { display: none } #explorer button, #explorer select { font: inherit; max-width: 100% }
#explorer button { min-width: 2.2rem } #play { width: 4.5rem } #slider { flex: 0 1 50% }
#plot { display: block; width: 100%; cursor: crosshair; touch-action: pan-y } #plot.zoomed { touch-action: none }
#legend span { border-left: 1.1em solid; padding: 0 .9em 0 .3em; display: inline-block; margin-bottom: .2em }
#reading { min-height: 1.5em; margin: .3rem 0; font-variant-numeric: tabular-nums }
@media print { #explorer { display: none } }
"""
MARKUP = """<noscript><p>With scripts on, this page also lets you explore the density.</p></noscript>
<section id="explorer" hidden><h2>Explore</h2>
<div id="controls">
<label id="choosing">Show <select id="subject" autocomplete="off"></select></label>
<label id="logging"><input type="checkbox" id="log"> Log scale</label>
<select id="decades" aria-label="The range of the log scale"><option value="3">3 powers of ten</option>
<option value="6" selected>6 powers of ten</option><option value="9">9 powers of ten</option></select>
<label id="sharing"><input type="checkbox" id="shared"> One scale for all</label>
<label id="naming"><input type="checkbox" id="named" checked> Places</label>
<span><button id="closer" aria-label="Zoom in">+</button> <button id="farther" aria-label="Zoom out">−</button>
<button id="whole">Whole</button></span>
</div>
<div id="sliding"><button id="play">Play</button>
<input type="range" id="slider" min="0" step="1" aria-label="Time or value"><output id="moment"></output></div>
<figure><canvas id="plot" tabindex="0" role="application"></canvas>
<p id="legend"></p><p id="reading" aria-live="polite"></p>
<figcaption>Point or use the arrow keys to read a value. To zoom, pinch, press + and −, or hold Ctrl and scroll.
Values are interpolated between samples of the solution, and a faint tail may be smaller than its error.
<span id="thinned" hidden>This one has fewer samples than the mesh, to keep the page small.</span></figcaption></figure>
</section>"""
_START = """{
  const [frames, places] = ["frames", "places"].map((id) => JSON.parse(document.getElementById(id).textContent));
  const plot = explorer();
  plot.showMarks(places.marks);
  plot.showFrames(frames);
  plot.showHabitats(places.habitats);
}"""


def library() -> str:
    """The code that defines the function ``explorer``."""
    files = (resources.files(__package__) / f"{name}.js" for name in ("scales", "unpacking", "painting", "explorer"))
    return '"use strict";\n' + "".join(file.read_text(encoding="utf-8") for file in files)


def script() -> str:
    """The code that draws the frames of ``explorer_html``."""
    return library() + _START


def frames_json(case: Case, frames: Sequence[Frame]) -> str | None:
    """The frames as that code reads them; None if there are none."""
    return packed(frames, _to_degrees(case)) if frames else None


def explorer_html(case: Case, frames: Sequence[Frame]) -> str:
    """The controls and the data, for ``script`` to bring to life; nothing if there are no frames."""
    if not (data := frames_json(case, frames)):
        return ""
    places: dict[str, Any] = {"habitats": None, "marks": []}
    if dimension := case.space_dimension and frames[0].points.shape[-1]:
        places = places_of(case, dimension, frames[0].habitats)
        places["marks"] = marks_in(case.given, dimension, case.to_plane) + places["marks"]
    blocks = {"frames": data, "places": json.dumps(places).replace("<", r"\u003c")}
    return MARKUP + "".join(
        f'\n<script type="application/json" id="{id}">{text}</script>' for id, text in blocks.items()
    )


def _to_degrees(case: Case) -> ToDegrees | None:
    mesh = getattr(case, "mesh", None)
    if not (mesh and mesh.land and mesh.has_longitudes):
        return None
    return lambda points: mesh.land.projection.from_plane(points, "lonlat")
