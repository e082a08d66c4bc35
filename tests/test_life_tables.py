"""Life tables as people keep them."""

import io

import numpy as np
import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import popfem
from popfem.cases.numerals import read_numbers
from support import aged, warned, write

CLEAN = "age,rate\n0,0.25\n1-4,0.05\n5-9,0.125\n10+,0.5\n"
SURVIVAL = np.exp(-np.cumsum([0, 0.25, 0.2, 0.625]))
LIFE_EXPECTANCY = (-np.diff(np.r_[SURVIVAL, 0]) / [0.25, 0.05, 0.125, 0.5]).sum()


def with_table(folder, contents, key="rates.mortality", settings=None, **keys):
    table = {"file": write(folder / "table.csv", contents), "age": "age", "value": "rate", **keys}
    return popfem.load(aged(10, 10, {"mortality": 0.1}, 1, 2), {"age.open": True, key: table, **(settings or {})})


def workbook(*rows):
    book, contents = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["About this file"])
    sheet = book.create_sheet("Rates")
    for row in rows:
        sheet.append(row)
    book.save(contents)
    return contents.getvalue()


SPELLINGS = {
    "clean": CLEAN,
    "utf-16": CLEAN.replace(",", "\t").replace("-", "–").replace("\n", "\r\n").encode("utf-16"),
    "portuguese": "Tábua de vida, 2020;\n;\nAge;RATE\n0;0,25\n1 a 4;0,05\n5 a 9;0,125\n10+;0,5\n;\n".encode("cp1252"),
    "aligned": "Title, with a comma\n\n Year  Age   Rate\n 2020  0     0.25\n"
    " 2020  1     0.05\n 2020  5     .125\n 2020  10+   5e-1",
    "unsorted": "rate , age\n0.5,10 and over\n0.05,1 to 4\n\n25%,<1\n0.125,5-9 years\nSource: made up\n",
    "shared-ends": 'age,rate\n0-1,"0,25"\n1-5,"0,05"\n5-10,"0,125"\n10-15,"0,5"\n',
    "xlsx": workbook(["Rates"], [], ["Age", "Rate"], [0, 0.25], ["1-4", 0.05], ["5-9", 0.125], ["10+", 0.5]),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_one_table_however_it_was_saved(folder, spelling):
    assert popfem.check(with_table(folder, SPELLINGS[spelling]))["life_expectancy"] == pytest.approx(
        LIFE_EXPECTANCY, rel=1e-12
    )


def test_an_lx_column_is_told_from_its_capital_namesake(folder):
    rows = "".join(
        f"{age},{1e5 * alive},1\n"
        for age, alive in zip((0, 1, 5, 10, 12), [*SURVIVAL, SURVIVAL[-1] / np.e], strict=True)
    )
    case = with_table(folder, "age,lx,Lx\n" + rows, value="lx", kind="survival")
    assert popfem.check(case)["life_expectancy"] == pytest.approx(LIFE_EXPECTANCY, rel=1e-12)


def test_survival_that_reaches_zero_does_so_linearly(folder):
    case = with_table(
        folder, "age,rate\n0,80\n2,40\n6,0\n8,0", kind="survival", settings={"initial.u": "a < 1", "time.end": 4}
    )
    summary = popfem.run(case).summary
    assert summary["life_expectancy"] == pytest.approx(1 / np.log(2) + 0.5 * 4 / 2, rel=1e-10)
    ages = np.linspace(0, 1, 2001)
    assert summary["total"] == pytest.approx(np.trapezoid(0.5 * (2 - ages) / 4 * 2 ** (ages / 2), ages), rel=1e-5)


def test_death_rates_may_be_missing_where_nobody_is_left(folder):
    case = with_table(folder, "age rate\n0 2\n3 4\n6 .\n9+ .")
    assert popfem.check(case)["life_expectancy"] == pytest.approx((1 - np.exp(-6)) / 2 + np.exp(-6) / 4, rel=1e-12)


def test_counts_fill_their_groups_and_the_open_class(folder):
    counts = "age,rate\n0,3\n1-5,10\n6-7,8\n8+,6"
    case = with_table(folder, counts, "initial.u", {"age.max": 9, "age.cells": 9}, scale=1000)
    profile = popfem.run(case).tables["profiles"]["t=0"]
    assert profile[1::2] == pytest.approx([3000, *[2000] * 5, 4000, 4000, 3000])
    assert popfem.check(case)["initial_total"] == pytest.approx(27000)
    assert warned(popfem.check(case, {"age.open": False}), "3000 individuals older than age.max")


def test_fertility_is_zero_outside_its_groups(folder):
    summary = popfem.check(with_table(folder, "age,rate\n2-3,0.5\n4-6,0.2", "rates.fertility"))
    assert summary["net_reproduction"] == pytest.approx(-np.diff(np.exp([-0.2, -0.4, -0.7])) @ [5, 2], rel=1e-12)


@pytest.mark.parametrize(
    ("contents", "keys"),
    [
        ("name,age,1990-2000,2000-2003,2003-2010\nA,0+,9,0.1,0.3\nB,0+,9,9,9", {"time": "columns", "value": None}),
        ("name,year,age,rate\nA,2003-2009,0+,0.3\nB,2003-2009,0+,9\nA,2000-2002,0+,0.1", {"time": "year"}),
    ],
    ids=["columns", "rows"],
)
def test_periods(folder, contents, keys):
    case = with_table(folder, contents, settings={"time": {"start": 2001, "end": 2005.5}}, where={"name": "a"}, **keys)
    summary = popfem.run(case, {"method.degree": 4}).summary
    assert (summary["total"], summary["life_expectancy"]) == pytest.approx((10 * np.exp(-0.2 - 0.75), 10), rel=1e-9)
    assert summary["warnings"] == []
    assert warned(popfem.check(case, {"time.end": 2020}), "nearest period")
    cut = popfem.run(case, {"age.cells": 7}).summary
    assert warned(popfem.check(case, {"age.cells": 7}), "at time 2003")
    assert cut["total"] == pytest.approx(summary["total"], rel=3e-3)


def test_groups_that_cut_cells_are_averaged_with_a_warning(folder):
    case = with_table(folder, CLEAN)
    cut = popfem.run(case, {"age.cells": 23}).summary
    assert warned(popfem.check(case, {"age.cells": 23}), "age.cells = 30")
    assert cut["total"] == pytest.approx(popfem.run(case).summary["total"], rel=1e-3)
    assert cut["life_expectancy"] == pytest.approx(LIFE_EXPECTANCY, rel=1e-12)
    assert popfem.check(case, {"age.cells": None, "age.max": 12})["cells"] == 108


@pytest.mark.parametrize(
    ("contents", "keys", "words"),
    [
        (CLEAN.replace("0.05", "-0.05"), {}, "line 3: .*-0.05 .* negative"),
        (CLEAN.replace("0.05", ""), {}, "line 3: .* missing"),
        (CLEAN.replace("0.05", "high"), {}, "line 3: .*'high' is not a number"),
        (CLEAN.replace("0.05", "0,05"), {}, "line 3: 3 cells"),
        (CLEAN.replace("5-9", "6-9"), {}, "line 4: .* gap from 5 to 6"),
        (CLEAN.replace("5-9", "3-9"), {}, "line 4: .*'1-4' and '3-9' overlap"),
        (CLEAN.replace("0,0.25\n", ""), {}, "gap from 0 to 1"),
        (CLEAN.replace("1-4", "04-Jan"), {}, "line 3: '04-Jan' looks like a date"),
        (CLEAN + "Total,1", {}, "line 6: 'Total' .* exclude"),
        (CLEAN, {"kind": "survival"}, "line 4: survival rises from 0.05 to 0.125 at age 5"),
        (CLEAN, {"value": "rat"}, "no column 'rat'. Did you mean 'rate'"),
        (CLEAN, {"where": {"age": 77}}, "no row has age = 77"),
        ("sex,age,rate\nf,0,1\nm,0,2", {}, "line 3: .* also on line 2.*'sex'"),
        ("age;rate\n0;1,234", {}, "line 2: .*'1,234' could have decimals or thousands"),
        ("year,age,rate\n1990,0,1", {"time": "year"}, "time.start"),
        ("", {}, "empty"),
        (b"PK\x03\x04broken", {}, "workbook"),
    ],
)
def test_a_fault_is_named_with_its_place(folder, contents, keys, words):
    with pytest.raises(popfem.InputError, match=f"rates.mortality: table.csv.*{words}"):
        with_table(folder, contents, **keys)


@given(
    st.lists(st.integers(0, 10**10), min_size=1, max_size=4),
    st.integers(0, 4),
    st.sampled_from([(",", "."), (".", ","), (" ", ","), ("", ","), ("", "."), ("’", ".")]),
)
def test_numbers_are_read_rightly_or_refused(digits, places, marks):
    values = [n / 10**places for n in digits]
    texts = [f"{value:,.{places}f}".translate(str.maketrans(dict(zip(",.", marks, strict=True)))) for value in values]
    assert read_numbers(texts, texts, marks[1], ";", lambda _, message: ValueError(message)) == values
    try:
        assert read_numbers(texts, texts, None, ";", lambda _, message: ValueError(message)) == values
    except ValueError as error:
        assert "decimals or thousands" in str(error)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.tuples(st.integers(1, 9), st.floats(0, 900)), min_size=2, max_size=6),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", "."), ("   ", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from(["-", "–", " - "]),
    st.randoms(),
)
def test_any_table_is_read_rightly_however_it_was_saved(tmp_path, groups, marks, encoding, ending, dash, random):
    (delimiter, decimal), edges = marks, np.cumsum([0, *(width for width, _ in groups)])
    rows = [
        f"{low}{dash}{high}{delimiter}{rate:.5f}".replace(".", decimal)
        for low, high, (_, rate) in zip(edges, edges[1:], groups, strict=False)
    ]
    random.shuffle(rows)
    (tmp_path / "t.csv").write_bytes(ending.join(["Décès", f" AGE{delimiter}Death_Rate", *rows]).encode(encoding))
    case = popfem.load(aged(60, 60, {"mortality": {"file": tmp_path / "t.csv", "value": "death rate"}}, 1, 1))
    read = case.schedules["rates.mortality"](edges[:-1] + 0.5, 0)
    assert read == pytest.approx([rate for _, rate in groups], abs=6e-6)


@pytest.mark.parametrize(
    ("heading", "values", "words"),
    [
        ("l(x)", [1, 0.9, 0.7, 0.3], "survival"),
        ("qx", [0.1, 0.2, 0.6, 1], "chances"),
        ("deaths", [20, 1, 2, 30], "per thousand"),
    ],
)
def test_a_column_that_may_not_hold_death_rates_is_a_warning(folder, heading, values, words):
    rows = "".join(f"{age},{value}\n" for age, value in zip([0, 10, 50, "80 plus"], values, strict=True))
    table = {"file": write(folder / "t.csv", f"age,{heading}\n{rows}"), "value": heading}
    assert warned(popfem.check(aged(100, 10, {"mortality": table}, 1, 10)), words)
    assert popfem.check(aged(100, 10, {"mortality": table | {"kind": "rate", "scale": 0.01}}, 1, 10))["warnings"] == []


def test_fertility_that_looks_like_births_per_thousand_is_a_warning(folder):
    table = {"file": write(folder / "t.csv", "age,rate\n15-24,40\n25-34,110\n35-44,20\n45-49,1"), "value": "rate"}
    case = aged(100, 20, {"mortality": 0.01, "fertility": table}, 1, 10)
    assert warned(popfem.check(case), "per thousand")
    assert not warned(popfem.check(case, {"rates.fertility.scale": 1}), "per thousand")


def test_survivors_taken_for_death_rates_are_named_when_nobody_lives_to_breed(folder):
    table = {"file": write(folder / "t.csv", "age,lx\n0,1000\n5,900\n10,700"), "value": "lx"}
    with pytest.raises(popfem.InputError, match=r'nobody survives to a fertile age.*kind = "survival"'):
        popfem.run(aged(15, 15, {"mortality": table, "fertility": "a > 15"}, 1, 1), {"time": None})


def test_doubts_about_the_open_class(folder):
    def check(**rates):
        return popfem.check(aged(10, 10, rates, 1, 1), {"age.open": True})

    assert warned(check(mortality="where(a > 10, 0.5, 0.1)"), "jumps from 0.1 to 0.5 just past age.max")
    assert check(mortality="where(a >= 10, 0.5, 0.1)")["warnings"] == []
    assert warned(check(mortality=0.1, fertility="0.05 * (2 < a < 5)"), "the total falls at -0.1")
    table = {"file": write(folder / "t.csv", "age,n\n0-4,100\n5-9,50\n10+,20"), "value": "n", "kind": "count"}
    assert check(mortality=0.1, source=table)["warnings"] == []
    assert warned(popfem.check(aged(10, 10, {"source": table}, 1, 1)), "migrants older than age.max")
