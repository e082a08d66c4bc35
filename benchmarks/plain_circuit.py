"""The resistances of plans.py by two networks on the pixels. It needs only rasterio, SciPy and PyAMG.

`python plain_circuit.py FILE WINDOWS` prints for each its time, and the resistance from the first patch to each other
one. Each window is the first column and row of a patch, and those just after it.

Finite volumes are the usual network. They resist 2 to 3% too much here, as no current passes the pixels' corners.
The diagonals of square pixels give what finite volumes tend to as the pixels are divided.
"""

import json
import sys
import time

import numpy as np
import pyamg
import rasterio
from scipy import sparse


def resistances(path: str, windows: list[list[int]], diagonal: bool) -> list[float]:
    """The nodes are the pixels, or their corners if the links are ``diagonal``. The first patch is the ground."""
    with rasterio.open(path) as file:
        cover, (width, height) = file.read(1), file.res
    ease, shape = 0.5 + 2 * ((cover >= 41) & (cover <= 43)), np.add(cover.shape, diagonal)
    node = len(windows) + np.arange(shape.prod()).reshape(shape)
    for index, (left, top, right, bottom) in enumerate(windows):
        node[top : bottom + diagonal, left : right + diagonal], ease[top:bottom, left:right] = index, 1e9
    node = np.unique(node, return_inverse=True)[1].astype(np.int32)
    if diagonal:
        first, second = np.r_[node[:-1, :-1].flat, node[:-1, 1:].flat], np.r_[node[1:, 1:].flat, node[1:, :-1].flat]
        links = np.tile(ease.ravel() / 2, 2)
    else:
        first, second = np.r_[node[:-1].flat, node[:, :-1].flat], np.r_[node[1:].flat, node[:, 1:].flat]
        down, along = 2 / (1 / ease[:-1] + 1 / ease[1:]), 2 / (1 / ease[:, :-1] + 1 / ease[:, 1:])
        links = np.r_[down.ravel() * width / height, along.ravel() * height / width]
    between = sparse.coo_array((links * (first != second), (first, second)), shape=(node.max() + 1,) * 2)
    between = between + between.T
    matrix = (sparse.diags_array(between.sum(axis=0)) - between).tocsr()[1:, 1:]
    solver, loads = pyamg.ruge_stuben_solver(matrix), np.eye(len(windows) - 1, matrix.shape[0])
    return [solver.solve(load, tol=1e-3, accel="cg") @ load for load in loads]


if __name__ == "__main__":
    answers = {}
    for name in ("finite volumes", "diagonals"):
        start = time.perf_counter()
        found = resistances(sys.argv[1], json.loads(sys.argv[2]), name == "diagonals")
        answers[name] = time.perf_counter() - start, found
    print(json.dumps(answers))
