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
    "steep-mortality": lambda s: s["growth_rate"] == pytest.approx(2.7857693965) and s["error_l2_spacetime"] < 1e-2,
    "unbounded-mortality": lambda s: s["total"] == pytest.approx(1, abs=1e-4),
    "medfly": lambda s: s["growth_rate"] == pytest.approx(0.41905662, abs=5e-9),
    "crowded": lambda s: s["total"] == pytest.approx(s["growth_rate"] / 2e-4, rel=1e-5),
    "life-table": lambda s: s["total"] - s["balance"]["change"] == pytest.approx(396) and s["open_class"] > 0,
    "fisher": lambda s: s["probes"][0] < 25 < 45 < s["probes"][1] and abs(s["balance"]["net"]) < 1e-6 * s["total"],
    "plasma": lambda s: s["layer"] == "mapped" and s["balance"]["edges"]["rim"] == pytest.approx(-np.pi / 2, rel=2e-3),
    "traps": lambda s: s["balance"]["edges"]["forest"] == pytest.approx(50),
    "reserve": lambda s: s["persists"] and s["probes"][0] > 2 * s["probes"][1] > 0,
    "fishery": lambda s: s["stable"] and s["totals"]["spawners"] == pytest.approx(2e5 * (s["net_reproduction"] - 1)),
    "cannibal": lambda s: not popfem.run(EXAMPLES["cannibal"], {"time": None}).summary["stable"] and s["persists"],
    "sexes": lambda s: (
        s["species"]["men"]["balance"]["births"] / s["species"]["women"]["balance"]["births"]
        == pytest.approx(512 / 488)
    ),
    "predators": lambda s: s["species"]["prey"]["min"] < 0.1 and s["species"]["prey"]["probes"][1] > 0.99,
    "spots": lambda s: s["species"]["activator"]["max"] > 3 * s["species"]["activator"]["min"] > 0,
    "rabies": lambda s: s["species"]["healthy"]["probes"][0] < 2 / 3 and s["species"]["healthy"]["probes"][1] > 0.45,
    "sterile-insects": lambda s: s["species"]["wild"]["probes"][0] < 0.05 * s["species"]["wild"]["probes"][1],
    "woodland": lambda s: s["habitats"]["wood"]["total"] > 0.75 * s["total"] and s["area"] == pytest.approx(46.88),
    "restoration": lambda s: s["total"] == pytest.approx(popfem.run(EXAMPLES["woodland"]).summary["total"], rel=0.05),
    "road": lambda s: s["barriers"]["highway"]["killed"] > 0 and s["habitats"]["forest"]["total"] > 0.8 * s["total"],
    "campaign": lambda s: s["species"]["immune"]["balance"]["events"] > 0.2 * s["total"],
    "yield": lambda s: s["zones"]["reserve"]["area"] == pytest.approx(15) and s["removals"]["catch"] > 0,
    "hitchhiker": lambda s: s["probes"][0] > 1 and s["balance"]["jumps"] == pytest.approx(0, abs=1e-6),
    "annual": lambda s: 0.9 < s["front_speed"] / 4.06 < 1 and s["establishment"][0] > 2 * s["establishment"][1],
    "sector": lambda s: s["error_l2"] < 1e-3 * s["max"],
}


#: Some take too long at their own accuracy, so their claims are tested on one coarse solve.
COARSE = {"output.error": False, "method.degree": 2, "time.tolerance": 1e-3}
SHORTER = {"predators": COARSE | {"mesh.cells": 200}, "spots": COARSE | {"mesh.size": 1.5}}
SHORTER |= {"hitchhiker": COARSE | {"mesh.size": 1.5}}
SHORTER |= {"rabies": COARSE | {"mesh.size": 4}, "sterile-insects": COARSE | {"mesh.size": 40}}
SHORTER |= {"reserve": {"output.error": False, "age.cells": 10}, "cannibal": {"output.error": False, "age.cells": 24}}


@pytest.mark.parallel(name="invasion")
@pytest.mark.parallel(name="life-table")
@pytest.mark.parametrize("name", EXAMPLES)
def test_example(folder, name):
    summary = popfem.run(popfem.new(name, folder), SHORTER.get(name, {})).summary
    assert summary.get("total_error", 0) <= 1e-3
    assert CLAIMS[name](summary), summary
    # Its cells are the coarsest of a study of convergence, and its deaths lie in the last of them.
    assert [one[:16] for one in summary["warnings"]] == (["The entry deaths"] if name == "steep-mortality" else [])
