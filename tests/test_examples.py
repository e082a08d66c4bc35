"""Every example runs without a warning, and does what its comments say."""

import numpy as np
import pytest

import popfem
from popfem.examples import EXAMPLES


def mirror_images(summary):
    return summary["habitats"]["west"]["total"] / summary["habitats"]["east"]["total"]


CLAIMS = {
    "invasion": lambda s: (
        s["area"] == pytest.approx(600 - 9 * np.pi, rel=1e-7)
        and s["balance"]["edges"]["forest"] == pytest.approx(50)
        and s["probes"][0] > 10 * s["probes"][1] > 0
    ),
    "habitats-alike": lambda s: mirror_images(s) == pytest.approx(1, abs=1e-3),
    "habitats-slow": lambda s: mirror_images(s) > 1,  # the wind washes out a population that diffuses slowly
    "habitats-windy": lambda s: mirror_images(s) > 1,
    "disc": lambda s: s["growth_rate"] == pytest.approx(20 - 5.783186, abs=1e-5),
    "sector": lambda s: s["error_l2"] < 1e-3 * s["max"],
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_example(folder, name):
    summary = popfem.run(popfem.new(name, folder)).summary
    assert CLAIMS[name](summary), summary
    assert summary["warnings"] == []
