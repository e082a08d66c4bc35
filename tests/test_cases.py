import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st

import popfem
from popfem.cases.fields import walk
from popfem.cases.settings import parse_setting
from popfem.examples import EXAMPLES
from support import LETHAL, disc, dispersal, interval, rectangle, write

BASE = dispersal(rectangle(size=0.5), boundary={"left": {"u": 0}}, parameters={"speed": 1})


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"rates.growht": 1}, ["rates.growht", "'growth'"]),
        ({"boundry.left.u": 1}, ["boundry", "'boundary'"]),
        ({"model": "dispersion"}, ["model", "'dispersal'"]),
        ({"model": None}, ["model", "missing"]),
        ({"rates.diffusion": None}, ["rates.diffusion", "missing"]),
        ({"rates.diffusion": -1}, ["rates.diffusion", "negative"]),
        ({"rates.diffusion": "x - 1"}, ["rates.diffusion", "negative", "at ("]),
        ({"rates.diffusion": [[1, 3], [3, 1]]}, ["rates.diffusion", "one direction"]),
        ({"rates.diffusion": [1, 2]}, ["rates.diffusion", "tensor"]),
        ({"rates.capacity": 0}, ["rates.capacity", "positive"]),
        ({"rates.mortality": -2}, ["rates.mortality", "growth"]),
        ({"rates.growth": True}, ["rates.growth", "number"]),
        ({"rates.growth": float("nan")}, ["rates.growth", "finite"]),
        ({"rates.growth": "sped * x"}, ["rates.growth", "'speed'"]),
        ({"rates.growth": "t"}, ["rates.growth", "cannot depend on t"]),
        ({"rates.source": "log(x - 1)"}, ["rates.source", "finite", "at ("]),
        ({"rates.drift": [1]}, ["rates.drift", "[x, y]"]),
        ({"rates.drift_form": "advektive"}, ["rates.drift_form", "'advective'"]),
        ({"parameters.sped": 2}, ["parameters.sped", "'speed'"]),
        ({"parameters.x": 2}, ["parameters.x", "another"]),
        ({"boundary.left.influx": 1}, ["boundary.left", "either"]),
        ({"boundary.left.u": "u"}, ["boundary.left.u", "cannot depend on u"]),
        ({"boundary.right.loss": -1}, ["boundary.right.loss", "influx"]),
        ({"boundary.coast.u": 0}, ["boundary.coast", "right, bottom, top"]),
        ({"boundary.gate.where": "y == 3"}, ["boundary.gate", "no edge", "y from 0 to 1"]),
        ({"boundary.gate.where": "x"}, ["boundary.gate.where", "test"]),
        ({"boundary.gate.where": "x == 0"}, ["boundary.left", "cover"]),
        ({"habitat.wood.growth": 1}, ["habitat.wood", "where or polygon"]),
        ({"habitat.wood.polygon": [[0, 0], [1, 1], [1, 0], [0, 1]]}, ["habitat.wood.polygon", "crosses"]),
        ({"mesh.radius": 1}, ["mesh.radius", "rectangle"]),
        ({"mesh.x": [2, 0]}, ["mesh.x", "low below high"]),
        ({"mesh.size": 1e-9}, ["mesh.size", "coarser"]),
        ({"mesh.cells": [0, 3]}, ["mesh.cells.1", "greater"]),
        ({"mesh.holes": [{"centre": [9, 9], "radius": 1}]}, ["mesh.holes.1", "none"]),
        ({"mesh": {"file": "nowhere.msh"}}, ["mesh.file", "nowhere.msh"]),
        ({"mesh": interval(), "rates.growth": "y"}, ["rates.growth", "cannot depend on y"]),
        ({"method.degree": 2.5}, ["method.degree", "whole"]),
        ({"method.degree": 40}, ["method.degree", "12"]),
        ({"output.probes": [[1, 0.5], [3, 3]]}, ["output.probes", "(3, 3)", "outside"]),
        ({"point_source": [{"at": [1, 0.5]}]}, ["point_source.1.rate", "missing"]),
        ({"line_source": [{"points": [[1, 0], [1, 2]], "rate": 1}]}, ["line_source.1", "outside"]),
        ({"boundary": {}, "rates.mortality": 0}, ["no single steady state", "mortality"]),
        ({"rates.source.x": 1}, ["rates.source", "not a table"]),
    ],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else "",
)
def test_a_mistake_is_named_with_its_remedy(settings, words):
    with pytest.raises(popfem.InputError) as refusal:
        popfem.check(BASE, settings)
    assert all(word in str(refusal.value) for word in words), refusal.value


@pytest.mark.parametrize(
    ("text", "parsed"),
    [
        ("rates.growth=6", ("rates.growth", 6)),
        ("rates.growth = 1 + x", ("rates.growth", "1 + x")),
        ("boundary.a.where=x == 1", ("boundary.a.where", "x == 1")),
        ("mesh.cells=[4,2]", ("mesh.cells", [4, 2])),
        ("mesh.file=../a b.msh", ("mesh.file", "../a b.msh")),
        ("boundary={}", ("boundary", {})),
        ('habitat."a.b=c".growth=1e-3', ('habitat."a.b=c".growth', 1e-3)),
    ],
)
def test_settings_are_toml_or_bare_words(text, parsed):
    assert parse_setting(text) == parsed


@pytest.mark.parametrize("text", ["rates.growth", "=3", "rates.growth=", "mesh.cells=[4,"])
def test_a_malformed_setting_is_refused(text):
    with pytest.raises(popfem.InputError, match="--set"):
        parse_setting(text)


def test_settings_reach_into_lists_and_leave_the_original_alone():
    first = popfem.load(dispersal(rectangle(cells=4), point_source=[{"at": [1, 0.5], "rate": 1}]))
    second = popfem.load(first, {"point_source.1.rate": 7, "mesh.size": 0.5})
    assert (second.point_source[0].rate.tree, second.mesh.cells, second.mesh.size) == (7, None, 0.5)
    assert first.given["point_source"][0]["rate"] == 1


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_case_files_open_however_they_were_saved(folder, encoding):
    text = tomli_w.dumps(dispersal(disc(), title="Réunion", boundary=LETHAL))
    assert popfem.load(write(folder / "é.toml", text.replace("\n", "\r\n").encode(encoding))).title == "Réunion"


def test_broken_toml_names_the_file_and_line(folder):
    with pytest.raises(popfem.InputError, match=r"bad\.toml.*line 3"):
        popfem.load(write(folder / "bad.toml", 'model = "dispersal"\n[rates]\ngrowth = 1 + x\n'))


@pytest.mark.parallel
@pytest.mark.parametrize("mesh", [interval(), disc(), disc(cell="quadrilateral")], ids=["interval", "triangle", "quad"])
def test_check_counts_the_unknowns_that_run_has(mesh):
    case = dispersal(mesh, method={"degree": 3})
    assert popfem.check(case)["unknowns"] == popfem.run(case).summary["unknowns"]


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("mesh={shape='disc', radius=1e-300}", "Use other units"),
        ("mesh={file='~nobody-at-all/m.msh'}", "there is no file"),
        (f"mesh={{file='{'m' * 300}.msh'}}", "there is no file"),
    ],
    ids=["tiny", "home", "long"],
)
def test_extreme_values_are_refused_by_name(setting, words):
    with pytest.raises(popfem.InputError, match=f"mesh.*{words}"):
        popfem.load(EXAMPLES["disc"], dict([parse_setting(setting)]))


_KEYS = [
    "mesh",
    "rates",
    "time",
    "age",
    "habitat.a",
    "boundary.rim",
    "method",
    "output",
    "initial",
    "point_source",
    "parameters",
    "fit",
]
_PARTS = [
    "size",
    "cells",
    "x",
    "radius",
    "shape",
    "growth",
    "diffusion",
    "drift",
    "mortality",
    "end",
    "step",
    "max",
    "where",
    "u",
    "degree",
    "probes",
    "1",
    "at",
    "file",
]
_NUMBERS = st.floats(allow_nan=False, allow_infinity=False)
_VALUES = st.recursive(
    _NUMBERS.map(repr) | st.sampled_from(["0", "3", "-1", "nan", "true", "'x > 1'", "'disc'", "2020-01-01"]),
    lambda inner: (
        st.lists(inner, max_size=3).map(lambda items: f"[{', '.join(items)}]")
        | st.builds("{{{} = {}}}".format, st.sampled_from(_PARTS), inner)
    ),
    max_leaves=4,
)


@given(
    st.sampled_from(["disc", "crowded", "reserve"]),
    st.sampled_from(_KEYS),
    st.lists(st.sampled_from(_PARTS), max_size=2),
    _VALUES | st.text(max_size=6),
)
def test_any_setting_takes_hold_or_is_refused_clearly(example, table, parts, value):
    try:
        key, parsed = parse_setting(f"{'.'.join([table, *parts])}={value}")
        case = popfem.load(EXAMPLES[example], {key: parsed})
    except popfem.InputError as error:
        assert str(error).endswith((".", "?"))
    else:
        assert dict(walk(dict(case.given)))[key] == parsed


@given(_NUMBERS.filter(lambda number: abs(number) < 1e308), st.sampled_from(["{!r}", " {:.17e} ", "'{!r}'"]))
def test_a_number_that_is_set_arrives_exactly(number, form):
    case = popfem.load(EXAMPLES["disc"], dict([parse_setting(f"rates.growth={form.format(number)}")]))
    assert case.rates.growth({}) == number
