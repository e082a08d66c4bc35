"""The study's results as text: a line for one run, and a Markdown table for all."""

from textwrap import shorten

from study.trial import SETTINGS, Trial

HEADINGS = (
    "Subject",
    "Settings",
    "Runs",
    "Figures compared",
    "Largest true / estimate",
    "Estimates within 10 × truth",
    "Runs within 1e-3",
    "Runs with a warning",
)


def line(trial: Trial) -> str:
    """The run's least accurate figure, its largest ratio of true error to estimate, its size and its warnings."""
    label = f"{trial.name:17} {trial.settings:7}"
    if trial.failure:
        return f"{label} FAILED with {trial.failure}"
    worst, boldest = max(trial.figures, key=lambda f: f.error), max(trial.figures, key=lambda f: f.ratio)
    unknowns, degree, seconds = (trial.summary.get(key, 0) for key in ("unknowns", "degree", "seconds"))
    parts = [
        f"{label} {'FAULT' if any(trial.faults()) else 'ok':5} {worst!s:41}",
        f"true/estimate ≤ {boldest.ratio:.2f} ({boldest.name})",
        f"{unknowns} unknowns, degree {degree}, {seconds:.1f} s",
        *(shorten(warning, 70, placeholder="…") for warning in trial.warnings),
    ]
    return " | ".join(parts)


def table(trials: list[Trial]) -> str:
    """A row for each model and kind of settings, and one for all runs."""
    rows = []
    for model in dict.fromkeys(trial.model for trial in trials):
        for settings in SETTINGS:
            group = [trial for trial in trials if (trial.model, trial.settings) == (model, settings)]
            rows.append([model, settings, *_counts(group)])
    rows.append(["All", "both", *_counts(trials)])
    heading, *body = (f"| {' | '.join(cells)} |" for cells in (HEADINGS, *rows))
    return "\n".join([heading, "|---" * len(HEADINGS) + "|", *body])


def _counts(trials: list[Trial]) -> list[str]:
    """The numeric cells of a row. Figures without an estimate show as the gap in "40 of 42"."""
    figures = [figure for trial in trials for figure in trial.figures]
    compared = [figure for figure in figures if figure.estimate is not None]
    close = [figure.estimate <= 10 * figure.error for figure in compared if figure.measurable]
    return [
        str(len(trials)),
        str(len(figures)) if len(compared) == len(figures) else f"{len(compared)} of {len(figures)}",
        f"{max(figure.ratio for figure in compared):.2f}" if compared else "–",
        f"{sum(close) / len(close):.0%} of {len(close)}" if close else "–",
        str(sum(not trial.failure and all(f.error <= 1e-3 for f in trial.figures) for trial in trials)),
        str(sum(bool(trial.warnings) for trial in trials)),
    ]
