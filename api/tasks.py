"""What the commands do, as Python functions. Under MPI, call them on every rank.

Each takes a case as a path, a dict or a Case, and ``set``: dotted keys to change in it. The finite element
stack is imported only once the case is known to be sound.
"""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import astuple
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from popfem.cases.base import Case
from popfem.cases.loading import CaseSource, load, located
from popfem.cases.scenarios import BASE, scenario_of
from popfem.examples import CATALOGUE, EXAMPLES, files_of
from popfem.options import solving
from popfem.problems.lowering import describe, lower
from popfem.runtime.errors import InputError, SolverError, suggest
from popfem.runtime.parallel import from_root, on_root, together
from popfem.runtime.stack import load_dolfinx

if TYPE_CHECKING:
    from popfem.results.result import Result
    from popfem.results.stored import SavedResult

type Settings = Mapping[str, Any] | None
type Folder = str | os.PathLike[str]

VARY = ("cells", "step", "degree")


def _loaded(source: CaseSource, settings: Settings) -> Case:
    return together(lambda: load(source, settings))


def run(
    case: CaseSource,
    set: Settings = None,
    *,
    scenario: str | None = None,
    checkpoint: Folder | None = None,
    resume: bool = False,
) -> "Result":
    """Solve a case, or a scenario of it. Nothing is written until ``Result.save``, but in the folder ``checkpoint``.

    A run in time keeps its state there every few seconds, and ``resume`` carries on from it.
    """
    loaded = together(lambda: scenario_of(load(case), scenario, set or {})) if scenario else _loaded(case, set)
    if resume and checkpoint is None:
        raise InputError("To resume, name the folder to resume from with checkpoint=.")
    load_dolfinx()
    from popfem.analyses.accuracy.search import solve_accurately
    from popfem.problems.checkpoints import Checkpoints, discard
    from popfem.results.result import Result

    folder = Path(checkpoint) if checkpoint is not None and loaded.time else None
    seconds = loaded.given.get("output", {}).get("checkpoint_seconds")
    with solving() as record:
        solution = solve_accurately(
            lower(loaded, Checkpoints(folder, loaded, resume, seconds) if folder else None), may_stop=True
        )
    record.add_to(solution.summary)
    return Result(solution, lambda: discard(folder) if folder and not solution.summary.get("interrupted") else None)


def compare(
    case: CaseSource, set: Settings = None, *, levels: int = 3, out: Folder | None = None, plots: bool = True
) -> dict[str, Any]:
    """Errors and times under each treatment of a square-root layer; also saved, if there is a folder ``out``."""
    loaded = _loaded(case, set)
    load_dolfinx()
    from popfem.problems.comparison import compare_treatments
    from popfem.results.comparison import save_comparison

    with solving() as record:
        summary = compare_treatments(loaded, levels)
    record.add_to(summary)
    if out is not None:
        save_comparison(loaded, summary, Path(out), plots)
    return summary


def converge(case: CaseSource, set: Settings = None, *, levels: int = 4, vary: str = "cells") -> "Result":
    """Solve ever more finely. The result is the finest, with ``errors`` and ``orders`` in its summary."""
    loaded = _loaded(case, set)
    if vary not in VARY:
        raise InputError(f"vary cannot be '{vary}'. {suggest(vary, VARY)}")
    load_dolfinx()
    from popfem.analyses.accuracy.search import estimate_error
    from popfem.analyses.convergence import study
    from popfem.results.result import Result

    with solving() as record:
        estimate_error(model := lower(loaded), finest := study(model, levels, vary))
    record.add_to(finest.summary)
    return Result(finest)


def fit(case: CaseSource, set: Settings = None, *, profiles: bool = True) -> "Result":
    """Estimate the parameters in [fit] from its samples. The result is the case solved with the estimates.

    ``profiles`` gives the profile intervals, which cost about eight more solves for each parameter.
    """
    loaded = _loaded(case, set)
    load_dolfinx()
    from popfem.analyses.fitting.estimate import estimate
    from popfem.results.result import Result

    with solving() as record:
        solution = estimate(lower(loaded), profiles)
    record.add_to(solution.summary)
    return Result(solution)


def sensitivity(case: CaseSource, of: str, to: str, set: Settings = None) -> "Result":
    """Solve a case, and map how the figure ``of`` answers a small lasting change of the rate ``to`` in each place."""
    loaded = _loaded(case, set)
    load_dolfinx()
    from popfem.analyses.questions.sensitivity import find_sensitivity
    from popfem.results.result import Result

    with solving() as record:
        solution = find_sensitivity(lower(loaded), of, to, loaded.control_names)
    record.add_to(solution.summary)
    return Result(solution)


def optimise(
    case: CaseSource,
    set: Settings = None,
    *,
    budgets: Iterable[float] | Mapping[str, Iterable[float]] = (),
    checkpoint: Folder | None = None,
    resume: bool = False,
) -> "Result":
    """Choose the controls and the parameters that [optimise] aims at. The result is the case under that plan.

    ``budgets`` are further ones to find the best figure for, by the control's name if there are several. A search
    keeps its best plans in the folder ``checkpoint``, and carries on from those of one that was the same. ``resume``
    refuses to drop those of one that was not.
    """
    loaded = _loaded(case, set)
    from popfem.problems.plans import aim_of

    aim, curve = aim_of(loaded, budgets)
    if resume and checkpoint is None:
        raise InputError("To resume, name the folder to resume from with checkpoint=.")
    load_dolfinx()
    from popfem.analyses.planning.optimum import Aim, find_optimum
    from popfem.analyses.questions.journal import Journal
    from popfem.analyses.questions.scenarios import each_once
    from popfem.problems.fingerprint import fingerprint
    from popfem.results.result import Result

    journal = None
    if checkpoint is not None:
        identity = [*from_root(lambda: astuple(fingerprint(loaded))), {"budgets": repr(curve)}]
        on_root(partial((journal := Journal(Path(checkpoint), identity, each_once(1), False, "-plans")).open, resume))
    with solving() as record:
        solution = find_optimum(lower(loaded), Aim(*aim), curve, journal)
    record.add_to(solution.summary)
    is_over = journal and not solution.summary.get("interrupted")
    return Result(solution, lambda: on_root(journal.discard) if journal and is_over else None)


def connect(case: CaseSource, to: str | Iterable[str] = (), set: Settings = None) -> "Result":
    """The chance that an individual arrives at each edge, habitat or zone ``to``, how long it takes, and by which way.

    By default the targets are the zones, or else the habitats.
    """
    loaded = _loaded(case, set)
    load_dolfinx()
    from popfem.analyses.accuracy.search import solve_accurately
    from popfem.problems.lowering import journeys
    from popfem.results.result import Result

    with solving() as record:
        solution = solve_accurately(journeys(loaded, [to] if isinstance(to, str) else list(to)), may_stop=True)
    record.add_to(solution.summary)
    return Result(solution)


def rank(
    cases: Iterable[CaseSource],
    set: Settings = None,
    *,
    profiles: bool = True,
    out: Folder | None = None,
    plots: bool = True,
) -> dict[str, Any]:
    """Fit rival cases to the same samples. The summary is that of the best by the AIC, with the ``ranking`` of all.

    It is also saved with each case's results, if there is a folder ``out``.
    """
    if isinstance(cases, str | os.PathLike | Mapping | Case) or len(sources := list(cases)) < 2:
        raise InputError("To rank cases, give a list of two or more.")
    loaded = [_loaded(source, set) for source in sources]
    names = [case.name for case in loaded]
    if len({name.casefold() for name in names}) < len(names):
        names = [f"{name}-{number}" for number, name in enumerate(names, start=1)]
    rivals = dict(zip(names, loaded, strict=True))
    from popfem.analyses.fitting.rivals import ranked
    from popfem.problems.rivals import check_rivals

    on_root(lambda: check_rivals(rivals))
    results = {}
    for name, case in rivals.items():
        try:
            results[name] = fit(case, profiles=profiles)
        except SolverError as error:
            raise SolverError(f"{case.path or name}: {error}") from None
    summary = ranked({name: result.summary for name, result in results.items()})
    if out is not None:
        from popfem.results.ranking import save_ranking

        save_ranking(results, summary, Path(out), plots)
    return summary


def scan(
    case: CaseSource,
    parameter: str,
    values: Iterable[float],
    set: Settings = None,
    *,
    out: Folder | None = None,
    plots: bool = True,
) -> dict[str, Any]:
    """The deviation from the samples at each value of one parameter; also saved, if there is a folder ``out``."""
    loaded = _loaded(case, set)
    load_dolfinx()
    from popfem.analyses.fitting.estimate import scan as scan_values
    from popfem.results.scan import save_scan

    with solving() as record:
        summary = scan_values(lower(loaded), parameter, [float(value) for value in values])
    record.add_to(summary)
    if out is not None:
        save_scan(loaded, summary, Path(out), plots)
    return summary


def branch(
    case: CaseSource,
    key: str,
    start: float,
    end: float,
    set: Settings = None,
    *,
    out: Folder | None = None,
    plots: bool = True,
) -> dict[str, Any]:
    """Follow the steady state as ``key`` goes from ``start`` to ``end``; also saved, if there is a folder ``out``.

    The summary's ``points`` are the folds, branch points and Hopf points, in the order met.
    """
    loaded = _loaded(case, set)
    load_dolfinx()
    from popfem.analyses.branches.follow import follow_branch
    from popfem.results.branch import save_branch

    with solving() as record:
        followed = follow_branch(lower(loaded), key, float(start), float(end))
    record.add_to(followed.summary)
    if out is not None:
        save_branch(loaded, followed, Path(out), plots)
    return followed.summary


def threshold(
    case: CaseSource,
    key: str,
    low: float,
    high: float,
    set: Settings = None,
    *,
    target: Mapping[str, float] | None = None,
    out: Folder | None = None,
    plots: bool = True,
) -> dict[str, Any]:
    """Where between two values of ``key`` the growth rate is zero; also saved, if there is a folder ``out``.

    ``target`` names another figure and its value, as in {"total": 500}. If the ends lie on one side, it raises
    SolverError.
    """
    loaded = _loaded(case, set)
    try:
        ((figure, wanted),) = dict({"growth_rate": 0} if target is None else target).items()
        ends, wanted = (float(low), float(high)), float(wanted)
    except (TypeError, ValueError):
        raise InputError('A threshold needs two numbers as its ends, and one target such as {"total": 500}.') from None
    load_dolfinx()
    from popfem.analyses.questions.threshold import find_threshold
    from popfem.results.threshold import save_threshold

    with solving() as record:
        summary = find_threshold(lower(loaded), key, ends, figure, wanted)
    record.add_to(summary)
    if out is not None:
        save_threshold(loaded, summary, Path(out), plots)
    return summary


def sweep(
    case: CaseSource,
    values: Mapping[str, Iterable[float]] | None = None,
    set: Settings = None,
    *,
    draws: int | None = None,
    seed: int = 0,
    from_fit: Folder | None = None,
    show: Iterable[str] = (),
    out: Folder | None = None,
    plots: bool = True,
    resume: bool = False,
) -> dict[str, Any]:
    """Run every combination of ``values``, or ``draws`` from [uncertain] and from the fit in the folder ``from_fit``.

    With a folder ``out`` it is saved there, and carries on from an interrupted sweep that was the same. ``resume``
    refuses to drop the runs of one that was not. ``show`` names the figures to tabulate and draw.
    """
    loaded = _loaded(case, set)
    from popfem.problems.plans import DRAWS, drawn_plan, grid_plan, widest_draw
    from popfem.results.folder import check_folder, reserved

    if bool(values) == (draws is not None or from_fit is not None):
        raise InputError("A sweep takes either --values, as in --values r=0.1,0.2,0.3, or --draws or --from-fit.")
    if resume and out is None:
        raise InputError("To resume, name the folder to resume from with out=.")
    if values:
        plan = grid_plan(loaded, values)
    else:
        fitted = None if from_fit is None else from_root(lambda: open_result(from_fit).summary)
        plan = from_root(lambda: drawn_plan(loaded, DRAWS if draws is None else draws, seed, fitted))
    load_dolfinx()
    from popfem.analyses.questions.journal import Journal
    from popfem.analyses.questions.sweep import run_sweep
    from popfem.problems.fingerprint import fingerprint
    from popfem.results.sweep import save_sweep
    from popfem.results.sweep_maps import viewer_for

    with ExitStack() as held:
        journal, viewer = None, None
        if out is not None:
            check_folder(Path(out))
            on_root(lambda: held.enter_context(reserved(Path(out))))
            journal = Journal(Path(out), from_root(lambda: astuple(fingerprint(loaded))), plan, plots)
            viewer = viewer_for(loaded, plan, plots, lambda: widest_draw(loaded, plan))
            on_root(partial(journal.open, resume))
        with solving() as record:
            summary = run_sweep(lower(loaded), plan, journal, viewer)
        record.add_to(_showing(summary, show))
        if out is not None and journal:
            save_sweep(loaded, summary, Path(out), plots, viewer)
            on_root(journal.discard)
    return summary


def _showing(summary: dict[str, Any], names: Iterable[str]) -> dict[str, Any]:
    from popfem.results.question_wording import shown_figures

    if names := [names] if isinstance(names, str) else list(names):
        summary["shown"] = names
        shown_figures(summary)  # which refuses a name that no run has
    return summary


def scenarios(
    case: CaseSource,
    set: Settings = None,
    *,
    draws: int | None = None,
    seed: int = 0,
    from_fit: Folder | None = None,
    show: Iterable[str] = (),
    out: Folder | None = None,
    plots: bool = True,
    resume: bool = False,
) -> dict[str, Any]:
    """Solve the case and each [scenario.NAME], and give their changes from it. The options are those of ``sweep``.

    Each of any ``draws`` serves all the scenarios.
    """
    loaded = _loaded(case, set)
    from popfem.problems.plans import DRAWS, extent_of, scenario_draws
    from popfem.results.folder import check_folder, reserved

    if not loaded.scenario:
        remedy = "is missing. Add a line such as scenario.cull.parameters.F = 0.5 for each option."
        raise InputError(located(loaded.path, "scenario", remedy))
    if resume and out is None:
        raise InputError("To resume, name the folder to resume from with out=.")
    cases = together(lambda: {name: scenario_of(loaded, name) for name in (BASE, *loaded.scenario)})
    widest = on_root(lambda: max(_each(cases, extent_of), key=lambda one: one[0])[1])
    fitted, plans = None if from_fit is None else from_root(lambda: open_result(from_fit).summary), {}
    if draws is not None or fitted:
        plans = from_root(lambda: scenario_draws(cases, DRAWS if draws is None else draws, seed, fitted))
    load_dolfinx()
    from popfem.analyses.questions.journal import Journal
    from popfem.analyses.questions.scenarios import compare_scenarios, each_once
    from popfem.problems.fingerprint import fingerprint
    from popfem.results.scenarios import save_scenarios
    from popfem.results.sweep_maps import Differences

    with ExitStack() as held:
        journals, viewer = {}, None
        if out is not None:
            check_folder(Path(out))
            on_root(lambda: held.enter_context(reserved(Path(out))))
            identity = from_root(lambda: [part for one in cases.values() for part in astuple(fingerprint(one))])
            for index, (name, plan) in enumerate(({"": each_once(len(cases))} | plans).items()):
                journals[name] = Journal(Path(out), identity, plan, plots, f"-{index}")
                on_root(partial(journals[name].open, resume))
            viewer = Differences(loaded, lambda: widest, list(cases))
        with solving() as record:
            summary = compare_scenarios({name: lower(one) for name, one in cases.items()}, plans, journals, viewer)
        record.add_to(_showing(summary, show))
        if out is not None and viewer:
            save_scenarios(loaded, summary, Path(out), plots, viewer)
            for journal in journals.values():
                on_root(journal.discard)
    return summary


def _each[T](cases: Mapping[str, Case], work: Callable[[Case], T]) -> Iterator[T]:
    """What a function gives for each scenario. An InputError says which it is about."""
    for name, case in cases.items():
        try:
            yield work(case)
        except InputError as error:
            raise error if name == BASE else InputError(f"Scenario {name}: {error}") from None


def check(case: CaseSource, set: Settings = None) -> dict[str, Any]:
    """Validate a case and its scenarios against their meshes, and describe the case, without solving."""
    loaded = _loaded(case, set)
    cases = together(lambda: {name: scenario_of(loaded, name) for name in (BASE, *loaded.scenario)})
    return from_root(lambda: [description for description, _ in _each(cases, describe)][0])  # noqa: RUF015


def mesh(case: CaseSource, set: Settings = None, *, out: Folder, plots: bool = True) -> dict[str, Any]:
    """Write ``mesh.msh`` and ``mesh.png`` into the folder ``out``, and describe the case."""
    loaded = _loaded(case, set)
    if plots and loaded.model == "age":  # its picture imports DOLFINx, which must not start PETSc by itself
        load_dolfinx()
    from popfem.results.meshes import save_mesh

    described = on_root(lambda: describe(loaded))
    summary = from_root(lambda: described[0] if described else {})
    save_mesh(loaded, summary, described[1] if described else None, Path(out), plots)
    return summary


def open_result(folder: Folder) -> "SavedResult":
    """Open the results in a folder again."""
    from popfem.results import stored

    return stored.open_result(Path(folder))


def schema() -> dict[str, Any]:
    """The JSON Schema of case files, with which an editor can complete and explain their keys."""
    from popfem.cases.schema import json_schema

    return json_schema()


def new(example: str, out: Folder = ".") -> Path:
    """Copy an example into the folder ``out``, and return the path of its case file."""
    cases = EXAMPLES | CATALOGUE
    if example not in cases:
        raise InputError(f"There is no example '{example}'. {suggest(example, cases)}")
    originals = files_of(cases[example])

    def copy() -> None:
        for original in originals:
            target = Path(out, original.name)
            if target.exists() and target.read_bytes() != original.read_bytes():
                raise InputError(f"{target} exists already. Rename it, or copy the example elsewhere with --out.")
        Path(out).mkdir(parents=True, exist_ok=True)
        for original in originals:
            Path(out, original.name).write_bytes(original.read_bytes())

    on_root(copy)
    return Path(out, cases[example].name)
