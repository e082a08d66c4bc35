"""The plan of a sweep over a case: a grid, or draws from the case's distributions."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from popfem.analyses.questions.plan import Plan
from popfem.cases.base import Case
from popfem.cases.fields import walk
from popfem.cases.loading import located
from popfem.problems.keys import check_keys, keeps_mesh, parameter_of, users_of, with_values
from popfem.problems.lowering import describe
from popfem.runtime.errors import InputError

if TYPE_CHECKING:
    from popfem.meshes.landscape import Landscape

DRAWS = 128  # by default
MOST_RUNS = 100_000
_FEWEST_DRAWS = 8
_Z95 = 1.959964  # standard deviations in half of a 95% interval


def grid_plan(case: Case, values: Mapping[str, Iterable[float]]) -> Plan:
    """Every combination, in the order given, with the last key changing fastest."""
    if not isinstance(values, Mapping):
        raise InputError('Give the values of a sweep by key, as in {"r": [0.1, 0.2]}.')
    check_keys(case, values)
    axes = []
    for key, given in values.items():
        try:
            axes.append(axis := list(dict.fromkeys(map(float, [] if isinstance(given, str) else given))))
        except (TypeError, ValueError):
            axis = []
        if not (axis and np.isfinite(axis).all()):
            raise InputError(f"The values of {key} must be a list of finite numbers.")
    if (count := math.prod(map(len, axes))) > MOST_RUNS:
        raise InputError(
            f"These values make {count:,} runs, and the most is {MOST_RUNS:,}. Give fewer, or use --draws."
        )
    ranks = [np.argsort(np.argsort(axis)) / max(len(axis) - 1, 1) for axis in axes]
    return Plan(list(values), np.array(list(itertools.product(*axes))), np.array(list(itertools.product(*ranks))))


def scenario_draws(cases: Mapping[str, Case], count: int, seed: int, fit: Mapping[str, Any] | None) -> dict[str, Plan]:
    """The draws of the first case for each of them, of those keys that it uses and that it has not changed."""
    base, *others = cases.values()
    for name, case in cases.items():
        if case.uncertain != base.uncertain:
            message = "cannot change, as each draw serves all the scenarios. Give the scenario a parameter of its own."
            raise InputError(located(base.path, f"scenario.{name}.uncertain", message))

    def value(case: Case, key: str) -> object:
        if name := parameter_of(case, key):
            return case.parameters[name] if users_of(case, name) else None
        return dict(walk(case)).get(key)

    def takes(case: Case, key: str) -> bool:
        given = base.parameters.get(key.removeprefix("parameters."), value(base, key))
        return value(case, key) is not None and given in (None, value(case, key))

    def check(keys: list[str]) -> None:
        check_keys(base, [key for key in keys if not any(takes(case, key) for case in others)])

    plan = drawn_plan(base, count, seed, fit, check)
    return {name: plan.of([key for key in plan.keys if takes(case, key)]) for name, case in cases.items()}


def drawn_plan(
    case: Case,
    count: int,
    seed: int,
    fit: Mapping[str, Any] | None = None,
    check: Callable[[list[str]], None] | None = None,
) -> Plan:
    """A scrambled Sobol sequence, taken through the distributions of ``[uncertain]`` and of a fit's summary.

    ``check`` refuses keys that cannot be varied, if that does not go by this case alone.
    """
    from scipy.stats import norm

    if not (isinstance(count, int | np.integer) and _FEWEST_DRAWS <= count <= MOST_RUNS):
        raise InputError(f"--draws must be a whole number from {_FEWEST_DRAWS} to {MOST_RUNS:,}. Try 128.")
    if not (isinstance(seed, int | np.integer) and seed >= 0):
        raise InputError("--seed must be a whole number, 0 or more.")
    fitted = _fitted_names(case, fit) if fit else []
    for name in (key for key in case.uncertain if parameter_of(case, key) in fitted):
        raise InputError(located(case.path, f"uncertain.{name}", "is drawn from the fit already. Remove it here."))
    if not (keys := [*fitted, *case.uncertain]):
        remedy = "is missing. Add a line such as uncertain.r = { uniform = [0.1, 0.5] }, or use --from-fit."
        raise InputError(located(case.path, "uncertain", remedy))
    (check or partial(check_keys, case))(keys)
    places = _sobol(int(count), len(keys), int(seed))
    distributions, doubts = [one.frozen() for one in case.uncertain.values()], []
    if fit:
        distributions[:0] = [_Estimate(name, fit) for name in fitted]
        sizes, directions = np.linalg.eigh([[fit["correlations"][one][other] for one in fitted] for other in fitted])
        mixing = directions * np.sqrt(sizes.clip(0)) @ directions.T
        places[:, : len(fitted)] = norm.cdf(norm.ppf(places[:, : len(fitted)]) @ mixing)
        doubts = [f"The fit warned: {warning}" for warning in fit["warnings"]]
    values = np.transpose([one.ppf(column) for one, column in zip(distributions, places.T, strict=True)])
    return Plan(keys, values, places, int(seed), len(fitted) > 1, doubts)


def _sobol(count: int, dimension: int, seed: int) -> np.ndarray:
    """Points of the open unit cube, under Owen's scrambling: each binary digit flips at random, given those before it.

    SciPy's own scrambling is linear. It gives all the blocks of a sequence one error, which their scatter would miss.
    """
    from scipy.stats import qmc

    digits, random = math.ceil(math.log2(count)), np.random.default_rng(seed)
    plain = (qmc.Sobol(dimension, scramble=False).random_base2(digits)[:count] * 2**digits).astype(int)
    boxes = plain.copy()
    for known in range(digits):
        flips = random.integers(2, size=(2**known, dimension))
        boxes ^= np.take_along_axis(flips, plain >> (digits - known), axis=0) << (digits - known - 1)
    return np.asarray((boxes + random.uniform(1e-9, 1 - 1e-9, boxes.shape)) / 2**digits)


def _fitted_names(case: Case, fit: Mapping[str, Any]) -> list[str]:
    """The fit's parameters that bear on this case's population, as a catchability does not."""
    if not fit.keys() >= {"fit", "covariance", "correlations"}:
        raise InputError("--from-fit: this folder holds no fit with a covariance. Name one that `popfem fit` wrote.")
    names = [name for name in fit["fit"] if any(not key.startswith("fit.") for key in users_of(case, name))]
    if not names:
        raise InputError(f"--from-fit: the case's rates use none of the fitted parameters: {', '.join(fit['fit'])}.")
    for name in names:
        if None in [fit[matrix][name][other] for matrix in ("covariance", "correlations") for other in names]:
            raise InputError(f"--from-fit: the samples do not determine {name}. Fix its value, and fit again.")
    return names


class _Estimate:
    """A fitted parameter: normal in the coordinate of the search, and cut off at its bounds."""

    def __init__(self, name: str, fit: Mapping[str, Any]) -> None:
        estimate = fit["fit"][name]
        self._logarithmic = estimate["logarithmic"]
        given = np.array([estimate["value"], *estimate["ci95"], *estimate["bounds"]])
        self._centre, low, high, *self._bounds = np.log(given) if self._logarithmic else given
        # With few samples the interval is Student's, and wider than the covariance alone makes it.
        half = max(high - self._centre, self._centre - low)
        self._spread = max(math.sqrt(fit["covariance"][name][name]), half / _Z95, 1e-12 * np.ptp(self._bounds))

    def ppf(self, shares: np.ndarray) -> np.ndarray:
        """The values below which these shares of it lie."""
        from scipy.stats import truncnorm

        ends = (np.array(self._bounds) - self._centre) / self._spread
        drawn = truncnorm.ppf(shares, *ends, self._centre, self._spread)
        return np.asarray(np.exp(drawn) if self._logarithmic else drawn)


def widest_draw(case: Case, plan: Plan) -> "Landscape | float | None":
    """The largest domain among the extreme draws: a landscape, or else the last age. None if no such draw is valid."""
    extremes = [int(np.linalg.norm(plan.places - 0.5, axis=1).argmin())]
    if not all(keeps_mesh(case, key) for key in plan.keys):
        extremes += [*plan.values.argmin(axis=0).tolist(), *plan.values.argmax(axis=0).tolist()]
    found = []
    for run in dict.fromkeys(extremes):
        with suppress(InputError):
            found.append(extent_of(with_values(case, plan[run])))
    return max(found, key=lambda one: one[0])[1] if found else None


def extent_of(case: Case) -> tuple[tuple[float, ...], "Landscape | float | None"]:
    """A case's landscape, or else its last age, after its size and the number of its barriers and zones."""
    description, landscape = describe(case)
    if not landscape:
        return (case.last_age or 0,), case.last_age
    return (float(f"{description['area']:.3g}"), len(landscape.grid.lines)), landscape


def aim_of(
    case: Case, budgets: Iterable[float] | Mapping[str, Iterable[float]]
) -> tuple[tuple[str, int, Mapping[str, Sequence[float]]], tuple[str, list[float]] | None]:
    """What [optimise] raises or lowers, with its sign and parameters; and any control with its further budgets."""
    table, controls = case.optimise, getattr(case, "control", {})
    if not table:
        raise InputError(located(case.path, "optimise", 'is missing. Add a line such as optimise.maximise = "total".'))
    if not (controls or table.parameters):
        message = "has nothing to choose. Add a [control.NAME] table, or optimise.parameters = { F = [0, 1] }."
        raise InputError(located(case.path, "optimise", message))
    aim = table.maximise or table.minimise or "", 1 if table.maximise else -1, table.parameters
    limited = [name for name, one in controls.items() if one.budget is not None] or list(controls)
    try:
        ((name, given),) = budgets.items() if isinstance(budgets, Mapping) else [("", budgets)]
        values = [float(one) for one in given]
    except (TypeError, ValueError):
        raise InputError("--budgets takes a list of numbers, for one control.") from None
    name = name or (limited[0] if len(limited) == 1 else "")
    if values and not (name in controls and np.isfinite(values).all()):
        hint = f"Name it, as in --budgets {limited[0]}=1,2,4." if limited else "The case has none."
        raise InputError(f"--budgets needs finite numbers, and one control that they are for. {hint}")
    return aim, (name, values) if values else None
