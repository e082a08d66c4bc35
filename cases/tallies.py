"""``[removal]`` and ``[figures]``: the integrals that a case asks to have counted."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import BeforeValidator, PlainValidator, StrictBool

from popfem.cases.fields import FormulaField, Names, Table, WrittenFormula, about
from popfem.cases.formulas import Formula, renamed
from popfem.cases.syntax import Call, Node, as_number, folded
from popfem.cases.terms import OwnFunction, sloped


class Removal(Table):
    """Deaths besides the mortality that are counted apart, such as a catch or a cull."""

    rate: FormulaField = about("Those removed, per head and time.")
    weight: FormulaField = about("What each counts for in `removals`, such as its mass or price.", Formula.of(1))
    species: Names = about("Those that it removes. Default: all.", ())

    def acts_on(self, kind: str | None) -> bool:
        """Whether it removes a species."""
        return not self.species or kind in self.species


def _integrand(given: Any) -> Any:
    if callable(given) and not isinstance(given, OwnFunction):
        raise ValueError("is a bare function. Give it as popfem.Figure(function).")
    return given if isinstance(given, OwnFunction) else Formula.of(given)


class OwnFigure(Table):
    """An integral over the domain and the ages. `NAME = formula` is short for `NAME = { value = formula }`."""

    value: Annotated[Formula, PlainValidator(_integrand, WrittenFormula)] = about(
        "What is integrated. `u` is the density of all, and a species' name is its own."
    )
    over_time: StrictBool = about("Integrate over the run or the period too. Otherwise it is taken at the end.", False)


def _as_table(given: Any) -> Any:
    if isinstance(given, dict) and given.keys() & {"gain", "flux"}:
        raise ValueError("is a gain or a flux, which belongs in terms. For a figure, use popfem.Figure.")
    return given if isinstance(given, dict) else {"value": given}


FigureField = Annotated[OwnFigure, BeforeValidator(_as_table, WrittenFormula | OwnFigure)]


@dataclass(frozen=True)
class Tally:
    """The integral of a formula in the species' densities, which belongs at an address of the summary."""

    address: tuple[str, ...]
    key: str
    formula: Formula
    over_time: bool

    @property
    def is_figure(self) -> bool:
        """Whether it is one of ``removals`` or ``figures``, and not an entry of a balance sheet."""
        return len(self.address) == 2

    @property
    def is_pointwise(self) -> bool:
        """Whether the densities at a point give its formula there, as they do unless it has a gradient."""
        return not sloped(self.formula)

    @property
    def heading(self) -> str:
        """That of its column in the series."""
        return ".".join(self.address)


def tallies_of(
    removals: Mapping[str, Removal], figures: Mapping[str, OwnFigure], densities: Mapping[Any, str], in_time: bool
) -> Iterator[Tally]:
    """Given the name of each species' density. A removal has its number from each species, and its weighted sum."""
    for name, removal in removals.items():
        key, weighted = f"removal.{name}", list[Node]()
        for kind, u in densities.items():
            if removal.acts_on(kind):
                rate, weight = (renamed(as_number(one.tree), {"u": u}) for one in (removal.rate, removal.weight))
                address = (*(("species", kind) if kind else ()), "balance", "removals", name)
                yield Tally(address, f"{key}.rate", Formula(removal.rate.text, taken := Call("*", (rate, u))), in_time)
                weighted.append(Call("*", (weight, taken)))
        yield Tally(("removals", name), f"{key}.weight", Formula(removal.weight.text, folded("+", weighted)), in_time)
    meanings: dict[str, Node] = {**densities, "u": folded("+", [*densities.values()])}
    for name, figure in figures.items():
        formula = Formula(figure.value.text, renamed(as_number(figure.value.tree), meanings))
        yield Tally(("figures", name), f"figures.{name}", formula, figure.over_time)
