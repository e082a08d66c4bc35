"""Whether rival cases can be ranked against one another."""

from collections.abc import Mapping

import numpy as np

from popfem.cases.base import Case
from popfem.cases.loading import located
from popfem.cases.samples import observed_values
from popfem.runtime.errors import InputError

_CONTINUOUS = ("gaussian", "lognormal")


def check_rivals(cases: Mapping[str, Case]) -> None:
    """Raise an InputError unless the cases' likelihoods are of the same samples, and of the same kind."""
    first: tuple[str, str, np.ndarray] | None = None
    for name, case in cases.items():
        where = case.path or name
        if case.fit is None:
            raise InputError(f"{where}: fit: is missing. Add a [fit] table with parameters and samples.")
        try:
            values = np.sort(observed_values(case.fit))
        except InputError as error:
            raise InputError(located(case.path, "fit.samples", str(error))) from None
        other, noise, expected = first = first or (str(where), case.fit.noise, values)
        if not np.array_equal(values, expected):
            raise InputError(
                f"{where}: fit.samples: its {len(values)} values are not the {len(expected)} of {other}, so the two "
                "cannot be ranked. Give both the same rows and the same column of values."
            )
        if (noise in _CONTINUOUS) != (case.fit.noise in _CONTINUOUS):
            raise InputError(
                f'{where}: fit.noise: "{case.fit.noise}" cannot be ranked against "{noise}" in {other}, as one gives '
                "chances and the other densities. Use noises for counts in both, or for measurements in both."
            )
