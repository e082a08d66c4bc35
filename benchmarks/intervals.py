"""How often the 95% intervals of a fit cover the truth, by simulation.

Samples are drawn around the closed-form solution of an influx into a river reach, so the error of the mesh
counts too. Both D and the mortality are fitted to 16 samples, from a start that is three times off.
"""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

import popfem
from popfem.runtime.stack import load_dolfinx

TRUTH = {"D": 1.4, "b": 2.0}
PLACES = np.linspace(0.1, 2.9, 16)


def main(repeats: int) -> None:
    """Print the coverage under each kind of noise."""
    load_dolfinx()
    from popfem.problems.fitting import inference
    from popfem.problems.fitting.estimate import open_misfit

    k = np.sqrt(TRUTH["b"] / TRUTH["D"])
    mean = 100 * np.cosh(k * (3 - PLACES)) / (TRUTH["D"] * k * np.sinh(3 * k))
    random = np.random.default_rng(0)
    noises = {
        "Gaussian": ("gaussian", lambda: random.normal(mean, 2)),
        "Poisson": ("poisson", lambda: random.poisson(mean)),
        "counts with 4 times Poisson's variance": ("poisson", lambda: random.negative_binomial(mean / 3, 1 / 4)),
    }
    with tempfile.TemporaryDirectory() as scratch:
        np.savetxt(file := Path(scratch, "s.csv"), np.c_[PLACES, mean], delimiter=",", header="x,value", comments="")
        for name, (noise, draw) in noises.items():
            case = {
                "model": "dispersal",
                "mesh": {"shape": "interval", "x": [0, 3], "cells": 20},
                "rates": {"diffusion": "D", "mortality": "b"},
                "boundary": {"left": {"influx": 100}},
                "fit": {"parameters": {"D": [0.01, 100], "b": [0.01, 100]}, "samples": {"file": file}, "noise": noise},
            }
            truth, covered = np.array(list(TRUTH.values())), []
            with open_misfit(popfem.load(case)) as misfit:
                for _ in range(repeats):
                    misfit.samples = replace(misfit.samples, values=draw().astype(float))
                    best, _ = inference.minimise(misfit, 3 * truth)
                    covered.append(
                        np.abs(best.point - misfit.point(truth)) <= inference.uncertainty(misfit, best).half_widths
                    )
            shares = ", ".join(f"{key} {share:.1%}" for key, share in zip(TRUTH, np.mean(covered, axis=0), strict=True))
            print(
                f"{name}: {shares} of {repeats} fits (standard error {np.sqrt(0.95 * 0.05 / repeats):.1%})", flush=True
            )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1000)
