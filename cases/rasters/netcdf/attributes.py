"""The attributes and the values of NetCDF variables, whatever types they were given."""

import re
from typing import Any

import numpy as np

from popfem.cases.rasters.decimals import as_decimals


def text_of(variable: Any, attribute: str) -> str:
    """An attribute as text; empty if there is none."""
    return str(getattr(variable, attribute, "")).strip()


def numbers_of(variable: Any, attribute: str) -> np.ndarray:
    """An attribute's numbers, which may have been written as text; none if it has none."""
    given = np.ravel(getattr(variable, attribute, ()))
    if given.dtype.kind in "iuf":
        return given
    return np.array(re.findall(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", " ".join(map(str, given))), dtype=float)


def values_of(variable: Any, index: Any = ...) -> np.ndarray:
    """A coordinate's values, with NaN where one was never written. A single-precision 0.1 is still 0.1."""
    variable.set_auto_maskandscale(True)
    given = variable[index]
    values = np.ma.getdata(given)
    if values.dtype.kind not in "iuf":
        return np.asarray(values)
    if values.dtype == np.float32:
        values = values.astype(str).astype(float) if values.ndim == 1 else as_decimals(values).astype(float)
    if np.ma.is_masked(given):  # a valid range or a fill value of 0 often hides true coordinates
        absent = np.ma.getmaskarray(given) & ((np.abs(values) > 360) if values.ndim > 1 else (np.abs(values) > 2e9))
        return np.where(absent, np.nan, values)
    return np.asarray(values)
