"""Samples and life tables as recorders, GBIF and printed reports have them."""

import bz2
import zipfile

import numpy as np
import pytest

import popfem
from popfem.problems.sampling import samples_of
from support import dispersal, warned


def case_of(folder, text, name="s.csv", noise="poisson", **keys):
    if text is not None:
        (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    fit = {"parameters": {"c": [1, 2]}, "catchability": "c", "noise": noise, "samples": {"file": folder / name, **keys}}
    clock = {"start": "2024-05-01", "unit": "day"}
    return popfem.load(dispersal({"shape": "interval", "x": [0, 9]}, time={"end": 99}, clock=clock, fit=fit))


def read(*arguments, **keys):
    return samples_of(case_of(*arguments, **keys), 1)


@pytest.mark.parametrize(
    ("headings", "cells", "time", "doubt"),
    [
        ("date", "20240503", 2, None),
        ("date", "20240503T0600", 2.25, None),
        ("date,time", "2024-05-03,18:00", 2.75, None),
        ("date,time", "3 May 2024,6:00 pm", 2.75, None),
        ("date,time", "20240503,12", 2.5, "taken as the hour"),
        ("date,time", "2024-05-03,2.4", 2.4, None),
        ("date,time", "2024-05-03,dusk", 2, "is not used"),
        ("eventDate,eventTime", "2024-05-03,06:00:00Z", 2.25, None),
        ("eventDate", "2024-05-03/2024-05-08", 4.5, "at its middle"),
        ("eventDate", "2024-05-03/08", 4.5, "at its middle"),
        ("eventDate", "2024-05-30/06-03", 31, "at its middle"),
        ("eventDate", "2024-05-03T06:00/18:00", 2.5, "at its middle"),
        ("t,date", "7,2024-05-03", 7, None),
    ],
)
def test_the_time_of_a_sample(tmp_path, headings, cells, time, doubt):
    samples = read(tmp_path, f"x,{headings},value\n1,{cells},4\n")
    assert samples.times == pytest.approx([time])
    assert [doubt in text for text in samples.warnings] == ([True] if doubt else [])


def test_an_interval_may_be_the_time_for_which_a_trap_was_open(tmp_path):
    samples = read(tmp_path, "x,eventDate,value\n1,2024-05-03/08,4\n", t="eventDate", since="eventDate")
    assert (samples.since.tolist(), samples.times.tolist(), samples.warnings) == ([2], [7], [])


DARWIN = """decimalLongitude\teventDate\tindividualCount\toccurrenceStatus\tsampleSizeValue\tscientificName\tlocality
1\t2024-05-03\t4\tPRESENT\t2\tVulpes vulpes\t"Big Oak
2\t2024-05-04\t\tABSENT\t3\tVulpes vulpes\tpond
3\t2024-05-05\t0\tABSENT\t0\tVulpes vulpes\tby the 5" pipe
4\t2024-05-06\t7\tPRESENT\t1\tMeles meles\t"field"
"""


def test_a_darwin_core_archive(tmp_path):
    with zipfile.ZipFile(tmp_path / "dwca.zip", "w") as archive:
        archive.writestr("occurrence.txt", DARWIN)
    samples = read(tmp_path, None, "dwca.zip/occurrence.txt")
    found = np.c_[samples.points, samples.times, samples.values, samples.effort]
    assert found.tolist() == [[1, 2, 4, 2], [2, 3, 0, 3], [4, 5, 7, 1]]
    summary = popfem.check(case_of(tmp_path, DARWIN))
    assert warned(summary, "names 2 species") and warned(summary, "1 row with no effort left out, the first on line 4")
    assert read(tmp_path, DARWIN, noise="presence", where={"scientificName": "Vulpes vulpes"}).values.tolist() == [1, 0]


@pytest.mark.parametrize("mark", [",", "\t"])
def test_a_quoted_note_may_have_several_lines_and_a_stray_quote_swallows_none(tmp_path, mark):
    for note in ('"two\nlines"', '"stray'):
        text = f'x|t|value|note\n1|2|3|{note}\n2|3|4|a\n3|4|5|"b"\n'.replace("|", mark)
        assert read(tmp_path, text).values.tolist() == [3, 4, 5]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (bz2.compress(np.arange(999).tobytes()), "is not text"),
        ("x,t,caught\n1,2,3\n", "no column 'value'"),
        ("x,t,value\n1,2,3\n10,2,3\n", "line 3: the sample at .10. lies outside"),
        ("x,t,value,effort\n1,2,3,0\n", "effort must be positive"),
    ],
)
def test_check_checks_the_samples(tmp_path, text, words):
    with pytest.raises(popfem.InputError, match=words):
        popfem.check(case_of(tmp_path, text))


@pytest.mark.parametrize(("mark", "keys"), [(",", {}), ("   ", {}), (";", {"age": "x (1)", "value": "mx (1)"})])
def test_a_life_table_in_two_panels_is_one_table(tmp_path, mark, keys):
    rates = [0.1, 0.2, 0.3, 0.5, 0.8]
    rows = [
        ("x", "mx") * 2,
        *((age, rates[age], *[age + 3, *rates[age + 3 : age + 4]] * (age < 2)) for age in range(3)),
    ]
    (tmp_path / "a.txt").write_text("\n".join(mark.join(map(str, row)) for row in rows))
    table = {"file": tmp_path / "a.txt", "age": "x", "value": "mx", **keys}
    schedule = popfem.load({"model": "age", "age": {"max": 5}, "rates": {"mortality": table}}).schedules[
        "rates.mortality"
    ]
    assert schedule(np.arange(5) + 0.5, np.zeros(5)) == pytest.approx(rates)


def test_different_tables_side_by_side_are_no_panels(tmp_path):
    (tmp_path / "a.csv").write_text("x,mx,x,births\n0,0.1,2,7\n1,0.3,3,9\n")
    rates = {"mortality": {"file": tmp_path / "a.csv", "age": "x (1)", "value": "mx"}}
    schedule = popfem.load({"model": "age", "age": {"max": 4}, "rates": rates}).schedules["rates.mortality"]
    assert schedule(np.arange(4) + 0.5, np.zeros(4)) == pytest.approx([0.1, 0.3, 0.3, 0.3])
