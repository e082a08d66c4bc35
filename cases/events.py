"""``[[event]]``: what happens in an instant, and when."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, PlainValidator, create_model, model_validator

from popfem.cases.clock import Clock, Moment
from popfem.cases.fields import (
    FormulaField,
    Mistake,
    Names,
    Number,
    Point,
    Positive,
    Table,
    WrittenFormula,
    about,
    listed,
)
from popfem.cases.formulas import Formula, renamed
from popfem.cases.syntax import Call, Node, as_number, as_test, folded

MAX_EVENTS = 100_000  # times that one event may happen in a run
_CHANGES = ("multiply", "add", "set")
_SAME_TIME = 1e-10  # of the run


def _by_species(given: Any) -> Formula | dict[str, Formula]:
    return {name: Formula.of(one) for name, one in given.items()} if isinstance(given, dict) else Formula.of(given)


BySpecies = Annotated[Any, PlainValidator(_by_species, WrittenFormula | dict[str, WrittenFormula])]

# Some keys are words of Python, so they cannot be written in a class.
_MOVE: dict[str, Any] = {
    "from": (str, about("The species that they leave.")),
    "to": (str, about("The species that they join.")),
    "share": (FormulaField, about("The share of them that does so, from 0 to 1.")),
}
Move: Any = create_model(
    "Move", __base__=Table, __doc__="Individuals that change their species or stage, as by vaccination.", **_MOVE
)


class LaterRelease(Table):
    """Individuals set free at one place."""

    at: Point = about("The place.")
    count: FormulaField = about("The number released, of each species that the event names.")
    age: Annotated[Number, Field(ge=0)] = about("With ages: their age.", 0.0)


class _Event(Table):
    times: Annotated[tuple[Moment, ...], BeforeValidator(listed)] = about("When it happens: numbers or dates.", ())
    every: Positive | None = about("In place of `times`: the time from one to the next.", None)
    first: Moment | None = about("With `every`: the first time or date. Default: `every` after the start.", None)
    last: Moment | None = about("With `every`: the time or date after which it stops.", None)
    species: Names = about("Those that it acts on. Default: all.", ())
    multiply: BySpecies = about("The factor on the density. This and the next two may be tables by species.", None)
    add: BySpecies = about("The density that is added, after any factor.", None)
    set: BySpecies = about("The new density.", None)
    move: Move | None = None
    release: Annotated[tuple[LaterRelease, ...], BeforeValidator(listed)] = ()
    births: FormulaField | None = about("With ages: the young that each individual has at that moment.", None)
    spread: FormulaField | None = about("A kernel by which everyone moves, after the changes above.", None)

    @property
    def place(self) -> str | None:
        """The key ``in``."""
        place: str | None = getattr(self, "in")
        return place

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if bool(self.times) == bool(self.every) or (self.times and (self.first, self.last) != (None, None)):
            raise ValueError("say when it happens: give either times, or every with first and last.")
        if not any((self.multiply, self.add, self.set, self.move, self.release, self.births, self.spread)):
            raise ValueError("does nothing. Give it multiply, add, set, move, release, births or spread.")
        if self.set and (self.multiply or self.add):
            raise Mistake("set", "replaces the density, so multiply and add would be lost. Use two events.")
        if self.release and (self.place or self.spread):
            raise Mistake("in" if self.place else "spread", "does not apply to a release. Use two events.")
        return self

    @property
    def repeats(self) -> bool:
        """Whether it goes on for ever, and so counts in a growth rate and a settled cycle."""
        return bool(self.every) and self.last is None

    def acts_on(self, kind: str | None) -> bool:
        """Whether its changes, releases and births concern a species."""
        return not self.species or kind in self.species

    def gains(self, densities: Mapping[str | None, str], inside: Node | None, born: bool) -> dict[str | None, Formula]:
        """The density that each species gains, given the names of their densities and the test of its place.

        If only the ``born`` are wanted, they are all that is set or added, and what a factor has above 1.
        """
        terms: dict[str | None, list[Node]] = {kind: [] for kind in densities}
        for kind, action in itertools.product(filter(self.acts_on, densities), _CHANGES):
            given, u = getattr(self, action), densities[kind]
            if formula := given.get(kind) if isinstance(given, dict) else given:
                value = renamed(as_number(formula.tree), {"u": u})
                by_factor = Call("*", (Call("-", (Call("max", (value, 1.0)) if born else value, 1.0)), u))
                replacing = value if born else Call("-", (value, u))
                terms[kind].append({"multiply": by_factor, "add": value, "set": replacing}[action])
        if (move := self.move) and not born:
            u = densities[origin := getattr(move, "from")]
            terms[move.to].append(moved := Call("*", (renamed(as_number(move.share.tree), {"u": u}), u)))
            terms[origin].append(Call("negative", (moved,)))
        return {kind: within(inside, folded("+", own)) for kind, own in terms.items() if own}

    def moments(self, clock: Clock, start: float, end: float, is_cycle: bool) -> list[float]:
        """Its times in a run. In a cycle it has always happened, and the state at the start follows it."""
        if not self.every:
            return [] if is_cycle else [clock.time_of(one, "times") for one in self.times]
        first, slack = start + self.every if self.first is None else clock.time_of(self.first, "first"), 1e-9
        last = end if self.last is None else min(clock.time_of(self.last, "last"), end)
        if (last - start) / self.every > MAX_EVENTS:
            raise Mistake("every", f"makes it happen over {MAX_EVENTS:,} times. Check its unit, or use a removal.")
        before, count = (start - first) / self.every, math.floor((last - first) / self.every + slack) + 1
        skipped = math.floor(before + slack) + 1 if is_cycle else max(math.ceil(before - slack), 0)
        return [first + index * self.every for index in range(skipped, count) if self.repeats or not is_cycle]


_IN: dict[str, Any] = {"in": (str | None, about("The habitat or zone where it happens. Default: everywhere.", None))}
Event: Any = create_model(
    "Event",
    __base__=_Event,
    __doc__="Something instant. Its formulas see the densities just before, and events at one time keep their order.",
    __module__=__name__,
    **_IN,
)


def within(inside: Node | None, value: Node) -> Formula:
    """A value where a test holds, and 0 elsewhere."""
    return Formula("", value if inside is None else Call("where", (as_test(inside), value, 0.0)))


def schedule(events: Sequence[Any], clock: Clock, start: float, end: float, is_cycle: bool) -> list[tuple[float, int]]:
    """The time and the index of each event in a run, in the order that they happen. Raises a Mistake."""
    found, near = [], _SAME_TIME * (end - start)
    for index, event in enumerate(events):
        try:
            times = event.moments(clock, start, end, is_cycle)
        except Mistake as mistake:
            raise Mistake(f"event.{index + 1}.{mistake.key}", str(mistake)) from None
        if outside := [time for time in times if not start - near <= time <= end + near] or not (times or is_cycle):
            when = f"t = {outside[0]:g} is outside" if times else "it never happens in"  # type: ignore[index]
            key = f"event.{index + 1}.{'times' if event.times else 'first'}"
            raise Mistake(key, f"{when} the run, which goes from t = {start:g} to {end:g}. Move it, or time.end.")
        found += [(time, index) for time in times]
    merged, last = [], start
    for time, index in sorted(found):
        last = end if time > end - near else time if time > last + near else last
        merged.append((last, index))
    return sorted(merged)
