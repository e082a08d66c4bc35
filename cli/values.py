"""Reading the lists, ranges and targets that options take, as Click callbacks."""

import math

import click


def scanned(_: click.Context, __: click.Parameter, text: str) -> tuple[str, list[float]]:
    """A parameter and its values, from NAME=1,2,4 or NAME=FROM:TO:COUNT."""
    name, _equals, values = text.partition("=")
    try:
        if ":" not in values:
            return name.strip(), [float(value) for value in values.strip("[]").split(",")]
        low, high, count = (*map(float, values.split(":")), 11)[:3]
        return name.strip(), [low + (high - low) * index / (int(count) - 1) for index in range(min(int(count), 1001))]
    except (ValueError, ArithmeticError):
        raise click.BadParameter("write a list such as D=1,2,4, or a range such as D=1:10:19.") from None


def key_range(_: click.Context, __: click.Parameter, text: str) -> tuple[str, float, float]:
    """A key and the two ends of its range, from KEY=FROM:TO."""
    key, _equals, ends = text.partition("=")
    try:
        start, end = map(float, ends.split(":"))
    except ValueError:
        start = end = math.nan
    if not (key.strip() and math.isfinite(start) and math.isfinite(end) and start != end):
        raise click.BadParameter("write a name and two different numbers, such as r=0.1:2.")
    return key.strip(), start, end


def target_figure(_: click.Context, __: click.Parameter, text: str) -> dict[str, float]:
    """A figure of the summary and its value, from FIGURE=VALUE."""
    figure, _equals, value = text.partition("=")
    try:
        return {figure.strip(): float(value)}
    except ValueError:
        raise click.BadParameter("write a figure of the summary and a number, such as total=500.") from None


def swept(_: click.Context, __: click.Parameter, texts: tuple[str, ...]) -> dict[str, list[float]]:
    """The values of each key, from texts such as KEY=1,2,4 or KEY=FROM:TO:COUNT."""
    found: dict[str, list[float]] = {}
    for text in texts:
        key, _equals, values = (part.strip() for part in text.partition("="))
        if key in found:
            raise click.BadParameter(f"{key} is given twice. Give all its values at once.")
        try:
            found[key] = _spread(values) if ":" in values else [float(one) for one in values.strip("[]").split(",")]
        except (ValueError, ArithmeticError):
            raise click.BadParameter(
                "write a list such as D=1,2,4, or a range such as D=1:10:19, with a count from 2 to 100000. "
                "A positive range may end in :log."
            ) from None
    return found


def budgeted(context: click.Context, option: click.Parameter, text: str | None) -> dict[str, list[float]]:
    """The same for one text, whose KEY= may be left out."""
    return swept(context, option, (text if "=" in text else f"={text}",) if text else ())


def _spread(text: str) -> list[float]:
    """The values of FROM:TO:COUNT, which are evenly spaced, or in equal ratios if it ends in :log."""
    forth, back = (math.log, math.exp) if text.endswith(":log") else (float, float)
    low, high, *counts = text.removesuffix(":log").split(":")
    (count,) = map(int, counts or ["11"])
    if not 2 <= count <= 100_000:
        raise ValueError(count)
    start, end = forth(float(low)), forth(float(high))
    # Without the rounding, a tenth of 3 would be listed as 0.30000000000000004.
    return [float(f"{back((start * (count - 1 - i) + end * i) / (count - 1)):.13g}") for i in range(count)]
