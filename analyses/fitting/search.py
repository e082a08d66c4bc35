"""The search for the most likely parameters: bounded least squares on the residuals, from one start or several.

From near its end, it can go by an adjoint instead, as BFGS in factored form.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from popfem.analyses.fitting.inference import uncertainty
from popfem.analyses.fitting.misfit import Evaluation, Misfit
from popfem.analyses.fitting.noise import Gaussian, Loss, Roots
from popfem.runtime.errors import PopfemError, counted

_MOST_SOLVES = 100
_RESTARTS = 3  # further searches after one that ends badly, from the best of twice as many points
_SETTLED = 1e-7  # of the deviance per sample: a gain that moves no estimate by a thousandth of its standard error
_ROUGHLY = 0.05  # the same, for a search that only has to give the next one its start
_LOST = 1e-4  # the same: a step that promised this little and failed was lost in the errors of the time steps
_SHORTEST_STEP = 1e-7  # in the search's coordinates
#: Shares of a typical sample. Where something was found, a mean below the first may be only a ripple of the mesh, and
#: one below the second leaves the likelihood to rounding.
_RIPPLE, _NOTHING = 1e-3, 1e-7
_UNEXPLAINED = 0.9  # of the samples' size, or of the deviance about a constant density
_WILD = 100  # times Poisson's variance, or times its mean: more than clumping gives a count
_STRAYS = 0.05  # of the samples that found something: so many may be strays, far beyond a sound fit's reach
_SAME_POINT = 0.01  # in the search's coordinates: searches that end nearer than this have found one optimum


@dataclass(frozen=True)
class Search:
    """The best point, the other optima from best to worst, and why the search has failed, if it has."""

    best: Evaluation
    others: list[Evaluation]
    starts: int
    failure: str


def minimise(misfit: Misfit, start: np.ndarray) -> Search:
    """Search from these values; and from other points within the bounds, if that ends badly or the case asks."""
    found: list[tuple[Evaluation, bool]] = []
    failures: list[PopfemError] = []

    def search_from(origin: np.ndarray) -> None:
        try:
            if misfit.noise.stranded(misfit(origin).expected, _RIPPLE).any():
                origin = descend(misfit, origin, _per_sample(_ROUGHLY), loss=Roots(misfit.samples.values))[0].point
            found.append(descend(misfit, origin, _per_sample(_SETTLED)))
        except PopfemError as error:
            failures.append(error)

    search_from(misfit.point(np.clip(start, misfit.lows, misfit.highs)))
    if misfit.fit.starts:
        origins = _spread(misfit, misfit.fit.starts - 1)
    elif not found or _is_doubtful(misfit, *found[0]):
        origins = sorted(_spread(misfit, 2 * _RESTARTS + 1), key=lambda point: _promise(misfit, point))[:_RESTARTS]
    else:
        origins = []
    for origin in origins:
        search_from(origin)
    if not found:
        raise failures[0]
    # A later start has to do better by more than rounding, so that the user's own decides between equals.
    least = min(one.deviance for one, _ in found)
    best, converged = next(pair for pair in found if pair[0].deviance <= least * (1 + _SETTLED))
    optima = [best]
    for other, settled in sorted(found, key=lambda pair: pair[0].deviance):
        if not _failure(misfit, other, settled) and all(_are_apart(misfit, other, known) for known in optima):
            optima.append(other)
    return Search(best, optima[1:], 1 + len(origins), _failure(misfit, best, converged))


def _per_sample(share: float) -> Callable[[Evaluation], float]:
    return lambda here: share * here.deviance / len(here.expected)


def descend(
    misfit: Misfit,
    origin: np.ndarray,
    negligible: Callable[[Evaluation], float],
    free: np.ndarray | slice = slice(None),
    loss: Loss | None = None,
    near: Evaluation | None = None,
) -> tuple[Evaluation, bool]:
    """The nearest minimum over the ``free`` coordinates, and whether the search converged.

    It stops when the linearised model promises a gain in deviance that is ``negligible``. Given an evaluation ``near``
    the origin, it goes by the adjoint under the noise's own loss. The result is then one of ``_updated``.
    """

    def evaluate(point: np.ndarray, known: Evaluation | None) -> Evaluation:
        return _updated(misfit, known, point) if near and known else misfit(point, loss)

    best = last = evaluate(origin, near)

    def at(offset: np.ndarray) -> Evaluation:
        nonlocal last
        point = origin.copy()
        point[free] += offset
        last = last if np.array_equal(point, last.point) else evaluate(point, best)
        return last

    def promised(here: Evaluation) -> float:
        step = bounded_step(misfit, here, free)
        gain = float(here.deviance - np.sum((here.residuals + here.jacobian @ step) ** 2))
        return gain if np.abs(step).max() >= _SHORTEST_STEP else 0.0

    def residuals(offset: np.ndarray) -> np.ndarray:
        nonlocal best
        try:
            here = at(offset)
        except PopfemError:  # the model has no solution there; the trust region shrinks
            return np.full(len(best.residuals), np.nan)
        missed, best = here.deviance > best.deviance, min(here, best, key=lambda one: one.deviance)
        if promised(best) <= max(negligible(best), _per_sample(_LOST)(best) * missed):
            raise StopIteration
        return here.residuals

    if promised(best) <= negligible(best):
        return best, True
    try:
        outcome = optimize.least_squares(
            residuals,
            np.zeros_like(origin[free]),
            lambda offset: at(offset).jacobian[:, free],
            bounds=(np.minimum(misfit.low - origin, 0)[free], np.maximum(misfit.high - origin, 0)[free]),
            method="dogbox",
            x_scale=1.5,
            ftol=1e-9,
            xtol=_SHORTEST_STEP,
            gtol=1e-15,
            max_nfev=_MOST_SOLVES,
        )
    except StopIteration:
        return best, True
    return best, outcome.status != 0


def _updated(misfit: Misfit, known: Evaluation, point: np.ndarray) -> Evaluation:
    """The misfit at a point, with a Jacobian J that is made from a known one and the adjoint's gradient.

    JᵀJ gets the update of BFGS, and then J the least change that makes Jᵀr the gradient. ``slopes`` do not hold.
    """
    if not (step := point - known.point).any():
        return known
    here, gradient = misfit.by_adjoint(point)
    jacobian, turn, image = known.jacobian, gradient - known.gradient, known.jacobian @ step
    if turn @ step > 0 and image.any():
        unit = image / np.linalg.norm(image)
        jacobian = jacobian + np.outer(unit, turn / np.sqrt(turn @ step) - unit @ jacobian)
    lacking = (gradient - here.residuals @ jacobian) / (here.deviance or 1)
    return replace(here, jacobian=jacobian + np.outer(here.residuals, lacking))


def bounded_step(misfit: Misfit, here: Evaluation, free: np.ndarray | slice = slice(None)) -> np.ndarray:
    """The step in the free coordinates, within the bounds, that the linearised model calls best."""
    step, jacobian = np.zeros(len(here.point)), here.jacobian[:, free]
    if not jacobian.any():
        return step
    down, up = (misfit.low - here.point)[free], (misfit.high - here.point)[free]
    best = -np.linalg.lstsq(jacobian, here.residuals, rcond=1e-7)[0]
    if np.any((best < down) | (best > up)):
        size = np.linalg.norm(here.residuals)  # the solver's tolerance is absolute
        best = optimize.lsq_linear(jacobian / size, -here.residuals / size, (down, up), method="bvls").x
    step[free] = best
    return step


def _spread(misfit: Misfit, count: int) -> list[np.ndarray]:
    """Points that cover each parameter's range evenly: a Latin hypercube, the same in every run."""
    random = np.random.default_rng(0)
    shares = np.transpose([(random.permutation(count) + 0.5) / max(count, 1) for _ in misfit.names])
    return list(misfit.low + shares * (misfit.high - misfit.low))


def _promise(misfit: Misfit, point: np.ndarray) -> float:
    """Lower for a better start. One at which the parameters change nothing, or the solve fails, comes last."""
    try:
        here = misfit(point, None if misfit.fit.noise == "gaussian" else Roots(misfit.samples.values))
    except PopfemError:
        return np.inf
    return here.deviance if here.jacobian.any() else np.inf


def _failure(misfit: Misfit, end: Evaluation, converged: bool) -> str:
    """Why the end of a search is no estimate; empty if it is one."""
    samples, noise = misfit.samples, misfit.noise
    if len(lines := samples.lines[noise.stranded(end.expected, _NOTHING)]):
        return (
            f"The search found no fit that allows for {counted(len(lines), 'sample')}, the first on line {lines[0]} of "
            f"{samples.sheet.path.name}: something was found where the model expects next to nothing. The estimates "
            "and intervals do not hold. Check those rows, the units and the bounds."
        )
    if type(noise) is Gaussian and misfit.relative_deviation(end) >= _UNEXPLAINED:
        return "The best fit explains almost nothing of the samples. Check their units and places, and the bounds."
    return "" if converged else f"The search had not converged after {_MOST_SOLVES} solves. Start nearer the answer."


def _is_doubtful(misfit: Misfit, end: Evaluation, converged: bool) -> bool:
    """Whether a search failed, or ended on a bound, on a plateau, far from samples or no better than a constant."""
    if _failure(misfit, end, converged) or misfit.on_bounds(end.point).any():
        return True
    known, exposure, noise = uncertainty(misfit, end), misfit.samples.exposure, misfit.noise
    if np.any(known.half_widths > misfit.high - misfit.low) or (known.overdispersion or 0) > _WILD:
        return True
    far = noise.stranded(end.expected, _RIPPLE) & (end.expected < noise.observed / _WILD)
    if far.sum() > _STRAYS * np.count_nonzero(noise.observed):
        return True
    flat = noise.compare(noise.mean(exposure * noise.observed.sum() / exposure.sum())[0])
    return bool(end.deviance > _UNEXPLAINED * (flat.residuals @ flat.residuals + flat.surplus))


def _are_apart(misfit: Misfit, worse: Evaluation, better: Evaluation) -> bool:
    """Whether a ridge lies between two ends, so that they are not two points of one flat valley."""
    if np.abs(worse.point - better.point).max() < _SAME_POINT:
        return False
    across = np.arange(len(worse.point)) != np.abs(worse.point - better.point).argmax()
    for share in (0.5, 0.1):  # a shallow optimum has its ridge close by
        try:
            origin = worse.point + share * (better.point - worse.point)
            between = descend(misfit, origin, _per_sample(_SETTLED), across)[0]
        except PopfemError:
            return True
        if between.deviance > worse.deviance + _per_sample(_ROUGHLY)(worse) + _SETTLED:
            return True
    return False
