"""What every model with ``[species]`` shares: the ``[[transfer]]`` table, and the checks of species' names."""

import keyword
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from pydantic import create_model

from popfem.cases.base import require_free
from popfem.cases.fields import FormulaField, Mistake, RateField, Table, about
from popfem.cases.formulas import Formula
from popfem.cases.management import require_species

#: Names that the tables of results have as headings already.
#: Every pair is coupled, so the time to compile and to solve grows with the square of their number.
MAX_SPECIES = 100
_HEADINGS = ("total", "habitat", "lon", "lat")


class _Transfer(Table):
    @property
    def origin(self) -> str:
        """The species that loses individuals: the key ``from``."""
        return str(getattr(self, "from"))

    @property
    def gain(self) -> Formula:
        """What each of them becomes: the key ``yield``."""
        gain: Formula = getattr(self, "yield")
        return gain


# Two of its keys are words of Python, so they cannot be written in a class.
_KEYS: dict[str, Any] = {
    "from": (str, about("The species that loses individuals.")),
    "to": (str, about("The species that gains them.")),
    "rate": (RateField, about("The rate per head and time at which they are lost. `u` is the density of `from`.")),
    "yield": (FormulaField, about("The number of `to` that each lost individual gives.", Formula.of(1))),
}
Transfer: Any = create_model(
    "Transfer",
    __base__=_Transfer,
    __doc__="Individuals that pass from one species or stage to another, as by infection, maturing or being eaten.",
    __module__=__name__,
    **_KEYS,
)


def check_species(names: Collection[str], transfers: Sequence[Any], taken: Iterable[str] = ()) -> None:
    """Raise a Mistake if a species' name is not free for formulas, or a transfer does not join two species.

    ``taken`` are the case's other names, such as its parameters and totals.
    """
    if len(names) > MAX_SPECIES:
        raise Mistake(
            "species", f"has {len(names):,} tables, and the limit is {MAX_SPECIES}. Merge species that are alike."
        )
    taken = (*taken, *_HEADINGS, *keyword.kwlist)
    for name in names:
        require_free(name, taken, f"species.{name}")
    for index, transfer in enumerate(transfers, start=1):
        if not names:
            raise Mistake("transfer", "moves individuals between species. Add a [species.NAME] table for each.")
        for key in ("from", "to"):
            require_species(getattr(transfer, key), names, f"transfer.{index}.{key}")
        if transfer.origin == transfer.to:
            raise Mistake(f"transfer.{index}.to", "is the same species as `from`. Name another one.")
