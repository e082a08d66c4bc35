"""Kernels on São Miguel: what jumps add to the island of island.py, and twenty generations beside an FFT on the pixels.

Run `python benchmarks/jumps.py FILE`, with the file of island.py. Times are of whole processes without pictures.
"""

import sys
import tempfile
from functools import partial
from pathlib import Path

import tomli_w
from island import PLACES, cases
from steady import HERE, best, measure


def main(file: Path, folder: Path) -> None:
    """Print each run's time, total and estimate."""
    island = cases(file)["ecological"]
    annual = {key: island[key] for key in ("model", "raster", "mesh")} | {"habitat": PLACES, "time": {"end": 20}}
    annual |= {"rates": {"diffusion": 0}, "initial": {"u": "100 * (lon < -25.7)"}}
    annual["event"] = [
        {"every": 1, "set": "(1.2 + 1.3*farm - 0.6*forest) * u/(1 + u/500)", "spread": "exp(-distance/0.5)"}
    ]
    runs = {}
    jumping = island | {"jump": [{"rate": 0.05, "kernel": "exp(-distance/3)"}]}
    for name, case in {"island": island, "island with jumps": jumping, "generations": annual}.items():
        (path := folder / f"{len(runs)}.toml").write_text(tomli_w.dumps(case))
        runs[name] = partial(measure, 1, "-m", "popfem", "run", path, "--json", "--no-plots")
    runs["generations by FFT"] = partial(measure, 1, HERE / "plain_generations.py", file)
    for name, run in zip(runs, best(*runs.values(), repeats=1), strict=True):
        estimate, warnings = run.get("total_error") or 0, len(run.get("warnings", []))
        print(f"{name}: {run['wall']:.1f} s; total {run['total']:.5g}, estimate {estimate:.1e}, {warnings} warnings")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1]).resolve(), Path(scratch))
