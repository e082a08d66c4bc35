"""The quick part of the error study: every figure with a known answer lies within three times its estimate."""

import pytest
from study.catalogue import problems_of
from study.trial import SETTINGS, attempt

QUICK = "cull-zone fick-road epidemic grazers birth-pulse hunt marked-fish stock dying-larvae least-cull runaway"
PROBLEMS = {one.name.removesuffix("-0"): one for group in problems_of("tuning").values() for one in group}


@pytest.mark.parallel(name="cull-zone")
@pytest.mark.parallel(name="epidemic")
@pytest.mark.parallel(name="marked-fish")
@pytest.mark.parametrize("name", QUICK.split())
def test_no_figure_is_wrong_in_silence(name):
    truth = PROBLEMS[name].truth()
    default, coarse = (attempt("", PROBLEMS[name], truth, settings) for settings in SETTINGS)
    assert [*default.faults(), *coarse.faults()] == []
    assert all(figure.estimate is not None for figure in default.figures)
    assert max(figure.error for figure in default.figures) < 3e-3
