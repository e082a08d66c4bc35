"""What a report says and shows: its sentences, units, numbers and scales, and the map over time and age."""

import base64
import html
import json
import re
import zlib

import numpy as np
import pytest
import shapely
from PIL import Image
from scipy.integrate import quad
from scipy.special import k0

import popfem
from popfem.examples import EXAMPLES
from popfem.problems.fingerprint import fingerprint
from popfem.results import question_charts, spread_charts
from popfem.results.digits import about, typeset
from popfem.results.explorer.frames import graph_frame
from popfem.results.explorer.packing import packed
from popfem.results.explorer.thinning import thinned_line
from popfem.results.motion import on_own_peaks
from popfem.results.opening import opening
from popfem.results.presenters import frames_of
from popfem.results.scene import Scene, Setting, lattice_surface
from popfem.results.wording import summary_rows
from support import aged, dispersal, interval, rectangle

LABELS = {"length": "km", "time": "year", "individuals": "foxes"}
SQUARE = np.array([(0.0, 0), (1, 0), (0, 1), (1, 1)])
GRID = (np.indices((40, 40)).reshape(2, -1).T[:, None] + SQUARE) - 20.5


def plainly(text):
    return re.sub(r"\s", " ", text)


def text_of(folder):
    return plainly(html.unescape(re.sub(r"(<[^>]*>)+", "|", (folder / "report.html").read_text())))


def said(case, summary):
    return plainly(" ".join(opening(case, summary)))


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("1,156 or 1156 or 1.2e+03", "1156 or 1156 or 1200"),
        ("44,232 cells, -2.133706e+07", "44 232 cells, −21 337 060"),
        ("1.50e-07 ± 3e-09 and 2e+09.", "1.50 × 10⁻⁷ ± 3 × 10⁻⁹ and 2 × 10⁹."),
        *((same, same) for same in ("t = 2040 (2027-03-01)", "seed 12345, EPSG:32628, plot12345, max(1,200), 007")),
    ],
)
def test_numbers_have_one_style(given, expected):
    assert plainly(typeset(given)) == expected


def test_a_sentence_has_no_digit_that_the_error_touches():
    found = [plainly(about(20126.5, error)) for error in (None, 0.1, 400, 3000)]
    assert found == ["20 100", "20 100", "20 100", "20 000 ± 3000"]
    assert about(0.9876, 0.02) == "0.99"


def test_labels_are_only_text_and_give_way_to_a_clock():
    plain = popfem.load(dispersal(rectangle(), time={"end": 1}, initial={"u": 1}))
    labelled = popfem.load(plain, {"labels": LABELS})
    assert fingerprint(labelled) == fingerprint(plain)
    assert (labelled.units.density(2), labelled.agreed_clock.words) == ("foxes per km²", "time in years")
    assert popfem.load(labelled, {"clock.unit": "day"}).units.per_time == "per day"


@pytest.fixture(scope="module")
def epidemic():
    """The sick are a logistic share of 3 foxes a km, which starts at 1/300 and grows at 2.1 a year."""
    species = {name: {"rates": {"diffusion": 2}, "initial": {"u": u}} for name, u in (("well", 2.99), ("sick", 0.01))}
    tables = {"habitat": {"wood": {"where": "x < 2"}}, "time": {"end": 2}, "labels": LABELS}
    tables["transfer"] = [{"from": "well", "to": "sick", "rate": "0.7 * sick"}]
    output = {"error": False, "probes": {"<den>": 1.5}}
    return popfem.run({"model": "dispersal", "mesh": interval(10, 10), "species": species, "output": output, **tables})


@pytest.mark.parallel
def test_an_epidemic_is_told_by_species(epidemic, folder):
    sick = 3 / (1 + 299 * np.exp(-4.2))
    assert said(epidemic.case, epidemic.summary) == (
        f"Between year 0 and year 2, the number of well goes from about 29.9 to about {30 - 10 * sick:.3g} foxes and "
        f"the number of sick goes from about 0.1 to about {10 * sick:.3g} foxes. "
        "The numerical error of these figures was not estimated."
    )
    rows = dict(summary_rows(epidemic.summary))
    assert rows["Total"].endswith("for all species together")
    assert "with every species sparse at once" in rows["Growth rate"]
    parts = re.search(r"\(well (\S+), sick (\S+)\)", rows["Habitat wood"]).groups()
    assert list(map(float, parts)) == pytest.approx([6 - 2 * sick, 2 * sick], rel=2e-3)
    page = text_of(epidemic.save(folder, plots=False))
    assert "|density of sick (foxes per km)|1. <den>|1.5|" in page
    parts = ("Between year 0", "|Results|", "|The case|", "|How it was solved|", "|Solved by|")
    assert (places := [page.index(part) for part in parts]) == sorted(places)
    frame = frames_of(epidemic._solution)[-1]
    assert (frame.name, frame.quantity, frame.axes[0]) == ("year 2", "density (foxes per km)", "x (km)")


def test_a_threshold_of_several_species_says_whose_growth_it_is():
    species = {name: {"rates": {"mortality": deaths}} for name, deaths in (("fox", 0.7), ("hare", 0.4))}
    rates = {"diffusion": 2, "growth": 1.3, "capacity": 5}
    summary = popfem.threshold(dispersal(interval(), rates, species=species), "rates.growth", 0.1, 0.6)
    assert summary["threshold"]["value"] == pytest.approx(0.4, rel=1e-3)
    assert dict(summary_rows(summary))["Above it"] == "with every species sparse at once, their sum grows"


def test_sentences_claim_no_more_than_the_errors_allow():
    case = popfem.load(dispersal(interval(), labels=LABELS), {"output.error": True})
    run = {"total": 12.0, "total_error": 1e-4, "growth_rate": -0.35, "growth_rate_error": 1e-4}
    assert "halves about every 1.98 years" in said(case, run)
    assert "too near zero to tell" in said(case, run | {"growth_rate_error": 0.4})
    assert "sparse" not in said(case, run | {"rates_vary": True})
    assert "unstable" in said(case, run | {"stable": False})

    culled, taken = popfem.load(case, {"removal.pelts": {"rate": 1, "weight": 2}}), run | {"removals": {"pelts": 24}}
    assert "“pelts” comes to about 24 per year." in said(culled, taken)
    assert "about 24 over the run." in said(popfem.load(culled, {"time.end": 3, "initial.u": 1}), taken)

    changes = {"base": 0, "cull": -3, "fence": 0.01}
    each = {name: run | {"change": {"total": one}, "change_errors": {"total": 0.02}} for name, one in changes.items()}
    words = said(case, {"scenarios": each})
    assert "“cull” lowers the total by about 3 foxes. The scenario “fence” makes no difference" in words

    estimate = {"value": 3.41, "ci95": [3.04, 3.83], "bounds": [0.5, 100], "profile_ci95": [3.07, 3.82]}
    fit = run | {"samples": 16, "fit": {"D": estimate}}
    assert "D at 3.41, with a 95% profile interval from 3.07 to 3.82" in said(case, fit)
    assert "do not pin D down" in said(case, fit | {"fit": {"D": estimate | {"profile_ci95": [3.07, 100]}}})
    assert "3.41" not in said(case, fit | {"converged": False})

    found = {"key": "F", "value": 0.8054, "error": 1e-6, "figure": "growth_rate", "target": 0, "rises": False}
    assert "F is about 0.805. Just below it a sparse population grows" in said(case, {"threshold": found})

    best = {"figure": "total", "value": 20, "value_error": 0.3, "parameters": {}, "without": 10, "even": 19.5}
    words = said(case, {"optimum": best | {"without_error": 0, "even_error": 0.3}})
    assert "10 foxes more than by doing nothing. That cannot be told from the result of spreading" in words


def test_a_stable_distribution_has_no_total_to_tell():
    result = popfem.run(EXAMPLES["medfly"], {"time": None, "output.error": False})
    assert "doubles about every 1.65 days" in (words := said(result.case, result.summary))  # ln 2 / 0.41905662
    assert "flies" not in words


def test_the_page_names_no_folder(tmp_path):
    (home := tmp_path / "Ann Smith" / "secret").mkdir(parents=True)
    result = popfem.run(popfem.new("life-table", home), {"output.error": False, "time.end": 2041})
    result.summary["warnings"].append(
        f"{home}/a.csv is not {home}/b.csv, and 3 /x/ 2 stays. Set method.tolerance = 1e-05"
    )
    page = text_of(result.save(tmp_path / "out", plots=False))
    assert not any(part in page for part in ("secret", "Smith", tmp_path.name))
    assert "a.csv is not b.csv, and 3 /x/ 2 stays. Set method.tolerance = 1e-05" in page
    assert 'file = "life-table.csv"' in page
    assert popfem.run(tmp_path / "out" / "case.toml").summary["total"] == result.summary["total"]


def readings(result, points):
    """What the page's data give at these times and ages, on the map over time and age."""
    data = json.loads(packed(frames_of(result._solution)))
    stream, (frame,) = zlib.decompress(base64.b64decode(data["stream"])), data["subjects"][-1]["frames"]

    def numbers(start, count, width):
        planes = np.frombuffer(stream, np.uint8, count * width, start).reshape(width, count)
        return np.cumsum(planes.T.copy().view(f"<u{width}"), dtype=f"<u{width}")

    mesh, (first, last) = data["meshes"][frame["mesh"]], np.arcsinh(np.r_[frame["low"], frame["high"]] / frame["knee"])
    values = frame["knee"] * np.sinh(first + numbers(*frame["codes"]) / 65534 * (last - first))
    vertices = mesh["low"] + np.array([numbers(*axis) for axis in mesh["points"]]).T / mesh["steps"] * mesh["span"]
    triangles = np.array([numbers(*corner) for corner in mesh["triangles"]]).T
    triangles = triangles[shapely.area(shapely.polygons(vertices[triangles])) > 0]
    held = triangles[shapely.STRtree(shapely.polygons(vertices[triangles])).nearest(shapely.points(points))]
    weights = np.linalg.solve(np.insert(vertices[held], 2, 1, axis=2).mT, np.insert(points, 2, 1, axis=1)[..., None])
    return (weights[..., 0] * values[held]).sum(axis=1)


def test_the_map_over_time_and_age_follows_the_medflys_first_two_generations(tmp_path):
    def survival(age):
        return np.exp(-0.00095 / 0.0581 * np.expm1(0.0581 * age))

    def exact(t, a):
        if a > t:
            return 100 * (a < t + 1) * survival(a) / survival(a - t)
        born = t - a
        eggs = quad(lambda b: exact(born, b) * 47 * np.exp(-0.04 * (b - 11)), max(born, 11), max(born + 1, 11))[0]
        return eggs * survival(a)

    result, random = popfem.run(EXAMPLES["medfly"], {"output.error": False}), np.random.default_rng(0)
    births = [-1.03, -0.97, -0.5, -0.03, 0.03, 5, 9.97, 10.5, 10.97, 11.4, 20.5]
    points = np.array([(t, t - born) for born in births for t in random.uniform(max(born, 0), 40, 20)])
    assert readings(result, points) == pytest.approx([exact(*one) for one in points], rel=2e-3, abs=1e-3)
    # In the picture, the gap between the generations is as dark as the ages that nobody has reached.
    pixels = np.asarray(Image.open(result.plot(tmp_path / "surface.png", "surface")))
    dark = (pixels == (68, 1, 84)).all(axis=2)
    column = dark[:, np.flatnonzero(dark.any(axis=0))[0] + 500]
    edges = np.flatnonzero(np.diff(column))
    cohort, gap = np.diff(edges[-3:])
    assert gap / cohort == pytest.approx(10, rel=0.15)


@pytest.mark.parametrize("tables", [{}, {"event": [{"times": [1.5], "multiply": 0.4}]}], ids=["strip", "event"])
def test_that_map_keeps_jumps_when_it_is_refined_or_ends_within_a_step(tables):
    case = aged(10, 20, {"mortality": 0.3}, "where(2 < a < 2.5, 7, 0)", 3.2, method={"tolerance": 1e-6}, **tables)
    result = popfem.run(case)
    t, first = np.meshgrid([0.1, 1.48, 1.52, 2.77, 3.19], [1.98, 2.02, 2.3, 2.48, 2.52])
    exact = 7 * (abs(first - 2.25) < 0.25) * np.exp(-0.3 * t) * np.where((t > 1.5) & bool(tables), 0.4, 1)
    assert readings(result, np.c_[t.ravel(), (t + first).ravel()]) == pytest.approx(exact.ravel(), rel=2e-3, abs=1e-6)


def test_a_thinned_graph_keeps_a_faint_narrow_cohort():
    ages = np.linspace(0, 100, 20_001)
    values = 1e8 * np.exp(-ages) + 5 * (abs(ages - 61.3) < 0.02)
    kept = thinned_line([graph_frame("", "", ages, values, "u", "age")], 400).kept
    assert len(kept) <= 401
    assert np.interp(ages, ages[kept], values[kept]) == pytest.approx(values, rel=0.02, abs=1e-6)


def test_only_a_map_that_would_be_dark_gets_a_log_scale():
    distance = np.hypot(*np.moveaxis(GRID, -1, 0))
    for values, is_log in ((k0(distance / 2), True), (k0(distance / 20), False), (1.0 * (distance < 3), False)):
        assert lattice_surface(SQUARE, GRID, values, "viridis", (0, values.max())).legible().is_log == is_log


def test_an_invasions_first_snapshot_shows_and_its_arrivals_end_with_the_run():
    setting = Setting.of(popfem.load(dispersal(rectangle(), labels=LABELS)))
    values = np.stack([peak * np.exp(-(GRID**2).sum(axis=-1) / 50) for peak in (1.5, 50)])
    scene, names, _, limits = on_own_peaks(Scene(setting, SQUARE, GRID, [2030, 2040], values, np.zeros((0, 2, 2))))
    assert scene.values[0].max() == limits[1]
    assert names[0] == "year 2030, peak 1.49"
    arrivals = spread_charts.Arrivals("", setting, (2030, 2040), SQUARE, GRID, {}, {}, scene.borders)
    assert spread_charts._label(arrivals, "grey").endswith("grey: not by year 2040")


def test_a_failed_run_is_not_drawn(monkeypatch):
    rows = [{"D": -9, "failed": "negative", "total": None}, *({"D": D, "failed": None, "total": D} for D in (1, 2))]
    summary, drawn = {"title": "", "varied": ["D"], "rows": rows, "failures": 1}, []
    monkeypatch.setattr(question_charts, "save", lambda axes, _: drawn.append(axes))
    case = popfem.load(dispersal(interval(), labels=LABELS))
    question_charts.draw_grid(summary, [("total",)], None, case)
    assert drawn[0].get_xlim()[0] > 0
    assert drawn[0].get_ylabel() == "total (foxes)"
    assert "without 1 run that failed" in drawn[0].figure.get_suptitle()
    assert "from about 1 foxes with D = 1 to about 2 foxes with D = 2. 1 run failed" in said(case, summary)
