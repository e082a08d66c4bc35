"""Draws the pictures of docs/gallery.md and docs/app.md. `make gallery` runs it, in a few minutes."""

import shutil
import tempfile
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

import popfem
from app_user import User, served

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


def picture_of_app() -> None:
    """The app on the woodland island, with some places drawn. It needs Chromium."""
    with (
        tempfile.TemporaryDirectory() as scratch,
        served(scratch, popfem.new("woodland", scratch)) as server,
        sync_playwright() as playwright,
    ):
        user = User(playwright.chromium.launch(executable_path=shutil.which("chromium")), server.address)
        user.status()
        user.draw("probe", (408.8, 5506.2))
        user.draw("barrier", (403.6, 5501.2), (404.6, 5503.2), (403.9, 5507.2))
        user.draw("zone", (404.6, 5504.2), (406.2, 5504.0), (406.3, 5506.4), (404.8, 5506.2))
        user.page.screenshot(path=PICTURES / "app.png")


if __name__ == "__main__":
    picture_of_app()
    main()
