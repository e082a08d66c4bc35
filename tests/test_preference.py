"""Preference and ecological diffusion, under which the density jumps at a border."""

import numpy as np
import pytest

import popfem
from popfem.problems.lowering import lower
from popfem.runtime.errors import InputError
from support import dispersal, interval, with_samples

POINTS = np.array([0.3, 0.999, 1.001, 2.5])


def border(form="fick", cells=24, **tables):
    """A patch on x < 1, and u = 6 at its end."""
    rates = {"diffusion": 2, "mortality": 1.5, "diffusion_form": form}
    patch = {"where": "x < 1", "diffusion": "D", "preference": "w"}
    tables = {"parameters": {"D": 0.5, "w": 3}, "habitat": {"patch": patch}, "boundary": {"left": {"u": 6}}} | tables
    return dispersal(interval(3, cells), rates, **tables)


def matched(x, jump):
    """Its steady density, which is ``jump`` times larger just inside the border, where the flux is continuous."""
    inside, outside = np.sqrt(1.5 / 0.5), np.sqrt(1.5 / 2)
    slope = 2 * outside * np.tanh(2 * outside) / (0.5 * inside)

    def shape(x):
        within = jump * np.cosh(inside * (1 - x)) + slope * np.sinh(inside * (1 - x))
        return np.where(x < 1, within, np.cosh(outside * (3 - x)) / np.cosh(2 * outside))

    return 6 * shape(x) / shape(0.0)


@pytest.mark.parallel(form="ecological")
@pytest.mark.parametrize(("form", "jump"), [("fick", 3), ("ecological", 12)])
def test_the_density_jumps_by_the_matching_condition(folder, form, jump):
    x = np.linspace(0.001, 2.999, 500)
    results = [popfem.run(border(form, cells)) for cells in (12, 24, 48)]
    errors = np.array([np.sqrt(np.mean((one.at(x) - matched(x, jump)) ** 2)) for one in results])
    assert np.log2(errors[:-1] / errors[1:]) == pytest.approx([3, 3], abs=0.15) and errors[-1] < 3e-5
    saved = popfem.open_result(results[-1].save(folder / "out", plots=False))
    assert saved.at(POINTS) == pytest.approx(matched(POINTS, jump), rel=1e-4)
    assert abs(saved.summary["balance"]["net"]) < 1e-9


def test_individuals_gather_in_proportion_to_preference_over_diffusion():
    case = border("ecological", time={"end": 200}, initial={"u": 5}, boundary={})
    result = popfem.run(case, {"rates.mortality": 0})
    assert result.summary["total"] == pytest.approx(15, rel=1e-9)
    assert result.at(POINTS) == pytest.approx(15 / 14 * np.array([12, 12, 1, 1]), rel=1e-5)


@pytest.mark.parametrize("time", [None, {"end": 0.6, "step": 0.1}])
def test_both_are_fitted(folder, time):
    case = border("ecological", time=time, initial={"u": 5})
    columns = {"x": POINTS, "value": popfem.run(case).at(POINTS)} | ({"t": [0.6] * 4} if time else {})
    case = with_samples(folder, case | {"parameters": {}}, columns, {"D": [0.1, 8], "w": [0.2, 9]})
    fitted = popfem.fit(case).summary["fit"]
    assert [fitted[name]["value"] for name in "Dw"] == pytest.approx([0.5, 3], rel=1e-5)


def test_the_derivatives_of_a_fit_follow_the_weight(folder):
    case = border("ecological", time={"end": 0.6, "step": 0.1}, initial={"u": 5})
    columns = {"x": POINTS, "t": [0.6] * 4, "value": [1.0] * 4}
    case = popfem.load(with_samples(folder, case, columns, {"D": [0.1, 8], "w": [0.2, 9]}))
    with (model := lower(case)).predictor(["D", "w"], model.resolution, True) as predict:
        scales = {"D": 1.0, "w": 1.0}
        slopes = predict(case.parameters, scales)[1:]
        for name, slope in zip("Dw", slopes, strict=True):
            low, high = (predict(case.parameters | {name: case.parameters[name] + h}, scales)[0] for h in (-1e-4, 1e-4))
            assert slope == pytest.approx((high - low) / 2e-4, rel=1e-5)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"w": 0}, "habitat.patch.preference: is 0, and must be positive"),
        ({"D": 0}, "habitat.patch.diffusion: cannot be 0 under ecological diffusion"),
        ({"rates.preference": "1 + u"}, "rates.preference: cannot depend on u"),
        ({"rates.diffusion": "1 + u"}, "cannot both jump, at a border or between pixels, and depend on"),
    ],
)
def test_mistakes_are_named(settings, words):
    with pytest.raises(InputError, match=words):
        popfem.run(
            border("ecological"), {key if "." in key else f"parameters.{key}": one for key, one in settings.items()}
        )
