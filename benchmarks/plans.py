"""Where to act on a real land cover: what a map of sensitivity, a best plan and ten patches' links cost.

Run `python benchmarks/plans.py FILE --peer PYTHON`. The file is a raster of the classes of the National Land Cover
Database, such as nlcd2011.tif of the R package spDataLarge, and that Python has rasterio and PyAMG.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import rasterio

import popfem

SHARE, PATCH = 0.05, 1200.0  # of the area, to restore; and the width of a patch to link, in metres


def timed(task: Callable[[], popfem.Result]) -> tuple[popfem.Result, float]:
    """A task's result and its time."""
    start = time.perf_counter()
    return task(), time.perf_counter() - start


def on(path: Path) -> dict[str, Any]:
    """What the cases share."""
    return {"model": "dispersal", "raster": {"cover": {"file": str(path)}}, "mesh": {"raster": "cover", "units": "km"}}


def restoring(path: Path, folder: Path, with_plan: bool) -> None:
    """Print the times beside that of a run, and the total under the best plan and under the top of the map."""
    with rasterio.open(path) as file:
        area = file.width * file.height * np.prod(file.res) / 1e6
    rates = {"diffusion": 6, "diffusion_form": "ecological", "mortality": "0.6 - 0.55*restored", "capacity": 10}
    case = on(path) | {
        "rates": rates | {"growth": "0.35*restored"},
        "habitat": {
            "forest": {"where": "41 <= cover <= 43", "diffusion": 0.2, "mortality": 0.05, "growth": 0.35},
            "scrub": {"where": "cover == 52", "diffusion": 2},
        },
        "control": {"restored": {"budget": SHARE * area}},
        "optimise": {"maximise": "total"},
    }
    run = min(timed(lambda: popfem.run(case))[1] for _ in range(2))
    print(f"A run: {run:.1f} s.")
    for rate in ("mortality", "restored"):
        popfem.sensitivity(case, "total", rate)  # which compiles the forms
        mapped, seconds = timed(partial(popfem.sensitivity, case, "total", rate))
        print(f"The map by {rate}: {seconds / run:.2f} times that.", flush=True)
    if with_plan:
        mapped.save(folder, plots=False)
        with rasterio.open(folder / "sensitivity.tif") as file:
            values, profile = file.read(1), file.profile
        with rasterio.open(top := folder / "top.tif", "w", **profile) as file:
            file.write(1.0 * (values > np.nanquantile(values, 1 - SHARE)), 1)
        print(f"The top of the map: {popfem.run(case, {'control.restored.file': str(top)})}", flush=True)
        best, seconds = timed(lambda: popfem.optimise(case))
        print(f"The best plan: {seconds / run:.1f} times a run.", best.summary["optimum"], best.summary["warnings"])


def linking(path: Path, peer: str) -> None:
    """Print the times for the resistances among ten square patches, and how far apart the answers are."""
    with rasterio.open(path) as file:
        sides = np.round(PATCH / np.array(file.res)).astype(int)
        places = np.array([(column, row) for row in (1, 3, 5, 7, 9) for column in (2.5, 7.5)]) / 10
        starts = (places * (file.width, file.height)).astype(int)
        squares = [[file.transform * (one + sides * at) for at in ((0, 0), (1, 0), (1, 1), (0, 1))] for one in starts]
    case = on(path) | {"rates": {"diffusion": "0.5 + 2*(41 <= cover <= 43)"}}
    case["zone"] = {f"patch{index}": {"polygon": np.array(one).tolist()} for index, one in enumerate(squares)}
    script, windows = Path(__file__).with_name("plain_circuit.py"), np.c_[starts, starts + sides].tolist()
    theirs = json.loads(subprocess.check_output([peer, script, path, json.dumps(windows)]))
    popfem.connect(case, set={"method.quick": True})  # which compiles the forms
    result, seconds = timed(lambda: popfem.connect(case))
    found, errors = (
        np.array([result.summary[key]["patch0"][f"patch{index}"] for index in range(1, len(squares))])
        for key in ("resistances", "resistance_errors")
    )
    print(f"Links: {seconds:.1f} s, with estimated errors of up to {(errors / found).max():.1%}.")
    for name, (seconds, truth) in theirs.items():
        print(f"PyAMG on {name}: {seconds:.1f} s. They differ by up to {np.abs(found / truth - 1).max():.2%}.")
    print(result.summary["warnings"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--peer", default=sys.executable, help="a Python that has rasterio and PyAMG")
    parser.add_argument("--only", choices=["map", "plan", "links"])
    arguments = parser.parse_args()
    if arguments.only != "links":
        with tempfile.TemporaryDirectory() as scratch:
            restoring(arguments.file, Path(scratch), arguments.only != "map")
    if arguments.only in (None, "links"):
        linking(arguments.file, arguments.peer)
