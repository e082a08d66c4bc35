"""How often the 95% intervals of a fit cover the truth, by simulation.

Samples are drawn around the closed-form solution of an influx into a river reach, so the error of the mesh
counts too. Both D and the mortality are fitted, from a start that is three times off.
"""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

import popfem
from popfem.problems.lowering import lower
from popfem.runtime.stack import load_dolfinx

TRUTH = {"D": 1.4, "b": 2.0}


def main(repeats: int) -> None:
    """Print the coverage under each kind of noise."""
    load_dolfinx()
    from popfem.analyses.fitting import inference
    from popfem.analyses.fitting.estimate import open_misfit
    from popfem.analyses.fitting.profiles import profile
    from popfem.analyses.fitting.search import minimise

    random = np.random.default_rng(0)
    noises = {  # the noise that is fitted, the number of samples, the catchability, and a draw about a mean
        "Gaussian": ("gaussian", 16, 1, lambda m: random.normal(m, 2)),
        "lognormal": ("lognormal", 16, 1, lambda m: m * random.lognormal(0, 0.3, len(m))),
        "Poisson": ("poisson", 16, 1, random.poisson),
        "counts with 4 times Poisson's variance": ("poisson", 16, 1, lambda m: random.negative_binomial(m / 3, 1 / 4)),
        "negative binomial with k = 2": (
            "negative-binomial",
            48,
            1,
            lambda m: random.negative_binomial(2, 2 / (2 + m)),
        ),
        "presence": ("presence", 160, 0.05, lambda m: random.poisson(m) > 0),
    }
    truth, k = np.array(list(TRUTH.values())), np.sqrt(TRUTH["b"] / TRUTH["D"])
    print(f"Shares of {repeats} fits, with a standard error of {np.sqrt(0.95 * 0.05 / repeats):.1%}")
    with tempfile.TemporaryDirectory() as scratch:
        for name, (noise, count, catchability, draw) in noises.items():
            places = np.linspace(0.1, 2.9, count)
            mean = catchability * 100 * np.cosh(k * (3 - places)) / (TRUTH["D"] * k * np.sinh(3 * k))
            rows = np.c_[places, np.ones(count)]
            np.savetxt(file := Path(scratch, "s.csv"), rows, delimiter=",", header="x,value", comments="")
            fit = {"parameters": {"D": [0.01, 100], "b": [0.01, 100]}, "samples": {"file": file}}
            case = {
                "model": "dispersal",
                "mesh": {"shape": "interval", "x": [0, 3], "cells": 20},
                "rates": {"diffusion": "D", "mortality": "b"},
                "boundary": {"left": {"influx": 100}},
                "fit": fit | {"noise": noise, "catchability": catchability},
            }
            by_wald, by_profile = [], []
            with open_misfit(lower(popfem.load(case))) as misfit:
                for _ in range(repeats):
                    misfit.samples = replace(misfit.samples, values=draw(mean).astype(float))
                    best = minimise(misfit, 3 * truth).best
                    known = inference.uncertainty(misfit, best)
                    by_wald.append(np.abs(best.point - misfit.point(truth)) <= known.half_widths)
                    low, high = np.transpose([profile(misfit, best, known, index).ends for index in range(2)])
                    by_profile.append((low <= truth) & (truth <= high))
            wald, profiled = (
                ", ".join(f"{key} {share:.1%}" for key, share in zip(TRUTH, np.mean(covered, axis=0), strict=True))
                for covered in (by_wald, by_profile)
            )
            print(f"{name}, {count} samples: Wald {wald}; profile {profiled}", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 300)
