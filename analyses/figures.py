"""The numbers of a summary that have errors, and the sizes that those are judged beside."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from popfem.analyses.summary import Address, figures_in, name_of, value_at
from popfem.runtime.thresholds import FAINT, NOTABLE

#: The scale of a part, as a share of the whole.
MINOR = 1e-2
_UNHEEDED = 1e-4  # of its scale: a smaller figure gets a warning only as if it were that large
_DEMOGRAPHY = "net_reproduction life_expectancy generation_time mean_age_of_parents cohort_generation_time"


@dataclass(frozen=True)
class Figure:
    """The number at a ``path`` of a species' summary. ``species`` is empty for all together.

    Its error is judged beside ``size``, which is its own unless it is next to nothing. If it has a larger ``scale``,
    it must meet the tolerance beside ``needed``, and is refined further only while that costs little. A figure with no
    relative error at any resolution, as a steady density on the threshold of persistence, is not ``attainable``.
    """

    kind: Literal["total", "probe", "rate", "range", "part", "extreme", "area", "demographic", "chance", "derived"]
    species: str
    path: Address
    words: str  # what a warning calls it
    value: float
    size: float
    scale: float = 0.0
    attainable: bool = True
    bias: float = 0.0  # an absolute error of the way it is measured, which no resolution changes
    spread: float = 0.0  # one from cells that lie only partly in a place, which no comparison shows

    @property
    def address(self) -> Address:
        """Where it is in the whole summary."""
        return ("species", self.species, *self.path) if self.species else self.path

    @property
    def index(self) -> int:
        """Its place in a list, such as that of the probes."""
        return int(self.path[-1])

    @property
    def name(self) -> str:
        """Its dotted key, such as "species.fox.probes.1"."""
        return name_of(self.address)

    @property
    def label(self) -> str:
        """The subject of a sentence about it."""
        return f"{self.words} of {self.species}" if self.species else self.words

    @property
    def needed(self) -> float:
        """What it must meet the tolerance beside. For a part that is at least a tenth of the whole."""
        return max(self.size, self.scale * (10 if self.kind == "part" else 1))

    def doubt(self, error: float) -> float:
        """The share that a warning goes by. It is 0 for a figure too small to resolve, if its bound is small too."""
        if not self.attainable or abs(self.value) <= error < NOTABLE * self.scale:
            return 0.0
        return error / max(self.size, _UNHEEDED * self.scale)


def _part(species: str, path: Address, words: str, value: float, whole: float) -> Figure:
    """Rounding reaches a faint enough part of a whole."""
    size = max(abs(value), FAINT * whole, 1e-250)
    return Figure("part", species, path, words, value, size, MINOR * whole, abs(value) > FAINT * whole)


def parts_of(species: str, summary: Mapping[str, Any], mass: float, pace: float) -> Iterator[Figure]:
    """The totals of places and ages, the flows, and the case's own figures.

    ``mass`` is ∫|u|, and ``pace`` a typical rate of change.
    """
    for table, name, own in _entries(summary, "habitats", "zones"):
        yield _part(species, (table, name, "total"), f"The total in {name}", own["total"], mass)
    for table, name, value in _entries(summary, "totals", "figures"):  # which may be in any units
        yield _part(species, (table, name), f"The {table[:-1]} {name}", value, abs(value))
    if "open_class" in summary:
        yield _part(species, ("open_class",), "The open class", summary["open_class"], mass)
    if "birth_rate" in summary:
        yield _part(species, ("birth_rate",), "The birth rate", summary["birth_rate"], mass * pace)
    flows = {path: flow for path, flow in figures_in(summary.get("balance", {})) if path != ("net",)}
    whole = max([mass if ("change",) in flows else mass * pace, *map(abs, flows.values())])
    for path, flow in flows.items():
        yield _part(species, ("balance", *path), f"The entry {name_of(path)} in the balance", flow, whole)
    # These are what the case asks for, so each is judged beside itself unless it is very small.
    for name, value in summary.get("removals", {}).items():
        weight = abs(value / (flows.get(("removals", name)) or 1e300))
        yield _part(species, ("removals", name), f"The removal {name}", value, max(abs(value), MINOR * weight * whole))
    for (barrier, key), flow in figures_in(summary.get("barriers", {})):
        words = f"The number {'killed at' if key == 'killed' else 'that cross'} {barrier}"
        yield _part(species, ("barriers", barrier, key), words, flow, max(flow, MINOR * whole))


def _entries(summary: Mapping[str, Any], *tables: str) -> Iterator[tuple[str, str, Any]]:
    return ((table, name, entry) for table in tables for name, entry in summary.get(table, {}).items())


def extremes_of(species: str, summary: Mapping[str, Any], is_bounded: bool) -> Iterator[Figure]:
    """One that is far below the other is judged beside that. At a jump or a corner they may never converge."""
    peak = max(summary["max"], -summary["min"], 1e-250)
    for key, words in (("min", "The least density"), ("max", "The greatest density")):
        size = abs(summary[key]) if abs(summary[key]) > MINOR * peak else peak
        yield Figure("extreme", species, (key,), words, summary[key], size, 100 * peak, is_bounded)


def areas_of(summary: Mapping[str, Any]) -> Iterator[Figure]:
    """Those of the domain and its habitats, which depend on how closely the cells follow their outlines."""
    if whole := summary.get("area"):
        yield Figure("area", "", ("area",), "The area", whole, whole, whole)
        for table, name, own in _entries(summary, "habitats", "zones"):
            size = max(own["area"], FAINT * whole)
            yield Figure("area", "", (table, name, "area"), f"The area of {name}", own["area"], size, whole)


def chances_of(species: str, summary: Mapping[str, Any], tolerance: float) -> Iterator[Figure]:
    """Those of lasting and of dying out. A small one is judged as if it were 1%. Their own steps leave a bias."""
    each = [
        (("establishment", index), f"The chance of establishment at probe {index + 1}")
        for index in range(len(summary.get("establishment", ())))
    ]
    for path, words in [*each, *[(("chance_extinct",), "The chance of extinction")] * ("chance_extinct" in summary)]:
        size = max(value := value_at(summary, path), MINOR)
        yield Figure("chance", species, path, words, value, size, size, bias=tolerance / 30 * value)


def demography_of(species: str, summary: Mapping[str, Any]) -> Iterator[Figure]:
    """Net reproduction, and the lengths of a life and of a generation."""
    for key in _DEMOGRAPHY.split():
        if (value := summary.get(key)) is not None:
            size = max(abs(value), 1e-250)
            yield Figure("demographic", species, (key,), f"The {key.replace('_', ' ')}", value, size, size)
