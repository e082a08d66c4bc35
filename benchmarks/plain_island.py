"""The cases of island.py by finite volumes on blocks of pixels, with one LU and extrapolated BDF2. It needs no popfem.

`python plain_island.py FILE CASE BLOCK STEPS` prints the total.
"""

import json
import sys

import numpy as np
import rasterio
from scipy import sparse
from scipy.sparse.linalg import splu

path, case, block, steps = sys.argv[1], sys.argv[2], int(sys.argv[3]), int(sys.argv[4])
with rasterio.open(path) as file:
    cover, (column, row) = file.read(1), ~file.transform * (-25.65, 37.78)
    latitude = np.radians(file.transform.f + file.transform.e * (np.arange(file.height)[:, None] + 0.5))
    flattened = 1 - 0.00669438 * np.sin(latitude) ** 2  # on the ellipsoid WGS 84, in km
    width = np.radians(file.res[0]) * 6378.137 * np.cos(latitude) / flattened**0.5
    height = np.radians(file.res[1]) * 6335.439 / flattened**1.5
land, farm, forest = (cover != 41) & (cover != 44), (cover >= 12) & (cover <= 21), (cover >= 23) & (cover <= 25)
diffusion, growth = np.where(forest, 3.0, 1.5), np.select([farm, forest], [1.2, 0], 0.5)
weight = 1.0 if case == "fick" else 1 / diffusion  # the density is this times the unknown


def in_blocks(values: np.ndarray) -> np.ndarray:
    """With the axes (row of blocks, row within, column of blocks, column within)."""
    return np.broadcast_to(values, cover.shape).reshape(cover.shape[0] // block, block, -1, block)


inhabited = in_blocks(land).any(axis=(1, 3))
index = np.cumsum(inhabited).reshape(inhabited.shape) - 1


def integral(values: np.ndarray | float) -> np.ndarray:
    """Over the land of each block."""
    return in_blocks(values * land * width * height).sum(axis=(1, 3))[inhabited]


def laplacian(conductance: np.ndarray) -> sparse.csc_array:
    """Each row of pixels that crosses a face is a resistance, and the rows lie side by side."""
    links = sparse.csr_array((index.max() + 1,) * 2)
    for turn, shape in ((np.asarray, height / width), (np.transpose, width / height)):
        dry, numbers, resistance = turn(land), turn(index), turn(1 / (conductance * shape))
        halves = resistance.reshape(len(dry), -1, block).sum(axis=2) / 2
        open_rows = (dry[:, block - 1 : -1 : block] & dry[:, block::block]) / (halves[:, 1:] + halves[:, :-1])
        faces = open_rows.reshape(len(numbers), block, -1).sum(axis=1)
        links += sparse.csr_array(
            (faces[faces > 0], (numbers[:, :-1][faces > 0], numbers[:, 1:][faces > 0])), links.shape
        )
    return sparse.csc_array(sparse.diags_array((links + links.T).sum(axis=1)) - links - links.T)


area, mass = integral(1.0), integral(weight)
net, crowding = integral((growth - 0.3 * forest) * weight), integral(growth / np.where(farm, 3e4, 2e3) * weight**2)
# The release is shared between the four nearest centres, so that its mean place is kept.
(top, left), (down, along) = np.divmod(np.array([row, column]) / block - 0.5, 1)
pest = np.zeros(len(mass))
pest[index[int(top) : int(top) + 2, int(left) : int(left) + 2]] = 50 * np.outer([1 - down, down], [1 - along, along])
masses, state = np.array([mass]), np.array([pest / mass])
linear = [laplacian(diffusion * weight) - sparse.diags_array(net)]
if case == "species":
    masses, state = np.array([mass, area]), np.array([pest / mass, 5 + 0 * pest])
    linear.append(laplacian(2 + 0 * diffusion) + sparse.diags_array(0.1 * area))


def losses(state: np.ndarray) -> np.ndarray:
    """By crowding, and between the pest and its wasp."""
    found = crowding * state[:1] ** 2
    if case != "species":
        return found
    met = mass * state[0] * state[1]
    return np.array([found[0] + 2e-3 * met, -5e-5 * met * (1 - state[1] / 300)])


step, options = 15 / steps, {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
factors = [
    splu(sparse.csc_array(one + sparse.diags_array(1.5 / step * own)), "MMD_AT_PLUS_A", **options)
    for one, own in zip(linear, masses, strict=True)
]


def solved(history: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """One implicit step of two thirds of the length, from the state ``history``."""
    loads = 1.5 / step * masses * history - losses(guess)
    return np.array([one.solve(load) for one, load in zip(factors, loads, strict=True)])


early = solved(state, state)
last, state = state, (early + solved(early, early)) / 2
for _ in range(steps - 1):
    last, state = state, solved((4 * state - last) / 3, 2 * state - last)
print(json.dumps({"total": float((masses * state).sum())}))
