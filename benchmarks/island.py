"""A pest is released on São Miguel and spreads for 15 years: popfem at its defaults, beside a SciPy script.

Run `python benchmarks/island.py FILE`, where the file is CORINE Land Cover 2018 round the island, in degrees, with the
classes numbered 1 to 44 and sides that are multiples of 8. Times are of whole processes without pictures. The script
has blocks of 8 pixels and 600 steps.
"""

import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import tomli_w
from steady import HERE, best, measure

RATES = {"diffusion": 1.5, "diffusion_form": "ecological", "growth": 0.5, "capacity": 2000}
PLACES = {"farm": {"where": "12 <= cover <= 21"}, "forest": {"where": "23 <= cover <= 25"}}
OWN = {"farm": {"growth": 1.2, "capacity": 30000}, "forest": {"growth": 0, "mortality": 0.3, "diffusion": 3}}
RELEASE = [{"at": [-25.65, 37.78], "count": 50}]


def cases(file: Path) -> dict[str, dict[str, Any]]:
    """Under ecological diffusion, under Fick's law, and with a wasp that feeds on the pest."""
    island = {"model": "dispersal", "raster": {"cover": {"file": str(file)}}, "time": {"end": 15}}
    island["mesh"] = {"raster": "cover", "where": "cover != 44 and cover != 41", "units": "km"}
    alone = island | {"rates": RATES, "habitat": {name: PLACES[name] | OWN[name] for name in OWN}, "release": RELEASE}
    eaten = OWN | {"forest": OWN["forest"] | {"mortality": "0.3 + 0.002*wasp"}}
    species = {
        "pest": {"rates": RATES | {"mortality": "0.002*wasp"}, "habitat": eaten, "release": RELEASE},
        "wasp": {
            "rates": {"diffusion": 2, "growth": "5e-5*pest", "capacity": 300, "mortality": 0.1},
            "initial": {"u": 5},
        },
    }
    fick = alone | {"rates": {name: rate for name, rate in RATES.items() if name != "diffusion_form"}}
    return {"ecological": alone, "fick": fick, "species": island | {"habitat": PLACES, "species": species}}


def main(file: Path, folder: Path, names: list[str]) -> None:
    """Print each run's time, total and estimate."""
    for name, case in cases(file).items():
        if names and name not in names:
            continue
        (path := folder / f"{name}.toml").write_text(tomli_w.dumps(case))
        script, command = (HERE / "plain_island.py", file, name), ("-m", "popfem", "run", path, "--json", "--no-plots")
        runs = {"script": partial(measure, 1, *script, 8, 600), "popfem": partial(measure, 1, *command)}
        runs["--quick"] = partial(measure, 1, *command, "--quick")
        if name == "ecological":
            runs["no fields"] = partial(measure, 1, *command, "--set=output.fields=false")
            runs["two ranks"] = partial(measure, 2, *command)
        found = best(*runs.values(), repeats=2 if name == "ecological" else 1)
        for label, run in zip(runs, found, strict=True):
            print(
                f"{name}, {label}: {run['wall']:.1f} s, {run['wall'] / found[0]['wall']:.1f} times the script's; "
                f"total {run['total']:.5g}, estimate {run.get('total_error') or 0:.1e}, "
                f"{len(run.get('warnings', []))} warnings",
                flush=True,
            )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1]).resolve(), Path(scratch), sys.argv[2:])
