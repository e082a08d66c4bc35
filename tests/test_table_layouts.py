"""Tables as offices publish them and spreadsheets save them: labels, headers, workbooks and filters."""

import io
import re
import zipfile

import pytest
from tabular import delimited, read, saved, says, workbook

from popfem import InputError
from popfem.cases.fitting import Fit, SampleTable
from popfem.cases.samples import read_samples

RATES = [0.25, 0.05, 0.125, 0.5]


@pytest.mark.parametrize(
    ("labels", "ages"),
    [
        (["0 months", "6 months", "1 year", "10 years"], [0, 0.5, 1, 10]),
        (["0-5 months", "6-11 months", "1-4 years", "5+"], [0, 0.5, 1, 5]),
        (["<6 months", "6 months to 1 year", "1-5 years", "5 years or over"], [0, 0.5, 1, 5]),
        (["0-6 days", "7-27 days", "1-11 months", "1+ years"], [0, 7 / 365.25, 1 / 12, 1]),
        (["0 d", "3 d", "1 wk", "2 wk"], [0, 3 / 7, 1, 2]),
        (["0 months", "6 months", "12 months", "18+ months"], [0, 6, 12, 18]),
        (["Week 0", "Week 1", "Week 2", "Week 3"], [0, 1, 2, 3]),
        (["Y_LT1", "Y1-4", "Y5-9", "Y_GE10"], [0, 1, 5, 10]),
        (["Y_LT1", "Y1", "Y2", "Y_OPEN"], [0, 1, 2, 3]),
        (["Y_LT5:Less than 5 years", "From 5 to 9 years", "Y10T14", "Open-ended age class"], [0, 5, 10, 15]),
        (["AGELT1", "AGE1-4", "YEARS05-09", "AGE10PLUS"], [0, 1, 5, 10]),
        (["&lt;1 year", "1-4  years", "5 år", "6+ år"], [0, 1, 5, 6]),
    ],
)
def test_labels_with_units_and_codes(tmp_path, labels, ages):
    schedule = read(tmp_path, delimited(["age", "mx"], *zip(labels, RATES, strict=True)), value="mx")
    assert schedule.ages == pytest.approx(ages)
    assert schedule.values.tolist() == [RATES]


def test_ages_whose_unit_is_unclear_are_refused(tmp_path):
    with pytest.raises(InputError, match="line 4: '1' follows '6 months'"):
        read(tmp_path, "age,mx\n0,1\n6 months,2\n1,3\n2,4", value="mx")


def below(*header, row="{0},9,9,{1},9", foot=""):
    return "\n".join([*header, *map(row.format, [0, 1, 5, 10], RATES), foot])


LAYOUTS = {
    "spanning": (below(",Males,,Females,", "age,mx,lx,mx,lx"), {"value": "Females mx"}),
    "age above": (below("Age,Males,,Females,", "x,mx,Lx,lx,Lx"), {"value": "Females lx", "kind": "rate"}),
    "three rows": (below(",2019,,2020,", "age,Men,Women,Men,Women", ",mx,mx,mx,mx"), {"value": "2020 Men"}),
    "years below": (below("age,Men,,Women,", ",2019,2020,2019,2020"), {"value": "Women 2019"}),
    "wrapped": (
        below("Period life table, 2020", "Exact age,Male,,Female,", ",Rate,Lives,Rate,Lives", foot="1. A note on it"),
        {"age": "Exact age", "value": "Female rate"},
    ),
    "units": (below("age,a,b,mx,c", "(years),%,m2,1/year,-"), {"value": "mx"}),
    "aligned": (below("   Males  Females", "age mx ex mx ex", row="{0} 9 9 {1} 9"), {"value": "Females mx"}),
    "aligned units": (below("# age mx", "years per year", row="{0} {1}"), {"value": "mx"}),
    "no heading": (below(",a,b,mx,c"), {"age": 1, "value": "mx"}),
    "no header": (below("Deaths in 2020", row="{0} 9 {1}"), {"header": False, "age": 1, "value": 3}),
    "no header, commas": (below(row="F;{0};{1}").replace(".", ","), {"header": False, "age": 2, "value": 3}),
    "year in the heading": (
        below('"Life table by sex and age"', "sex,age,Deaths 2022,Rate 2021,Rate 2022", row="men,{0} years,9,9,{1}"),
        {"time": "columns", "value": "Rate", "span": (2022, 2022.5)},
    ),
    "merged headings": (
        workbook(
            ["Age", "Males", None, "Females"],
            [None, "mx", "ex", "mx", "ex"],
            *([age, 9, 9, rate, 9] for age, rate in zip([0, 1, 5, 10], RATES, strict=True)),
            ["Source of these figures"],
            merged=["A1:A2", "B1:C1", "D1:E1", "A7:E7"],
        ),
        {"value": "Females mx"},
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_one_column_under_any_header(tmp_path, layout):
    contents, keys = LAYOUTS[layout]
    schedule = read(tmp_path, contents, **keys)
    assert (schedule.ages.tolist(), schedule.values.tolist(), schedule.warnings) == ([0, 1, 5, 10], [RATES], [])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"age": "0", "value": "7"}, "line 1: .*header = false"),
        ({"value": "mx"}, "line 1: .*header = false"),
        ({"header": False, "value": 3}, "no column 'age'.*from 1 to 3"),
    ],
)
def test_data_are_not_taken_for_a_header(tmp_path, keys, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, "0 500 7\n5 400 3\n10 300 2", **keys)


def test_a_unit_under_the_heading_may_call_for_a_scale(tmp_path):
    table = 'age,mx\nyears,"per 100,000"\n0,300\n1+,20'
    assert says(read(tmp_path, table, value="mx"), "scale = 1e-05")
    assert read(tmp_path, table, value="mx", scale=1e-5).values[0] == pytest.approx([3e-3, 2e-4])


def test_eurostats_tsv_with_flags_and_open_groups_that_change(tmp_path):
    rows = ["Y1\t0.2 e\t0.3 bp", "Y2\t: \t0.4 ", "Y_GE2\t0.5 \t: z", "Y_GE3\t: \t0.6 p", "Y_LT1\t0.1 \t0.15 "]
    lines = [f"A,DEATHRATE,{sex},{row.replace(chr(9), ',SE' + chr(9), 1)}" for sex in "FM" for row in rows]
    table = "\n".join(["freq,indic_de,sex,age,geo\\TIME_PERIOD\t2020 \t2021 ", *lines])
    schedule = read(tmp_path, table, span=(2020, 2022), time="columns", where={"sex": "F", "geo": "SE"})
    assert schedule.values.tolist() == [[0.1, 0.2, 0.5, 0.5], [0.15, 0.3, 0.4, 0.6]]


def test_eurostats_open_class_starts_after_the_last_age_with_a_count(tmp_path):
    counts = {"TOTAL": 18, "UNK": 0, "Y1": 5, "Y2": ":", "Y_LT1": 6, "Y_OPEN": 7}
    table = delimited(["sex", "age", "OBS_VALUE", "OBS_FLAG"], *(["F:Females", *row, "p"] for row in counts.items()))
    keys = {"value": "OBS_VALUE", "where": {"sex": "F"}, "exclude": {"age": ["TOTAL", "UNK"]}}
    schedule = read(tmp_path, table, "initial", **keys)
    assert (schedule.ages.tolist(), schedule.values.tolist()) == ([0, 1, 2, 3], [[6, 5, 7, 0]])


def samples(folder, contents, **keys):
    return SampleTable(file=saved(folder, contents), **keys).read(["value"])


def rewritten(book, pattern, replacement):
    contents = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(book)) as old, zipfile.ZipFile(contents, "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(pattern, replacement, old.read(name)))
    return contents.getvalue()


def test_merged_cells_hold_in_each_of_their_rows(tmp_path):
    book = workbook(["site", "value"], ["A", 1], [None, 2], ["B", 3], [None, 4], merged=["A2:A3", "A4:A5"])
    kept, dropped = samples(tmp_path, book, where={"site": "A"}), samples(tmp_path, book, exclude={"site": "A"})
    assert (kept.numbers("value"), dropped.numbers("value")) == ([1, 2], [3, 4])
    assert kept.warnings == dropped.warnings == []


def test_a_label_given_once_for_a_block_of_rows_is_never_passed_over_silently(tmp_path):
    table = "site,value\nA,1\n,2\nB,3\n,4"
    kept = samples(tmp_path, table, where={"site": "B"})
    assert kept.numbers("value") == [3, 4]
    assert says(kept, "repeat the one above")
    assert says(samples(tmp_path, table, exclude={"site": "B"}), "'site' is empty")


def test_a_workbooks_stated_size_is_ignored(tmp_path):
    book = rewritten(workbook(["x", "value"], [0, 1], [1, 2], [2, 3]), rb'ref="A1:B4"', b'ref="A1:A2"')
    assert samples(tmp_path, book).numbers("value") == [1, 2, 3]


def test_formulas_need_a_stored_value_where_they_are_read(tmp_path):
    book = workbook(["x", "value", "spare"], [0, 1, "=A2"], ["=A2+1", "=B2+1", "=A3"], [None, None, "=A4"])
    empty = rb"<v ?/>|<v></v>"
    for uncomputed in (book, rewritten(book, empty, b"<v>0</v>")):
        with pytest.raises(InputError, match="line 3: in column 'value', a formula has no stored value"):
            samples(tmp_path, uncomputed).numbers("value")
    computed = rewritten(book, rb"(B2\+1</f>)(?:<v ?/>|<v></v>)", rb"\1<v>2</v>")
    assert samples(tmp_path, computed).numbers("value") == [1, 2]


def test_numeric_cells_stay_numbers(tmp_path):
    book = workbook(["depth", "value"], [0.5, 1.234], [51.12345, 2.5], [51.12346, "1.234,5"], [0.1 + 0.2, 1e-7])
    assert samples(tmp_path, book, decimal=",").numbers("value") == [1.234, 2.5, 1234.5, 1e-7]
    assert samples(tmp_path, book, exclude={"depth": [0.5, 0.3]}).numbers("value") == [2.5, 1234.5]
    assert samples(tmp_path, book, where={"depth": 51.12345}).numbers("value") == [2.5]


def test_filters_compare_numbers_in_full(tmp_path):
    table = "north;value\n6.543.210,5;1\n6.543.211,5;2\n1.234;3"
    assert samples(tmp_path, table, where={"north": [6543211.5, 1234]}).numbers("value") == [2, 3]


@pytest.mark.parametrize("save", [delimited, workbook])
def test_a_name_may_start_with_a_hash(tmp_path, save):
    rows = [["trap", "x", "value"], ["#1", 0, 5], ["# moved in May"], ["#2", 1, 6], ["gate", 2, 7]]
    sheet = samples(tmp_path, save(*rows))
    assert (sheet.numbers("value"), sheet.warnings) == ([5, 6, 7], [])
    assert samples(tmp_path, save(*rows), exclude={"trap": "#1"}).numbers("value") == [6, 7]


def test_a_row_may_still_be_commented_out(tmp_path):
    sheet = samples(tmp_path, "x,value\n0,5\n#1,6\n2,7")
    assert (sheet.numbers("value"), sheet.warnings) == ([5, 7], [])
    doubtful = samples(tmp_path, "trap,value\n0,5\n#1,6\n2,7")
    assert doubtful.numbers("value") == [5, 7]
    assert says(doubtful, "starting with #", "line 3")


def test_an_exclude_that_drops_nothing_is_a_warning(tmp_path):
    table, keys = "site,age,x,value\nnorth,0,0,1\nsouth,0,1,2", {"where": {"site": "north"}}
    assert says(read(tmp_path, table, value="value", exclude={"site": "suoth"}, **keys), "suoth", "mean 'south'")
    assert read(tmp_path, table, value="value", exclude={"site": "south"}, **keys).warnings == []
    fit = Fit(parameters={"D": (0.0, 1.0)}, samples={"file": saved(tmp_path, table), "exclude": {"x": 7}})
    assert says(read_samples(fit, 1, False, None), "exclude drops nothing for x = 7")


def test_a_row_of_totals_among_samples_is_a_warning(tmp_path):
    table = "trap,x,value\nA,0,5\nB,1,6\nTotal,1,11"
    assert says(samples(tmp_path, table), "'Total' on line 4", "exclude")
    sheet = samples(tmp_path, table, exclude={"trap": "Total"})
    assert (sheet.numbers("value"), sheet.warnings) == ([5, 6], [])
