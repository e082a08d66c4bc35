"""The app's changes to the text of a case, its scenarios and its drafts."""

import datetime
import re
import tomllib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import popfem
from popfem.analyses.summary import value_at
from popfem.app.draft import Draft
from popfem.app.editing import edited, renamed, typed, written
from popfem.app.folder import Folder
from popfem.app.form import groups_of, located
from popfem.app.scenarios import as_scenario, changes_since, with_scenario
from popfem.cases.scenarios import scenario_of
from popfem.cases.settings import apply_setting
from popfem.examples import EXAMPLES
from popfem.results.explorer.places import marks_in

TEXT = """# The wood. A wood = trees
model = "dispersal"
mesh = { shape = "interval", x = [0, 2] }
habitat.wood.where = "x < 1"  # west
habitat.wood.growth = 3

[rates]
diffusion = 2   # km² a year
mortality = 1e-1

[zone.reserve]
where = "x > 1.5"

# The season
[time]
end = 4

[[event]]
times = [1, 2]
multiply = 0.5
"""


def test_a_change_touches_only_its_own_line():
    changed = edited(TEXT, [(("rates", "diffusion"), 2.5), (("mesh", "x"), [0, 3])])
    assert changed == TEXT.replace("= 2   #", "= 2.5   #").replace("[0, 2]", "[0, 3]")
    assert "# The season\n[time]" in edited(TEXT, [(("zone", "reserve"), None)])
    event = {"times": [datetime.date(2027, 5, 1)], "release": {"count": 3}}
    assert edited(TEXT, [(("event", 1), event)]) == TEXT + "\n[[event]]\ntimes = [2027-05-01]\nrelease.count = 3\n"


@settings(max_examples=60)
@given(st.sampled_from(sorted(EXAMPLES)), st.data(), st.text(min_size=1) | st.floats(allow_nan=False))
def test_any_field_of_any_example_takes_any_value_and_keeps_the_comments(name, data, value):
    text = EXAMPLES[name].read_text(encoding="utf-8")
    groups = groups_of(tomllib.loads(text))
    key = data.draw(st.sampled_from([row["key"] for group in groups for row in group["rows"] + group["also"]]))
    changed = edited(text, [(key, value)])
    assert value_at(tomllib.loads(changed), key) == typed(written(value)) == value
    assert all(comment in changed for comment in re.findall("#.*", text))


@settings(max_examples=60)
@given(
    st.sampled_from(["zone", "line", "event", "rates.drift", "output.probes", "zone.reserve.polygon", "event.1.at"]),
    st.recursive(st.integers() | st.floats() | st.text(), lambda one: st.lists(one) | st.dictionaries(st.text(), one)),
)
def test_a_case_that_holds_nonsense_still_has_its_fields_and_places(key, value):
    apply_setting(tables := tomllib.loads(TEXT + "[[release]]\nat = 0.5\n"), key, value)
    assert ("time",) in [group["key"] for group in groups_of(tables)]
    assert ("release 1", [[0.5]]) in [(mark["name"], mark["points"]) for mark in marks_in(tables, 1, np.asarray)]


def test_renaming_leaves_the_same_word_in_comments_and_refuses_a_taken_name():
    assert renamed(TEXT, ("habitat", "wood"), "old oak") == TEXT.replace("habitat.wood", 'habitat."old oak"')
    with pytest.raises(popfem.InputError, match="not taken"):
        renamed(TEXT, ("rates", "diffusion"), "mortality")


@pytest.mark.parametrize(
    ("old", "new", "key", "line"),
    [
        ("1e-1", '"0.1 * z"', ("rates", "mortality"), 9),
        ("growth", "grwth", ("habitat", "wood", "grwth"), 5),
        ("[1, 2]", '["soon"]', ("event", 0, "times"), 19),
        ("end = 4", "", ("time",), 15),
    ],
)
def test_a_mistake_is_placed_at_its_key(old, new, key, line):
    tables = tomllib.loads(text := TEXT.replace(old, new))
    with pytest.raises(popfem.InputError) as raised:
        popfem.load(tables)
    assert located(str(raised.value), text, tables) == {"message": str(raised.value), "key": key, "line": line}


def test_a_kept_scenario_is_the_state_that_was_kept():
    changes = [(("event", 0, "multiply"), 0.2), (("zone",), None), (("barrier", "a.b"), {"at": 1, "permeability": 0})]
    state = edited(TEXT, [*changes, (("rates", "diffusion"), 7)])
    keys = [key for key, _ in changes_since(tomllib.loads(TEXT), tomllib.loads(state)) if key[0] != "rates"]
    kept = with_scenario(state, TEXT, "the plan", keys)
    case = popfem.load(tomllib.loads(kept))
    assert (case.given["rates"]["diffusion"], case.given["event"][0]["multiply"], [*case.zone]) == (7, 0.5, ["reserve"])
    assert not changes_since(dict(scenario_of(case, "the plan").given), tomllib.loads(state))
    assert not changes_since(tomllib.loads(as_scenario(kept, "the plan")), tomllib.loads(state))


def test_saving_keeps_line_ends_and_links_and_overwrites_nothing_unread(tmp_path):
    (file := tmp_path / "case.toml").write_bytes(TEXT.replace("\n", "\r\n").encode())
    (tmp_path / "link.toml").symlink_to(file)
    draft = Draft.of(folder := Folder(tmp_path), "link.toml")
    draft.change(TEXT + "# mine\n")
    draft.save(folder, draft.name)
    assert (tmp_path / "link.toml").read_bytes() == file.read_bytes() == draft.text.replace("\n", "\r\n").encode()
    file.write_text("# theirs")
    for name, words in (("case.toml", "has changed"), ("link.toml", "exists"), ("../x.toml", "outside")):
        with pytest.raises(popfem.InputError, match=words):
            draft.save(folder, name)
    draft.keep(folder)
    assert Draft.of(folder, "case.toml").text == file.read_text() == "# theirs"  # nothing was unsaved
