"""The figures of a range, among those whose errors are estimated."""

from dataclasses import dataclass
from typing import Any

#: Of the domain's size, its width or the run's length: a smaller area, reach or time is judged as if it were so large.
_SMALL = 0.02
_SPEED = 10  # a speed is a difference of reaches, so it is allowed this many times the tolerance


@dataclass(frozen=True)
class SpreadFigure:
    """An entry of a summary, or the one at ``index`` of a list there. Its error is judged beside ``size``."""

    summary: dict[str, Any]
    key: str
    name: str
    value: float
    size: float
    index: int | None = None

    def set_error(self, error: float | None) -> None:
        """Write its absolute error beside it. An arrival that never happens has none."""
        if self.index is None:
            self.summary[f"{self.key}_error"] = error
        else:
            errors = self.summary.setdefault("arrival_errors", [None] * len(self.summary[self.key]))
            errors[self.index] = None if self.summary[self.key][self.index] is None else error


def spread_figures(summary: dict[str, Any], dimension: int, start: float, end: float) -> list[SpreadFigure]:
    """Those of a summary and of its species. An arrival that never happens counts as one at the end."""
    if "occupied" not in summary:
        return []
    found, area = [], summary["area"]
    width = area ** (1 / dimension)
    for species, own in {"": summary, **summary.get("species", {})}.items():
        whose = f" of {species}" * bool(species)
        sizes = {"occupied": ("occupied area", max(own["occupied"], _SMALL * area))}
        if "reach" in own:
            sizes["reach"] = "reach", (reach := max(own["reach"], _SMALL * width))
            sizes["front_speed"] = "speed of the front", _SPEED * max(abs(own["front_speed"]), reach / (end - start))
        found += [SpreadFigure(own, key, f"The {name}{whose}", own[key], size) for key, (name, size) in sizes.items()]
        for index, time in enumerate(own.get("arrivals", ())):
            time, name = end if time is None else time, f"The arrival{whose} at probe {index + 1}"
            found.append(SpreadFigure(own, "arrivals", name, time, max(time - start, _SMALL * (end - start)), index))
    return found
