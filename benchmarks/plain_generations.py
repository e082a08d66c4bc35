"""The generations of jumps.py by FFT on the pixels. `python plain_generations.py FILE` prints the total."""

import json
import sys

import numpy as np
import rasterio
from scipy import fft

with rasterio.open(sys.argv[1]) as file:
    cover, longitude = file.read(1), file.transform.c + file.res[0] * np.arange(file.width)
    latitude = np.radians(37.79)  # of the island's middle
    flattened = 1 - 0.00669438 * np.sin(latitude) ** 2  # on the ellipsoid WGS 84, in km
    width = np.radians(file.res[0]) * 6378.137 * np.cos(latitude) / flattened**0.5
    height = np.radians(file.res[1]) * 6335.439 / flattened**1.5
    west = np.clip((-25.7 - longitude) / file.res[0], 0, 1)
land, farm, forest = (cover != 41) & (cover != 44), (cover >= 12) & (cover <= 21), (cover >= 23) & (cover <= 25)
shape = [
    fft.next_fast_len(count + int(8 / step), real=True)
    for count, step in zip(cover.shape, (height, width), strict=True)
]
kernel = np.exp(
    -np.hypot.outer(*(step * count * fft.fftfreq(count) for count, step in zip(shape, (height, width), strict=True)))
    / 0.5
)
spectrum, factor, u = fft.rfft2(kernel / kernel.sum()), 1.2 + 1.3 * farm - 0.6 * forest, 100 * west * land
for _ in range(20):
    u = land * fft.irfft2(spectrum * fft.rfft2(factor * u / (1 + u / 500), shape), shape)[: len(u), : u.shape[1]]
print(json.dumps({"total": float(u.sum() * width * height)}))
