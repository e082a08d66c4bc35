"""The report in a browser, its size, and a result in a notebook."""

import base64
import json
import re
import zlib
from dataclasses import replace

import numpy as np
import pytest
import shapely
from PIL import Image
from scipy.special import k0

import popfem
from popfem.results.explorer.frames import Frame, graph_frame
from popfem.results.presenters import final_frames, frames_of
from popfem.results.saving import save_folder
from popfem.runtime.parallel import from_root
from support import aged, dispersal, geojson, interval, rectangle

HOSTILE = '</script><img src="x" onerror="document.title=1"><!--<script> $a$ &amp;'
SQUARE = np.array([(0.0, 0), (1, 0), (0, 1), (1, 1)])
#: With closed edges, this start fades as 3 exp(−3t) + cos(πx/2) exp(−(3 + π²/2)t).
FADING = {"rates": {"diffusion": 2, "mortality": 3}, "initial": {"u": "3 + cos(pi * x / 2)"}}


def faded(x, t):
    return (3 + np.cos(np.pi * x / 2) * np.exp(-(np.pi**2) / 2 * t)) * np.exp(-3 * t)


class Reader:
    """Someone who has a report open."""

    def __init__(self, page):
        self.page = page

    def place(self, across, down):
        (plot := self.page.locator("#plot")).scroll_into_view_if_needed()
        box = plot.bounding_box()
        return round(box["x"] + across * box["width"]), round(box["y"] + down * box["height"])

    def words(self, across, down):
        self.page.mouse.move(*self.place(across, down))
        return self.page.text_content("#reading")

    def read(self, across=0.4, down=0.4):
        """The value and the coordinates at these shares of the canvas."""
        self.words(across, down)
        return self.numbers()

    def numbers(self):
        words = self.page.text_content("#reading").replace("\u202f", "").replace("×10", "e")
        words = re.sub("10(?=[⁻⁰¹²³⁴-⁹])", "1e", words).translate(str.maketrans("−⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "--0123456789"))
        return [float(n) for n in re.findall(r"(?:[≈=]|itude) (-?[\d.]+(?:e-?\d+)?)", words)]

    def press(self, key, times=1):
        for _ in range(times):
            self.page.press("#plot", key)
        return self.numbers()

    def slide(self, index):
        self.page.fill("#slider", str(index))
        return self.page.text_content("#moment")

    def dark_share(self):
        """Of the coloured pixels, those in the lowest twentieth of the scale."""
        return self.page.evaluate("""() => {
            const plot = document.getElementById("plot");
            const { data } = plot.getContext("2d").getImageData(0, 0, plot.width, plot.height);
            let [dark, all] = [0, 0];
            for (let i = 0; i < data.length; i += 4) {
                if (data[i + 3] === 255) [dark, all] = [dark + (data[i + 1] < 19), all + 1];
            }
            return dark / all;
        }""")


@pytest.fixture
def opened(browser):
    """Opens a folder's report with no network. The page must ask for nothing, and complain of nothing."""
    contexts, faults = [], []

    def open_report(folder, scripts=True, **device):
        contexts.append(browser.new_context(offline=True, java_script_enabled=scripts, **device))
        page, address = contexts[-1].new_page(), (folder / "report.html").as_uri()
        page.on("request", lambda request: request.url == address or faults.append(request.url))
        page.on("console", lambda message: faults.append(message.text))
        page.on("pageerror", faults.append)
        page.goto(address)
        if scripts:
            page.wait_for_selector("#plot")
        return Reader(page)

    open_report.faults = faults
    yield open_report
    for context in contexts:
        context.close()
    assert not faults


def explored(result, folder, frames=None, writers=()):
    """Save a report that has the explorer, without waiting for pictures."""
    save_folder(folder, result.case, result.summary, writers, frames_of(result._solution) if frames is None else frames)
    return folder


def grid_frame(subject, name, side, density, width=1.0):
    corners = np.indices((side, side)).reshape(2, -1).T
    points = (corners[:, None] + SQUARE) / side * (width, 1)
    return Frame(subject, name, SQUARE, points, density(points[..., 0], points[..., 1]))


@pytest.fixture(scope="module")
def plain():
    return popfem.run(dispersal(interval(), title=HOSTILE))


@pytest.mark.parametrize("mesh", [interval(2), rectangle(cells=8), rectangle(cells=8, cell="quadrilateral")])
def test_pointing_reads_the_density_at_each_saved_time(mesh, opened, tmp_path):
    result = popfem.run(dispersal(mesh, **FADING, time={"end": 0.4, "save": [0.1, 0.2]}))
    reader = opened(explored(result, tmp_path))
    assert reader.page.text_content("#moment") == "t = 0.4"
    for index, time in enumerate((0, 0.1, 0.2, 0.4)):
        assert reader.slide(index) == f"t = {time}"
        for across in (0.15, 0.5, 0.8):
            value, x, *_ = reader.read(across)
            assert value == pytest.approx(faded(x, time), rel=5e-3)


def test_a_plume_opens_on_a_log_scale_and_can_be_zoomed_and_dragged(opened, tmp_path):
    mesh = {"shape": "rectangle", "x": [-12, 12], "y": [-8, 8], "size": 0.5}
    source = [{"at": [2, 1], "rate": 5}]
    reader = opened(
        explored(popfem.run(dispersal(mesh, {"diffusion": 2, "mortality": 3}, point_source=source)), tmp_path)
    )
    page = reader.page
    assert page.is_checked("#log")
    assert reader.dark_share() == pytest.approx(0.4, abs=0.05)  # beyond r ≈ 8.7, u is near a millionth of its peak
    page.select_option("#decades", "9")
    assert reader.dark_share() < 0.1
    page.uncheck("#log")
    assert reader.dark_share() > 0.85
    for across in (0.3, 0.45):  # the first is far out in the tail
        value, x, y = reader.read(across, 0.6)
        assert value == pytest.approx(5 / (4 * np.pi) * k0(np.sqrt(1.5) * np.hypot(x - 2, y - 1)), rel=0.05)

    def width():
        return reader.read(0.7)[1] - reader.read(0.3)[1]

    whole, held = width(), reader.read(0.6, 0.3)[1:]
    page.keyboard.down("Control")
    page.mouse.wheel(0, -300)
    page.keyboard.up("Control")
    page.wait_for_selector("#plot.zoomed")
    assert reader.read(0.6, 0.3)[1:] == pytest.approx(held, abs=0.02)
    page.mouse.down()
    reader.read(0.5, 0.5)
    page.mouse.up()
    assert reader.read(0.5, 0.5)[1:] == pytest.approx(held, abs=0.02)
    assert width() == pytest.approx(whole * np.exp(-0.7), rel=0.01)
    page.click("#whole")
    page.click("#closer")
    assert width() == pytest.approx(whole / 2, rel=0.01)


def test_the_keyboard_reads_and_zooms_and_the_wheel_scrolls_the_page(plain, opened, tmp_path):
    reader = opened(explored(plain, tmp_path, [grid_frame("u", "", 4, lambda x, y: 3 + 2 * x - y, width=2)]))
    reader.press("ArrowRight", 10)
    value, x, y = reader.press("ArrowUp", 4)
    assert [value, x, y] == pytest.approx([5.3, 1.5, 0.7], abs=0.01)
    assert reader.press("+") == pytest.approx([value, x, y], abs=0.01)
    assert reader.press("ArrowLeft", 4)[1] == pytest.approx(1.4, abs=0.01)
    assert reader.press("ArrowLeft", 60)[1] == pytest.approx(0, abs=0.01)  # the map has moved under the cursor
    reader.words(0.5, 0.5)
    scrolled = reader.page.evaluate("scrollY")
    reader.page.mouse.wheel(0, 100)
    reader.page.wait_for_function("before => scrollY > before", arg=scrolled)
    reader.press("-")
    assert reader.page.locator("#plot.zoomed").count() == 0


def test_a_phone_has_a_wide_map_and_pinches_it(plain, opened, tmp_path):
    frame = grid_frame("u", "", 4, lambda x, y: 3 + 2 * x - y)
    reader = opened(explored(plain, tmp_path, [frame]), viewport={"width": 390, "height": 800}, has_touch=True)
    (left, y), (right, _) = reader.place(0.4, 0.4), reader.place(0.6, 0.4)

    def pixels_across():
        return (right - left) / (reader.read(0.6)[1] - reader.read(0.4)[1])

    assert (whole := pixels_across()) > 300
    touch = reader.page.context.new_cdp_session(reader.page)
    for kind, half in (("touchStart", 20), ("touchMove", 40), ("touchMove", 60), ("touchEnd", 0)):
        fingers = [{"x": 200 + side * half, "y": y, "id": side + 1} for side in (-1, 1) if half]
        touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": fingers})
    assert pixels_across() == pytest.approx(3 * whole, rel=0.03)


def test_what_would_look_empty_opens_on_a_scale_that_shows_it(plain, opened, tmp_path):
    ages = np.linspace(0, 150, 301)
    frames = [graph_frame("steep", "", ages, 1e6 * np.exp(-0.4 * ages), "u", "age")]
    frames += [graph_frame("growing", f"t = {t}", ages, 30.0**t * (1 + ages), "u", "age") for t in range(3)]
    page = (reader := opened(explored(plain, tmp_path, frames))).page
    assert 30 < reader.read(0.97)[1] < 40  # u falls to a millionth at the age of 34.5
    page.select_option("#subject", "growing")
    assert reader.read(0.97)[1] > 145
    assert not page.is_checked("#shared")


def test_probes_samples_and_habitats_are_named_where_they_lie(opened, tmp_path):
    (tmp_path / "traps.csv").write_text("x,y,value\n0.2,0.3,2\n1.8,0.6,2\n0.2,0.3,3\n")
    fit = {"parameters": {"D": [1, 3]}, "samples": {"file": str(tmp_path / "traps.csv"), "value": "value"}}
    places = {"habitat": {HOSTILE: {"where": "x > 1.5"}}, "output": {"probes": {"nest": [0.5, 0.25]}, "error": False}}
    case = dispersal(rectangle(cells=8), {"diffusion": "D", "mortality": 3, "source": 6}, fit=fit) | places
    reader = opened(explored(popfem.run(case), tmp_path / "out"))
    marks = json.loads(reader.page.text_content("#places"))["marks"]
    assert [(mark["name"], mark["points"]) for mark in marks[:3]] == [
        ("nest", [[0.5, 0.25]]),
        ("", [[0.2, 0.3]]),
        ("", [[1.8, 0.6]]),
    ]
    assert (marks[3]["name"], marks[3]["points"][0][0]) == (HOSTILE, pytest.approx(1.75, abs=0.01))
    assert reader.words(0.8, 0.4).endswith(f", in {HOSTILE}")
    assert ", in" not in reader.words(0.3, 0.4)
    reader.page.select_option("#subject", "habitats")
    assert reader.page.inner_text("#legend") == HOSTILE


def test_each_species_can_be_chosen(opened, tmp_path):
    species = {
        name: {"rates": {"diffusion": 2, "mortality": 3, "source": source}}
        for name, source in (("hare", 6), ("lynx", 1.5))
    }
    case = {"model": "dispersal", "mesh": interval(), "species": species, "output": {"error": False}}
    reader = opened(explored(popfem.run(case), tmp_path))
    assert reader.page.is_hidden("#slider")
    for name, density in (("lynx", 0.5), ("hare", 2)):
        reader.page.select_option("#subject", name)
        assert reader.read()[0] == pytest.approx(density, rel=1e-3)


def test_ages_are_a_graph_and_a_map_over_time(opened, tmp_path):
    """With no births, u = (20 + a − t) exp(−0.3 t) at ages above t."""
    reader = opened(explored(popfem.run(aged(10, 40, {"mortality": 0.3}, "20 + a", 2)), tmp_path))
    value, age = reader.read(0.6)
    assert value == pytest.approx((18 + age) * np.exp(-0.6), rel=5e-3)
    assert reader.read(0.15)[0] == 0
    reader.page.select_option("#subject", "density over time and age")
    value, time, age = reader.read(0.3, 0.2)
    assert value == pytest.approx((20 + age - time) * np.exp(-0.3 * time), rel=5e-3)


def test_ages_with_space_show_their_bands_and_profiles(opened, tmp_path):
    """The same, in a closed interval where the start is uniform."""
    case = aged(
        10, 20, {"mortality": 0.3, "diffusion": 2}, "20 + a", 2, output={"age_bands": [[4, 6]], "probes": [0.5]}
    )
    reader = opened(explored(popfem.run(case | {"model": "age-dispersal", "mesh": interval(cells=4)}), tmp_path))
    assert reader.read()[0] == pytest.approx(8 * 24 * np.exp(-0.6), rel=5e-3)
    reader.page.select_option("#subject", "ages 4 to 6")
    assert reader.read()[0] == pytest.approx(2 * 23 * np.exp(-0.6), rel=5e-3)
    reader.page.select_option("#subject", "by age")
    value, age = reader.read(0.6)
    assert value == pytest.approx((18 + age) * np.exp(-0.6), rel=5e-3)


def test_a_map_gives_longitude_and_latitude_and_keeps_its_lake(opened, tmp_path):
    land = shapely.box(55, -21.5, 56, -20.5).difference(shapely.box(55.4, -21.1, 55.6, -20.9))
    mesh = {"file": geojson(tmp_path, [("land", land)]), "units": "km", "size": 15}
    result = popfem.run(dispersal(mesh))
    reader = opened(explored(result, tmp_path / "out"))
    value, x, y, *degrees = reader.read(0.35, 0.2)
    assert value == pytest.approx(2)
    assert result.case.mesh.to_plane([degrees])[0] == pytest.approx([x, y], abs=0.2)
    assert reader.words(0.49, 0.47).startswith("Outside the domain")


def test_runs_on_different_meshes_share_a_slider(opened, tmp_path):
    results = {
        n: popfem.run(dispersal(interval(n, 10 * n), {"diffusion": 2, "mortality": n, "source": 6})) for n in (1, 3)
    }
    frames = [frame for n, one in results.items() for frame in final_frames(one._solution, f"n = {n}", len(results))]
    reader = opened(explored(results[1], tmp_path, frames))
    assert reader.read(0.8)[0] == pytest.approx(2)
    assert reader.slide(0) == "n = 1"
    assert reader.read(0.2)[0] == pytest.approx(6)
    assert reader.words(0.8, 0.4).startswith("Outside the domain")


def test_a_jump_between_cells_stays_sharp(plain, opened, tmp_path):
    frame = grid_frame("u", "", 2, lambda x, y: np.where(x.mean(axis=1, keepdims=True) < 0.5, 7e-20, -3e-18) + 0 * y)
    reader = opened(explored(plain, tmp_path, [frame]))
    assert [reader.read(across)[0] for across in (0.47, 0.51)] == [7e-20, -3e-18]


def test_a_huge_result_is_thinned_to_fit(plain, opened, tmp_path):
    noise = np.random.default_rng(0)

    def pictures(folder):
        for name in ("density.png", "snapshots.png", "animation.gif"):
            Image.fromarray(
                noise.integers(0, 256, (1100, 1100, 3), dtype=np.uint8)[..., 0 if "gif" in name else slice(3)]
            ).save(folder / name)

    first = grid_frame("u", "", 300, lambda x, y: 2 + np.sin(3 * x) * y)
    frames = [replace(first, name=f"t = {t}", values=t * first.values) for t in range(1, 41)]
    frames += [grid_frame("noise", f"{n}", 60 + n, lambda x, _: noise.lognormal(0, 5, x.shape)) for n in range(30)]
    frames.append(graph_frame("long", "", x := np.linspace(0, 1, 10**6), 1 + x, "u", "x"))
    summary = plain.summary | {"warnings": ["é<" * 10**4] * 500}
    save_folder(tmp_path, plain.case, summary, [pictures], frames)
    assert (tmp_path / "report.html").stat().st_size < 5e6
    reader = opened(tmp_path)
    assert reader.page.is_visible("#thinned")
    assert reader.page.locator("img").count() == 2
    assert "animation.gif is too large for this page" in reader.page.inner_text("body")
    for across in np.linspace(0.19, 0.79, 7):
        value, x, y = reader.read(across, across)
        assert value == pytest.approx(40 * (2 + np.sin(3 * x) * y), rel=5e-3)


def test_text_stays_text_and_no_other_script_runs(plain, opened, tmp_path):
    frames = [graph_frame(name, HOSTILE, np.arange(3.0), np.ones(3), HOSTILE, HOSTILE) for name in (HOSTILE, "other")]
    reader = opened(explored(plain, tmp_path, frames))
    page = reader.page
    assert page.title() == page.text_content("h1") == page.text_content("#moment") == HOSTILE
    assert page.locator("#subject option").all_text_contents() == [HOSTILE, "other"]
    assert reader.words(0.5, 0.5).startswith(f"{HOSTILE} ≈ 1 at")
    assert page.locator("img").count() == 0
    report = tmp_path / "report.html"
    report.write_text(report.read_text().replace("</body>", "<script>document.title = 1</script></body>"))
    assert opened(tmp_path).page.title() == HOSTILE
    assert "Content Security Policy" in opened.faults.pop()


def test_the_report_reads_with_scripts_off(plain, opened, tmp_path):
    page = opened(plain.save(tmp_path), scripts=False).page
    assert page.is_hidden("#explorer")
    assert page.locator("img[alt=density]").bounding_box()["height"] > 200
    assert all(words in page.inner_text("body") for words in ("Total", "The density at the end", "The case"))


def test_without_plots_there_is_no_script(plain, tmp_path):
    page = (plain.save(tmp_path, plots=False) / "report.html").read_text()
    assert "<script" not in page
    assert "script-src" not in page


@pytest.mark.parallel
def test_the_frames_hold_the_cells_of_every_rank(folder):
    result = popfem.run(
        dispersal(rectangle(cells=8), **FADING, time={"end": 0.4}, habitat={"east": {"where": "x > 1.5"}})
    )
    explored(result, folder, frames := frames_of(result._solution))
    shares = from_root(lambda: np.bincount(frames[0].habitats.codes.ravel()) / frames[0].habitats.codes.size)
    assert shares == pytest.approx([0, 0.75, 0.25])

    def check():
        data = json.loads(re.search(r'id="frames">(.*?)</script>', (folder / "report.html").read_text())[1])
        stream, (mesh,) = zlib.decompress(base64.b64decode(data["stream"])), data["meshes"]

        def numbers(start, count, width):
            planes = np.frombuffer(stream, np.uint8, count * width, start).reshape(width, count)
            return np.cumsum(planes.T.copy().view(f"<u{width}"), dtype=f"<u{width}")

        points = np.array([numbers(*axis) for axis in mesh["points"]]).T / mesh["steps"] * mesh["span"]
        triangles = shapely.polygons(points[np.array([numbers(*corner) for corner in mesh["triangles"]]).T])
        return shapely.area(triangles).sum(), data["subjects"][0]["frames"][-1]

    area, last = from_root(check)
    assert area == pytest.approx(2, rel=1e-9)
    assert [last["high"], last["low"]] == pytest.approx(faded(np.array([0, 2]), 0.4), rel=1e-3)


def test_a_notebook_shows_the_figures_and_the_main_picture(plain):
    html = plain._repr_html_()
    assert "<th>Total</th><td>2" in html
    assert html.count("<img") == html.count('<img src="data:image/png;base64,iVBOR') == 1
    assert "<script" not in html
