"""An independent solver of the renewal equation B = F + (βΠ) ∗ B. It shares no code with popfem."""

import numpy as np


def _trapezoid_births(fertility, hazard, initial, last_age, end, cells):
    step = last_age / cells
    ages, count = np.linspace(0, last_age, cells + 1), round(end / step)
    kernel = fertility(ages) * np.exp(-hazard(ages))
    births = np.zeros(count + 1)
    for n in range(count + 1):
        if n < cells:  # F: the offspring of those who were there at the start
            then = ages[: cells + 1 - n]
            births[n] = np.trapezoid(kernel[n:] * np.exp(hazard(then)) * initial(then), dx=step)
        if reach := min(n, cells):
            past = kernel[1 : reach + 1] * births[n - reach : n][::-1]
            births[n] = (births[n] + step * (past.sum() - past[-1] / 2)) / (1 - step * kernel[0] / 2)
    return births


def renewal_births(fertility, hazard, initial, last_age, end, cells, fineness=32):
    """B at each multiple of last_age / cells. ``hazard`` is ∫μ from 0. Two Richardson steps give order 6."""
    levels = [
        _trapezoid_births(fertility, hazard, initial, last_age, end, cells * k)[::k]
        for k in (fineness, 2 * fineness, 4 * fineness)
    ]
    return (levels[0] - 20 * levels[1] + 64 * levels[2]) / 45
