"""Draws the pictures of docs/gallery.md from the examples. `make gallery` runs it, in a few minutes."""

import tempfile
from pathlib import Path

from PIL import Image

import popfem

PICTURES = Path(__file__).resolve().parents[1] / "docs" / "pictures"
#: For each example, the picture that shows it best.
SHOWN = {
    "invasion": "density",
    "habitats-windy": "density",
    "fisher": "snapshots",
    "traps": "residuals",
    "woodland": "density",
    "plasma": "density",
    "life-table": "surface",
    "crowded": "totals",
    "fishery": "density",
    "cannibal": "surface",
    "sexes": "pyramid",
    "reserve": "density",
    "predators": "density",
    "spots": "snapshots",
    "rabies": "snapshots",
    "sterile-insects": "density",
    "road": "differences",
    "campaign": "totals",
    "yield": "figures",
    "hitchhiker": "snapshots",
    "annual": "snapshots",
    "restoration": "plan",
}
_WIDTH = 800


def main() -> None:
    """Solve each example as `popfem run`, `fit` or `optimise` would, and keep a small copy of its picture."""
    with tempfile.TemporaryDirectory() as scratch:
        for example, which in SHOWN.items():
            case = popfem.load(popfem.new(example, scratch))
            if which == "differences":
                popfem.scenarios(case, out=(path := Path(scratch, "scenarios", "differences.png")).parent)
            else:
                solve = popfem.optimise if case.optimise else popfem.run
                result = popfem.fit(case, profiles=False) if case.fit else solve(case)
                path = result.plot(Path(scratch, "picture.png"), which)
            with Image.open(path) as picture:
                picture.thumbnail((_WIDTH, _WIDTH))
                picture.convert("RGB").save(PICTURES / f"{example}.png", optimize=True)


if __name__ == "__main__":
    main()
