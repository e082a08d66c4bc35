"""The commands and their options. Imports wait until a command runs, so that ``--help`` is instant."""

import functools
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import popfem
from popfem.cli.elements import elements
from popfem.cli.petsc import petsc_options
from popfem.cli.values import budgeted, key_range, scanned, swept, target_figure
from popfem.examples import CATALOGUE, EXAMPLES
from popfem.runtime.errors import InputError
from popfem.runtime.progress import previewed_by
from popfem.runtime.stack import install_command, launched_rank, launched_ranks
from popfem.runtime.watchdog import dismiss_watchdog

if TYPE_CHECKING:
    from popfem.problems.solution import CaseSolution

type Summary = dict[str, Any]
type Outcome = Summary | popfem.Result  # a summary is saved already


@dataclass(frozen=True)
class Invocation:
    """What the entry point knows and Click does not."""

    petsc: dict[str, str | None]
    default_case: Path | None


@dataclass(frozen=True)
class Job:
    """A command's case and shared options."""

    case: "popfem.Case"
    out: Path
    plots: bool
    petsc: dict[str, str | None]
    rivals: list["popfem.Case"]  # any further cases
    json_only: bool

    def solved(self, solve: Callable[[], "popfem.Result"]) -> "popfem.Result":
        """Solve under the user's PETSc options. Print and draw the likely answer while its error is estimated."""

        def show_ahead(solution: "CaseSolution") -> None:
            from popfem.cli.terminal import show_unchecked
            from popfem.runtime.parallel import is_root

            if is_root() and not self.json_only:
                show_unchecked(solution.summary)
            if self.plots:
                from popfem.results import result

                result.draw_ahead(solution)

        warnings: list[str] = []
        with petsc_options(self.petsc, warnings), previewed_by(show_ahead):
            result = solve()
        result.summary["warnings"] += warnings
        return result

    def finish(self, outcome: Outcome, has_folder: bool) -> None:
        """Print the answer, and only then save a result, whose pictures take a while."""
        from popfem.cli import terminal
        from popfem.results.folder import as_json
        from popfem.runtime.parallel import is_root

        summary = outcome if isinstance(outcome, dict) else outcome.summary
        shown, json_only = len(summary["warnings"]), self.json_only
        if is_root() and not json_only:
            terminal.show(summary)
        if not isinstance(outcome, dict):
            with terminal.busy(keep_stdout_clean=json_only):
                outcome.save(self.out, self.plots)
        if is_root() and json_only:
            terminal.say(as_json(summary))
        elif is_root():
            terminal.show_warnings(summary["warnings"][shown:])
            terminal.say(f"Saved in {self.out}; open report.html there." if has_folder else "The case is valid.")
        if summary.get("interrupted"):
            raise click.exceptions.Exit(130)


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="popfem")
def commands() -> None:
    """Finite elements for populations in age and space.

    Start with `popfem new invasion`, then `popfem run invasion.toml`.
    """


commands.add_command(elements)


def case_command(suffix: str | None, several: bool = False) -> Callable[[Callable[..., Outcome]], click.Command]:
    """Make a command of a function from a Job to its outcome. Its folder is out/CASE + suffix; None for no folder.

    With ``several`` it takes more than one case, and its folder is then out/CASE-rivals.
    """

    def decorate(work: Callable[..., Outcome]) -> click.Command:
        @commands.command(epilog="Options with one dash, such as -snes_monitor, go to PETSc.")
        @click.argument(
            "case",
            type=click.Path(path_type=Path),
            required=False,
            nargs=-1 if several else 1,
            metavar="CASE..." if several else "CASE",
        )
        @click.option(
            "--out",
            type=click.Path(path_type=Path),
            metavar="DIR",
            help=f"Folder for the results [out/CASE{suffix}].",
            hidden=suffix is None,
        )
        @click.option(
            "--set",
            "settings",
            multiple=True,
            metavar="KEY=VALUE",
            help="Change a value of the case, as in rates.growth=0.5. Repeatable.",
        )
        @click.option("--quick", is_flag=True, help="Aim at an error of 2%, and not 0.1%.", hidden=suffix is None)
        @click.option("--no-plots", is_flag=True, help="Draw no pictures.", hidden=suffix is None)
        @click.option("--json", "json_only", is_flag=True, help="Print the summary as JSON, and nothing else.")
        @click.pass_obj
        @functools.wraps(work)
        def command(
            invocation: Invocation,
            case: tuple[Path, ...] | Path | None,
            out: Path | None,
            settings: tuple[str, ...],
            quick: bool,
            no_plots: bool,
            json_only: bool,
            **options: Any,
        ) -> None:
            if not (given := case or invocation.default_case):
                raise click.UsageError("Name a case file. `popfem new` lists examples to start from.")
            if suffix is not None and not no_plots and launched_rank() == 0:
                from popfem.results import painters

                painters.start()
            from popfem.cases.scenarios import scenario_of
            from popfem.cases.settings import parse_setting
            from popfem.cli.terminal import busy
            from popfem.results.folder import check_folder
            from popfem.runtime.parallel import together

            paths = given if isinstance(given, tuple) else [given]
            settings += ("method.quick=true",) * quick
            scenario = options.pop("scenario", None)

            def read(path: Path) -> "popfem.Case":
                changes = dict(map(parse_setting, settings))
                return scenario_of(popfem.load(path), scenario, changes) if scenario else popfem.load(path, changes)

            loaded, *rivals = together(lambda: list(map(read, paths)))
            ending = "-rivals" if rivals else "-" + re.sub(r"\W", "-", scenario) if scenario else suffix
            folder = out or Path("out", f"{loaded.name}{ending}")
            job = Job(loaded, folder, not no_plots, invocation.petsc, rivals, json_only)
            if suffix is not None:
                check_folder(job.out)
            with busy(keep_stdout_clean=json_only):
                outcome = work(job, **options)
            job.finish(outcome, has_folder=suffix is not None)

        return command

    return decorate


@case_command("")
@click.option("--scenario", metavar="NAME", help="Solve this scenario of the case, into out/CASE-NAME.")
@click.option("--resume", is_flag=True, help="Carry on an interrupted run in time from its checkpoint in the folder.")
def run(job: Job, resume: bool) -> Outcome:
    """Solve a case, and save its summary, fields and pictures."""
    return job.solved(lambda: popfem.run(job.case, checkpoint=job.out / "checkpoint", resume=resume))


@case_command("-fit", several=True)
@click.option("--no-profiles", is_flag=True, help="Skip the profile intervals, which take more solves than the search.")
def fit(job: Job, no_profiles: bool) -> Outcome:
    """Estimate parameters from samples. Several cases are fitted to the same samples, and ranked."""
    if not job.rivals:
        return job.solved(lambda: popfem.fit(job.case, profiles=not no_profiles))
    with petsc_options(job.petsc, []):
        return popfem.rank([job.case, *job.rivals], profiles=not no_profiles, out=job.out, plots=job.plots)


@case_command("-scan")
@click.option(
    "--values",
    required=True,
    callback=scanned,
    metavar="NAME=VALUES",
    help="A list, D=1,2,4, or a range, D=FROM:TO:COUNT.",
)
def scan(job: Job, values: tuple[str, list[float]]) -> Summary:
    """Tabulate and plot the deviation from the samples over values of one parameter."""
    with petsc_options(job.petsc, []):
        return popfem.scan(job.case, *values, out=job.out, plots=job.plots)


@case_command("-branch")
@click.option(
    "--between", required=True, callback=key_range, metavar="NAME=FROM:TO", help="The parameter to vary, and its range."
)
def branch(job: Job, between: tuple[str, float, float]) -> Summary:
    """Follow the steady state along a parameter, and find its tipping points."""
    with petsc_options(job.petsc, []):
        return popfem.branch(job.case, *between, out=job.out, plots=job.plots)


@case_command("-threshold")
@click.option(
    "--between",
    required=True,
    callback=key_range,
    metavar="KEY=LOW:HIGH",
    help="A parameter or a dotted key, and the range to search.",
)
@click.option(
    "--target",
    default="growth_rate=0",
    show_default=True,
    callback=target_figure,
    metavar="FIGURE=VALUE",
    help="What is to be met, such as total=500 or probes.1=2.",
)
def threshold(job: Job, between: tuple[str, float, float], target: dict[str, float]) -> Summary:
    """Find the value at which the population starts to persist, or a target is met."""
    with petsc_options(job.petsc, []):
        return popfem.threshold(job.case, *between, target=target, out=job.out, plots=job.plots)


def drawing_options(command: Callable[..., Outcome]) -> Callable[..., Outcome]:
    """Those that a sweep and scenarios share."""
    options = [
        click.option("--draws", type=int, metavar="N", help="Draw the parameters of [uncertain] so many times."),
        click.option(
            "--from-fit",
            type=click.Path(path_type=Path),
            metavar="DIR",
            help="Draw the parameters from the fit in this folder, 128 times by default.",
        ),
        click.option("--seed", default=0, show_default=True, help="Another seed gives other draws."),
        click.option("--show", multiple=True, metavar="FIGURE", help="What to tabulate and draw. Repeatable."),
        click.option(
            "--resume", is_flag=True, help="Refuse to start afresh if the interrupted work in the folder differs."
        ),
    ]
    return functools.reduce(lambda inner, option: option(inner), reversed(options), command)


@case_command("-sweep")
@click.option(
    "--values",
    multiple=True,
    callback=swept,
    metavar="KEY=VALUES",
    help="A list, D=1,2,4, or a range, D=FROM:TO:COUNT, which may end in :log. Repeat it for every combination.",
)
@drawing_options
def sweep(job: Job, **options: Any) -> Summary:
    """Run a case over a grid of values, or over draws of uncertain parameters."""
    with petsc_options(job.petsc, []):
        return popfem.sweep(job.case, **options, out=job.out, plots=job.plots)


@case_command("-scenarios")
@drawing_options
def scenarios(job: Job, **options: Any) -> Summary:
    """Compare the options in [scenario.NAME] with the case itself."""
    with petsc_options(job.petsc, []):
        return popfem.scenarios(job.case, **options, out=job.out, plots=job.plots)


@case_command("-sensitivity")
@click.option("--of", default="total", show_default=True, metavar="FIGURE", help="A figure of the summary.")
@click.option("--to", default="mortality", show_default=True, metavar="RATE", help="A rate, a control or a parameter.")
def sensitivity(job: Job, of: str, to: str) -> Outcome:
    """Map where a change of a rate does most to a figure, and rank the patches of habitat."""
    return job.solved(lambda: popfem.sensitivity(job.case, of, to))


@case_command("-optimise")
@click.option(
    "--budgets",
    callback=budgeted,
    metavar="[NAME=]VALUES",
    help="Also find the best figure for these budgets: a list, 1,2,4, or a range, FROM:TO:COUNT.",
)
@click.option("--resume", is_flag=True, help="Refuse to start afresh if the interrupted search in the folder differs.")
def optimise(job: Job, budgets: dict[str, list[float]], resume: bool) -> Outcome:
    """Find the best plan within a budget, or the best values of parameters."""
    return job.solved(lambda: popfem.optimise(job.case, budgets=budgets or (), checkpoint=job.out, resume=resume))


@case_command("-connect")
@click.option("--to", multiple=True, metavar="NAME", help="An edge, a habitat or a zone. Repeatable [every zone].")
def connect(job: Job, to: tuple[str, ...]) -> Outcome:
    """Map the chance of arriving at some places, the time that it takes, and the corridors between them."""
    return job.solved(lambda: popfem.connect(job.case, to))


@case_command("-compare")
@click.option("--levels", default=3, show_default=True, help="How many meshes for each treatment.")
def compare(job: Job, levels: int) -> Summary:
    """Compare the treatments of a square-root layer: error against cells and time."""
    with petsc_options(job.petsc, []):
        return popfem.compare(job.case, levels=levels, out=job.out, plots=job.plots)


@case_command("-converge")
@click.option("--levels", default=4, show_default=True, help="How many solves.")
@click.option(
    "--vary",
    type=click.Choice(["cells", "step", "degree"]),
    default="cells",
    show_default=True,
    help="What is refined.",
)
def converge(job: Job, levels: int, vary: str) -> Outcome:
    """Refine a case, and report errors and observed orders."""
    return job.solved(lambda: popfem.converge(job.case, levels=levels, vary=vary))


@case_command(None)
def check(job: Job) -> Summary:
    """Validate and describe a case, without solving."""
    return popfem.check(job.case)


@case_command("-mesh")
def mesh(job: Job) -> Summary:
    """Write and draw the mesh of a case."""
    return popfem.mesh(job.case, out=job.out, plots=job.plots)


@commands.command()
@click.argument("case", type=click.Path(path_type=Path), required=False)
@click.option("--port", type=click.IntRange(0, 65535), default=0, metavar="N", help="The port to use [any free one].")
@click.option("--no-browser", is_flag=True, help="Only print the page's address.")
def app(case: Path | None, port: int, no_browser: bool) -> None:
    """Edit and solve the cases of this folder in a browser."""
    import threading
    import webbrowser

    if launched_ranks() > 1:
        raise InputError("The app runs on one rank. Start it without mpirun.")
    try:
        from popfem.app.server import serve
    except ModuleNotFoundError as error:
        raise InputError(f"The app needs {error.name}. Install it:\n\n    {install_command('app')}") from None

    def announce(address: str) -> None:
        click.echo(f"The app is at {address}\nPress Ctrl-C to stop it. Your work is kept.")
        if not no_browser:
            threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()

    dismiss_watchdog()  # it solves nothing itself
    serve(case, port, announce)


@commands.command()
def schema() -> None:
    """Print the JSON Schema of case files, for editors."""
    import json

    if launched_rank() == 0:
        click.echo(json.dumps(popfem.schema(), indent=1))


@commands.command()
@click.argument("example", required=False)
@click.option("--out", type=click.Path(path_type=Path), default=".", metavar="DIR", help="Folder to copy it into.")
def new(example: str | None, out: Path) -> None:
    """List the examples, or copy one here to edit."""
    if example:
        import shlex

        path = popfem.new(example, out)
        lines = [f"Wrote {path}. Edit it, then: popfem run {shlex.quote(str(path))}"]
    else:
        import tomllib

        titles = {name: tomllib.loads(path.read_text(encoding="utf-8"))["title"] for name, path in EXAMPLES.items()}
        lines = [f"  {name:{max(map(len, titles))}}  {title}" for name, title in titles.items()]
        lines = ["Examples, to copy with `popfem new NAME`:", *lines, "", "Test problems with exact solutions:"]
        lines += [f"  {' '.join(name for name in CATALOGUE if kind in name)}" for kind in ("1d", "2d")]
    if launched_rank() == 0:
        click.echo("\n".join(lines))
