"""A million pixels of made-up land cover under ecological diffusion: popfem against finite volumes on the pixels.

Run `python benchmarks/landscape.py --peer PYTHON`, where that Python has rasterio and PyAMG. Both sides are timed from
opening the file to the total, after their imports, and popfem's forms are compiled already. With `--memory` it measures
instead the peak memory of two runs on very large rasters.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import tomli_w
from scipy.ndimage import gaussian_filter
from timing import best_time

import popfem

SIDE, PIXEL = 1000, 30.0  # pixels, and metres
CORNER = (400_000, 5_600_000)  # upper left


def write_cover(path: Path, repeats: int = 1) -> None:
    """Three classes in patches from a few pixels to a few km wide, repeated so often along each side."""
    noise = np.random.default_rng(0).normal(size=(SIDE, SIDE))
    field = sum(layer / layer.std() for layer in (gaussian_filter(noise, width, mode="wrap") for width in (2, 8, 40)))
    cover = np.tile(1 + np.searchsorted(np.quantile(field, [0.4, 0.75]), field).astype(np.uint8), repeats)
    placing = {"crs": "EPSG:32628", "transform": rasterio.Affine(PIXEL, 0, CORNER[0], 0, -PIXEL, CORNER[1])}
    side = SIDE * repeats
    with rasterio.open(path, "w", "GTiff", side, side, 1, dtype="uint8", compress="deflate", **placing) as file:
        for top in range(0, side, SIDE):
            file.write(cover, 1, window=((top, top + SIDE), (0, side)))


def case_on(path: Path, **mesh: Any) -> dict[str, Any]:
    """The same rates as in plain_volumes.py."""
    return {
        "model": "dispersal",
        "raster": {"cover": {"file": str(path)}},
        "mesh": {"raster": "cover", "units": "km", **mesh},
        "rates": {"diffusion": 6, "diffusion_form": "ecological", "mortality": 0.6},
        "habitat": {
            "wood": {"where": "cover == 1", "diffusion": 0.2, "mortality": 0.05, "source": 1},
            "scrub": {"where": "cover == 2", "diffusion": 2},
        },
    }


def compare(folder: Path, peer: str, repeats: int) -> None:
    """Print each method's time, and its distance from the direct solver's total."""
    write_cover(path := folder / "cover.tif")
    script = Path(__file__).with_name("plain_volumes.py")
    found = json.loads(subprocess.check_output([peer, script, path, str(repeats)]))
    truth, fastest = found["SuperLU"][1], min(seconds for seconds, _ in found.values())
    for name, case in (
        ("popfem, one solve", case_on(path, size=1.5) | {"method": {"degree": 3}, "output": {"error": False}}),
        ("popfem, defaults, with its estimate", case_on(path)),
    ):
        total = popfem.run(case).summary["total"]
        found[name] = best_time(lambda: popfem.run(case), repeats), total  # noqa: B023
    for name, (seconds, total) in found.items():
        print(f"{name:36} {seconds:7.2f} s  {fastest / seconds:5.1f} times as fast  error {abs(total / truth - 1):.1e}")


def memory(folder: Path) -> None:
    """Print the peak resident memory of `popfem run`, with its estimate, its GeoTIFF and no pictures."""
    for name, repeats, mesh in (
        ("A disc of radius 30 km from 20,000 × 20,000", 20, {"where": "hypot(x - 700, y - 5300) < 30", "size": 1.5}),
        ("The whole of 10,000 × 10,000", 10, {"size": 4}),
    ):
        write_cover(path := folder / "cover.tif", repeats)
        (folder / "case.toml").write_text(tomli_w.dumps(case_on(path, **mesh)))
        run = subprocess.Popen([sys.executable, "-m", "popfem", "run", "case.toml", "--no-plots"], cwd=folder)
        print(f"{name}: {os.wait4(run.pid, 0)[2].ru_maxrss * 1024 / 1e9:.2f} GB", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", default=sys.executable, help="a Python that has rasterio and PyAMG")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--memory", action="store_true")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        memory(Path(scratch)) if arguments.memory else compare(Path(scratch), arguments.peer, arguments.repeats)
