"""The functions of a life table: mx, qx, lx, Lx and broods, and how the last group is closed."""

import numpy as np
import pytest
from scipy.integrate import quad
from tabular import delimited, expectancy, read, saved, says

from popfem import InputError
from popfem.cases.schedules import LifeTable, read_schedule

AGES = np.array([0, 1, *range(5, 90, 5)])
LABELS = ["<1 year", "1-4 years", *(f"{age}-{age + 4} years" for age in AGES[2:-1]), "85+ years"]


def functions(level, ages=AGES):
    """A life table by quadrature, for Siler's law: infant, constant and senescent mortality."""

    def alive(age):
        return np.exp(-0.01 * -np.expm1(-4 * age) - 4e-4 * age - level * np.expm1(0.11 * age) / 0.11)

    lx = 1e5 * alive(ages)
    lived = 1e5 * np.array([quad(alive, *span)[0] for span in zip(ages, [*ages[1:], 140], strict=True)])
    dx, above = -np.diff([*lx, 0]), np.cumsum(lived[::-1])[::-1]
    return {"mx": dx / lived, "qx": dx / lx, "lx": lx, "dx": dx, "Lx": lived, "Tx": above, "ex": above / lx}


WOMEN, MEN = functions(7e-6), functions(1.2e-5)
KINDS = {"lx": "survival", "qx": "probability", "Lx": "person-years"}


def abridged(columns, labels=LABELS):
    return delimited(["age", *columns], *zip(labels, *columns.values(), strict=True))


@pytest.mark.parametrize("own", ["mx", "Lx", "Tx", "ex"])
@pytest.mark.parametrize("value", ["lx", "qx"])
@pytest.mark.parametrize("labels", [LABELS, AGES], ids=["ranges", "starts"])
def test_the_open_group_is_closed_from_the_tables_own_column(tmp_path, labels, value, own):
    table = abridged({value: WOMEN[value], own: WOMEN[own]}, labels)
    schedule = read(tmp_path, table, value=value, kind=KINDS[value])
    assert (schedule.ages[-1], schedule.values[0, -1]) == pytest.approx((85, 1 / WOMEN["ex"][-1]), rel=1e-9)
    assert expectancy(schedule) == pytest.approx(WOMEN["ex"][0], rel=2e-3)
    assert says(schedule, f"its own '{own}'", f"{expectancy(schedule):.4g}")


def test_life_expectancies_are_recognised_under_any_heading(tmp_path):
    table = abridged({"a": WOMEN["lx"], "b": MEN["ex"].round(2), "c": WOMEN["ex"].round(2), "d": WOMEN["qx"]})
    schedule = read(tmp_path, table, value="a", kind="survival")
    assert 1 / schedule.values[0, -1] == pytest.approx(WOMEN["ex"][-1].round(2))


@pytest.mark.parametrize("other", ["mx", "Lx", "Tx", "ex"])
def test_the_other_sexs_column_never_closes_a_table(tmp_path, other):
    schedule = read(tmp_path, abridged({"lx": WOMEN["lx"], other: MEN[other]}), value="lx", kind="survival")
    assert says(schedule, "extrapolated")


@pytest.mark.parametrize(("spans", "value"), [([["", "Males", "", "", "", "Females"]], "Females qx"), ([], "qx (2)")])
def test_tables_side_by_side(tmp_path, spans, value):
    blank = [""] * len(AGES)
    rows = zip(AGES, MEN["qx"], MEN["ex"], blank, AGES, WOMEN["qx"], WOMEN["ex"], strict=True)
    table = delimited(["National life tables"], *spans, ["age", "qx", "ex", "", "age", "qx", "ex"], *rows)
    schedule = read(tmp_path, table, value=value, kind="probability")
    assert 1 / schedule.values[0, -1] == pytest.approx(WOMEN["ex"][-1])
    with pytest.raises(InputError, match="2 columns are headed 'qx'. Choose from: .*" + value[:2]):
        read(tmp_path, table, value="qx")


def test_an_export_with_a_row_for_each_function_and_a_column_for_each_year_and_sex(tmp_path):
    earlier = functions(9e-6)
    names = {"mx": "nMx - death rate", "lx": "lx - people left alive", "Lx": "nLx - person-years", "qx": "nqx - risk"}
    rows = [
        [name, *row]
        for key, name in names.items()
        for row in zip(LABELS, MEN[key], WOMEN[key], MEN[key], earlier[key], strict=True)
    ]
    table = delimited(["", "", 2019, 2019, 2015, 2015], ["Indicator", "Age Group", *["Male", "Female"] * 2], *rows)
    keys = {"age": "Age Group", "where": {"Indicator": "lx"}, "kind": "survival"}
    assert 1 / read(tmp_path, table, value="2019 Female", **keys).values[0, -1] == pytest.approx(WOMEN["ex"][-1])
    series = read(tmp_path, table, span=(2015, 2022), time="columns", value="Female", **keys)
    assert series.times.tolist() == [2015, 2019]
    assert 1 / series.values[:, -1] == pytest.approx([earlier["ex"][-1], WOMEN["ex"][-1]])
    with pytest.raises(InputError, match=r"2019 has several columns.*Male, Female"):
        read(tmp_path, table, span=(2015, 2022), time="columns", **keys)
    assert says(read(tmp_path, table, age="Age Group", value="2019 Male", where={"Indicator": "nqx"}), "probability")


@pytest.mark.parametrize("value", ["lx", "qx"])
def test_a_lone_column_is_extrapolated_with_a_warning_of_the_effect(tmp_path, value):
    schedule = read(tmp_path, abridged({value: WOMEN[value]}), value=value, kind=KINDS[value])
    lx = WOMEN["lx"] / 1e5
    closed = np.diff(AGES) @ (np.diff(lx) / np.diff(np.log(lx)))  # with a constant rate in each group
    assert expectancy(schedule) == pytest.approx(closed + lx[-1] * WOMEN["ex"][-1], abs=0.05)
    assert schedule.ages[schedule.ages > 80].tolist() == [85, 90, 95, 100]
    before = np.log(WOMEN["lx"][-2] / WOMEN["lx"][-1]) / 5
    borrowed = closed + lx[-1] / before
    (warning,) = schedule.warnings
    assert "Gompertz" in warning
    assert float(warning.split("which would be ")[1].split()[0]) == pytest.approx(borrowed, abs=0.005)


def test_kannistos_law_continues_the_oldest_ages(tmp_path):
    def alive(age):  # for a death rate of odds / (1 + odds), with odds = 2e-5 exp(0.1 age)
        return ((1 + 2e-5) / (1 + 2e-5 * np.exp(0.1 * age))) ** 10

    schedule = read(tmp_path, abridged({"lx": alive(np.arange(91))}, range(91)), value="lx", kind="survival")
    central = [(alive(age) - alive(age + 5)) / quad(alive, age, age + 5)[0] for age in (90, 100)]
    assert schedule(np.array([92.5, 102.5]), 0) == pytest.approx(central, rel=1e-3)
    assert says(schedule, "Kannisto")


def test_gompertzs_law_closes_an_open_group_of_another_species(tmp_path):
    def alive(age):
        return np.exp(-0.05 * np.expm1(0.4 * age) / 0.4)

    table = abridged({"lx": alive(np.arange(6))}, [0, 1, 2, 3, 4, "5+"])
    schedule = read(tmp_path, table, value="lx", kind="survival")
    assert expectancy(schedule) == pytest.approx(quad(alive, 0, 40)[0], rel=0.01)
    assert says(schedule, "Gompertz")


def test_a_tail_is_no_warning_if_nobody_is_followed_into_it(tmp_path):
    table = LifeTable(file=saved(tmp_path, "age,lx\n0,100\n1,50\n2,25"), value="lx", kind="survival")
    schedule = read_schedule(table, "mortality", 0, 0)
    assert expectancy(schedule) == pytest.approx(1 / np.log(2))
    assert says(schedule, "25% who reach age 2", f"add {0.25 / np.log(2):.3g}")
    assert read_schedule(table, "mortality", 0, 0, oldest=2).warnings == []


def test_a_table_cut_off_at_a_closed_age_is_closed_from_its_ex(tmp_path):
    whole = functions(7e-6, np.arange(111))
    table = abridged({key: whole[key][:91] for key in ("mx", "qx", "lx", "ex")}, range(91))
    for value in ("qx", "lx"):
        schedule = read(tmp_path, table, value=value, kind=KINDS[value])
        assert expectancy(schedule) == pytest.approx(whole["ex"][0], abs=0.01)


def test_a_chance_of_one_ends_a_closed_group(tmp_path):
    schedule = read(tmp_path, "age,q\n0,500\n2,1000\n6,\n10,-", value="q", kind="probability", scale=0.001)
    assert (expectancy(schedule), *schedule.last_age) == pytest.approx((1 / np.log(2) + 0.5 * 4 / 2, 6))
    assert schedule.warnings == []


def test_a_chance_below_one_recurs_in_an_open_group(tmp_path):
    schedule = read(tmp_path, "age,qx\n0,0.7\n1,0.5\n2+,0.2", value="qx", kind="probability")
    assert np.exp(-schedule.values[0]) == pytest.approx([0.3, 0.5, 0.8])


def test_person_years_give_back_constant_rates(tmp_path):
    rates, alive = np.array([0.3, 0.1, 0.2, 0.5]), 843 * np.exp(-np.cumsum([0, 0.3, 0.4, 1]))
    lived, labels = -np.diff([*alive, 0]) / rates, ["0", "1-4", "5-9", "10+"]
    with_radix = read(tmp_path, abridged({"lx": alive, "Lx": lived}, labels), value="Lx", kind="person-years")
    scaled = read(tmp_path, abridged({"Lx": lived}, labels), value="Lx", kind="person-years", scale=1 / 843)
    assert [*with_radix.values[0], *scaled.values[0]] == pytest.approx([*rates, *rates], rel=1e-9)
    assert with_radix.warnings == scaled.warnings == []
    assert says(read(tmp_path, abridged({"Lx": lived}, labels), value="Lx", kind="person-years"), "1000 newborn")


@pytest.mark.parametrize("labels", [LABELS, AGES], ids=["ranges", "starts"])
def test_person_years_give_the_tables_own_life_expectancy(tmp_path, labels):
    schedule = read(tmp_path, abridged({"nLx": WOMEN["Lx"]}, labels), value="nLx", kind="person-years")
    assert expectancy(schedule) == pytest.approx(WOMEN["ex"][0], rel=1e-12)
    alive = np.exp(-np.cumsum(schedule(AGES[:-1], 0) * np.diff(AGES)))
    assert alive == pytest.approx(WOMEN["lx"][1:] / 1e5, abs=0.012)


def test_person_years_that_were_cut_off_are_extrapolated(tmp_path):
    whole = functions(7e-6, np.arange(111))
    schedule = read(tmp_path, abridged({"Lx": whole["Lx"][:86]}, range(86)), value="Lx", kind="person-years")
    assert expectancy(schedule) == pytest.approx(whole["ex"][0], abs=0.02)
    assert says(schedule, "extrapolated")


def test_deaths_with_exposure(tmp_path):
    table = "age,deaths,people\n0,30,100\n1,400,50\n2+,0,0"
    assert read(tmp_path, table, value="deaths", exposure="people").values.tolist() == [[0.3, 8]]
    assert says(read(tmp_path, table, value="deaths"), "exposure")
    with pytest.raises(InputError, match=r"line 2: .*no exposure"):
        read(tmp_path, table.replace("100", "0"), value="deaths", exposure="people")
    cohort = "age,died,entered\n0,75,100\n1,25,25"
    schedule = read(tmp_path, cohort, value="died", exposure="entered", kind="probability")
    assert expectancy(schedule) == pytest.approx(0.75 / np.log(4) + 0.25 / 2)


@pytest.mark.parametrize(
    ("heading", "values", "words"),
    [
        *((heading, WOMEN["mx"], "probability") for heading in ("qx_female", "nqx", "q(x)", "Death probability")),
        ("Female", WOMEN["qx"], "probability"),
        ("Female", 1000 * WOMEN["qx"], "probability"),
        ("Female", WOMEN["lx"], "survival"),
        ("nLx", WOMEN["Lx"], "person-years"),
        ("px", 1 - WOMEN["qx"], "chances of surviving"),
        ("Deaths per 1000", 1000 * WOMEN["mx"], "scale = 0.001"),
    ],
)
def test_a_column_that_is_not_death_rates_is_a_warning(tmp_path, heading, values, words):
    assert says(read(tmp_path, abridged({heading: values}), value=heading), words)
    assert read(tmp_path, abridged({heading: values}), value=heading, kind="rate", scale=1).warnings == []


def test_chances_are_told_from_rates_by_the_tables_survivors(tmp_path):
    whole = functions(7e-6, np.arange(111))
    table = abridged({"a": whole["qx"][:91], "b": whole["mx"][:91], "c": whole["lx"][:91]}, range(91))
    assert says(read(tmp_path, table, value="a"), "probability")
    assert read(tmp_path, table, value="b").warnings == []


def test_a_title_or_a_place_is_not_taken_for_the_name_of_a_function(tmp_path):
    table = "Women, survival and mortality\nstate,age,Female\nTX,0,0.1\nTX,1,0.2\nTX,2+,0.3"
    assert read(tmp_path, table, value="Female", where={"state": "TX"}).warnings == []


ECOLOGY = "x,l(x),m(x)\n0,1,0\n0.5,0.5,2\n1,0.25,0\n1.5,0.1,6\n2,0,\n3,,\n"


def test_broods_are_at_exact_ages(tmp_path):
    schedule = read(tmp_path, ECOLOGY, "fertility", age="x", value="m(x)", kind="brood", scale=0.5)
    assert (schedule.brood_ages.tolist(), schedule.broods.tolist()) == ([0.5, 1.5], [[1, 3]])
    assert not schedule.values.any()
    assert schedule.warnings == []
    assert read(tmp_path, ECOLOGY, age="x", value="l(x)", kind="survival").last_age.tolist() == [2]


def test_an_ecologists_table_needs_a_kind_and_a_demographers_does_not(tmp_path):
    assert says(read(tmp_path, ECOLOGY, "fertility", age="x", value="m(x)"), 'kind = "brood"')
    assert says(read(tmp_path, ECOLOGY, age="x", value="m(x)"), "ecologist's mx is a brood")
    assert read(tmp_path, ECOLOGY, "fertility", age="x", value="m(x)", kind="rate").warnings == []
    maternity = np.where((AGES >= 15) & (AGES < 50), 0.03, 0)
    human = abridged({"lx": WOMEN["lx"], "m(x)": maternity}, AGES)
    assert read(tmp_path, human, "fertility", value="m(x)").warnings == []


@pytest.mark.parametrize(
    ("rows", "kind", "words"),
    [
        ("0,1\n1,2", "brood", "line 2: .*brood at age 0. Label"),
        ("1,1\n2+,2", "brood", "line 3: .*not an exact age"),
        ("1,1\n2,\n3,1", "brood", "line 3: .*missing"),
        ("0,20\n1,100", "probability", "line 2: .*more than 1.*scale"),
        ("0,0.1\n1,\n2,1", "probability", "line 3: .*missing"),
        ("0,1\n1,0.5\n2,", "survival", "line 4: .*missing"),
        ("0,1\n1,0\n2,\n3,0.1", "survival", "line 5: survival rises"),
        ("0,90\n1,50\n2,70\n3,10", "person-years", "line 4: .*survival rises"),
    ],
)
def test_a_fault_in_a_function_is_named_with_its_line(tmp_path, rows, kind, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, f"age,v\n{rows}", "fertility" if kind == "brood" else "mortality", value="v", kind=kind)
