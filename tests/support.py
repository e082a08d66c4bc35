"""Short ways to write cases, files and commands."""

import json
import math
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import shapely

import popfem
from popfem.runtime.parallel import on_root
from popfem.runtime.progress import watched_by

ROOT = Path(__file__).resolve().parents[1]
LETHAL = {"rest": {"u": 0}}
ESTIMATED = {"output.error": True}


def interval(length=1.0, cells=40):
    return {"shape": "interval", "x": [0, length], "cells": cells}


def rectangle(**keys):
    return {"shape": "rectangle", "x": [0, 2], "y": [0, 1], **keys}


def disc(radius=1.0, **keys):
    return {"shape": "disc", "radius": radius, "size": radius / 8, **keys}


def _one_solve(case):
    """An estimate of the error compiles forms of a higher degree, so a test must ask for one, as with ESTIMATED."""
    wanted = "tolerance" in case.get("method", {})
    return case | {"output": {"error": wanted, **case.get("output", {})}}


def dispersal(mesh, rates=None, **tables):
    rates = rates or {"diffusion": 2, "mortality": 3, "source": 6}
    return _one_solve({"model": "dispersal", "mesh": mesh, "rates": rates, **tables})


def solve(mesh, rates=None, **tables):
    """The summary of a dispersal case. With the default rates and closed edges, u = 2."""
    return popfem.run(dispersal(mesh, rates, **tables)).summary


def aged(last_age, cells, rates, initial, end, **tables):
    case = {"model": "age", "age": {"max": last_age, "cells": cells}, "rates": rates, "time": {"end": end}}
    return _one_solve({**case, "initial": None if initial is None else {"u": initial}, **tables})


def is_honest(summary, truth, slack=0.0):
    """Whether the total's true error is at most three times its estimate."""
    return abs(summary["total"] / truth - 1) <= 3 * summary["total_error"] + slack


def warned(summary, words):
    return any(words in warning for warning in summary["warnings"])


def write(path, contents):
    on_root(lambda: path.write_bytes(contents if isinstance(contents, bytes) else contents.encode()))
    return path


def program(name):
    return shutil.which(name, path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))


def launch(arguments, ranks):
    return [*([program("mpirun"), "-n", str(ranks)] if ranks > 1 else []), *map(str, arguments)]


def command(*arguments, cwd, ranks=1, env=None):
    """Run popfem as a user does."""
    done = subprocess.run(
        launch([sys.executable, "-m", "popfem", *arguments], ranks),
        cwd=cwd,
        env={**os.environ, **(env or {})},
        capture_output=True,
        text=True,
        timeout=300,
        stdin=subprocess.DEVNULL,
    )
    assert "Traceback" not in done.stderr
    return done


def assert_told(done, words, status=2):
    assert (done.returncode, done.stderr.count("Error:")) == (status, 1), done.stderr
    assert words in done.stderr


def numbers(value, key=""):
    """The figures of a summary that are not timings, by dotted key."""
    if isinstance(value, dict | list):
        pairs = value.items() if isinstance(value, dict) else enumerate(value)
        return {k: v for name, inner in pairs for k, v in numbers(inner, f"{key}.{name}").items()}
    return {key: value} if isinstance(value, float) and not key.startswith((".seconds", ".stages")) else {}


def interrupt(case, folder, fraction=0.4):
    def watcher(_, done):
        if (done or 0) > fraction:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), watched_by(watcher):
        popfem.run(case, checkpoint=folder)


def with_samples(folder, case, columns, parameters, **keys):
    rows = "\n".join(",".join(map(str, row)) for row in [list(columns), *zip(*columns.values(), strict=True)])
    return {**case, "fit": {"parameters": parameters, "samples": {"file": write(folder / "s.csv", rows)}, **keys}}


def geojson(folder, features, name="map.geojson", encoding="utf-8"):
    listed = [
        {"type": "Feature", "properties": {"kind": kind}, "geometry": shapely.geometry.mapping(shape)}
        for kind, shape in features
    ]
    return write(
        folder / name,
        json.dumps({"type": "FeatureCollection", "features": listed}, ensure_ascii=False).encode(encoding),
    )


def assert_taylor(figure_at, value, slope, step):
    """The remainder is of order 2, and the slope is that of a difference of order 4."""
    back, behind, ahead, far = (figure_at(one * step) for one in (-2, -1, 1, 2))
    assert math.log2((far - value - 2 * step * slope) / (ahead - value - step * slope)) == pytest.approx(2, abs=0.15)
    assert (8 * (ahead - behind) - far + back) / (12 * step) == pytest.approx(slope, rel=1e-3)
