"""The app from end to end: its server, and its page in a browser."""

import http.client
import json
import os
import signal
import socket
import tomllib
from contextlib import ExitStack
from datetime import date
from urllib.parse import urlsplit

import numpy as np
import pytest
import rasterio
import shapely
from scipy.special import jn_zeros

import popfem
from app_user import User, served, workers_of
from popfem.examples import EXAMPLES
from support import assert_told, command, geojson

HOSTILE = '<img src="x" onerror="document.title=1"> & </script>'
LOWEST = jn_zeros(0, 1)[0] ** 2  # a disc of radius 1 with a lethal rim loses D times this, per head and time
#: Its edges are closed, so u = 2 everywhere.
FLAT = """# A plain field
model = "dispersal"
mesh = { shape = "rectangle", x = [0, 4], y = [0, 2], size = 0.5 }

[rates]
diffusion = 2  # my guess
mortality = 3
source = 6
"""


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    (folder := tmp_path_factory.mktemp("app") / "work").mkdir()
    with served(folder) as running:
        running.folder = folder
        yield running


def call(server, path, content=None, method="POST", **headers):
    """The status and the text of the server's reply."""
    address = urlsplit(server.address)
    line = http.client.HTTPConnection(address.hostname, address.port, timeout=60)
    headers = {name: value for name, value in ({"Origin": f"http://{address.netloc}"} | headers).items() if value}
    body = json.dumps(content).encode() if isinstance(content, dict) else content
    line.request(
        "GET" if content is None else method, path if path.startswith("/") else address.path + path, body, headers
    )
    with line.getresponse() as reply:
        return reply.status, reply.read().decode()


@pytest.fixture
def using(server, browser):
    """Opens the page, on a new case with this text if one is given."""
    users = []

    def use(text=None, **device):
        if text:
            name = f"case-{len(list(server.folder.iterdir()))}.toml"  # a name used before would bring back its draft
            (server.folder / name).write_text(text)
            assert call(server, "do/open_case", {"name": name})[0] == 200
        users.append(user := User(browser, server.address, **device))
        user.file = text and server.folder / name
        user.tables = lambda: tomllib.loads(user.status() and user.page.input_value("#text"))
        return user

    yield use
    for user in users:
        user.context.close()
        assert not user.faults


def test_an_example_is_slid_undone_saved_and_run_to_the_same_figures(using, server):
    page = (user := using()).page
    if page.wait_for_selector("#examples button, #study >> visible=true").get_attribute("id") == "study":
        page.click("#open")
    page.click("#examples button:has-text('lethal rim')")
    assert user.figure("Growth rate") == pytest.approx(20 - LOWEST, abs=1e-3)
    page.evaluate("""() => new MutationObserver(() => (window.states ??= []).push(
        [byId("badge").textContent, byId("sentences").textContent, byId("stamp").hidden],
    )).observe(byId("study").parentNode, { subtree: true, childList: true, attributes: true })""")
    old = page.text_content("#sentences")
    user.field("Slider of rates.growth").fill("30")
    assert user.figure("Growth rate") == pytest.approx(30 - LOWEST, abs=1e-3)
    seen = page.evaluate("states")
    badges = [*dict.fromkeys(badge for badge, *_ in seen)]
    assert badges == ["Solving. What is shown is out of date", "Quick answer, not checked", "Checked answer"]
    assert not any(is_current for _, sentences, is_current in seen if sentences == old)

    user.type("rates.diffusion", "2")
    assert user.figure("Growth rate") == pytest.approx(30 - 2 * LOWEST, abs=1e-3)
    page.click("#undo")
    total = user.figure("Total")
    page.click("#save")
    page.wait_for_selector("#saved:text-is('saved')")
    assert (server.folder / "disc.toml").read_text() == EXAMPLES["disc"].read_text().replace("= 20", "= 30")
    done = command("run", "disc.toml", "--json", "--no-plots", cwd=server.folder)
    assert json.loads(done.stdout)["total"] == pytest.approx(total, abs=1e-3)

    outcome = user.ask("Threshold", "threshold", key="rates.growth", low=4, high=9)
    assert "popfem threshold disc.toml --between rates.growth=4:9 --target growth_rate=0" in outcome.inner_text()
    assert "5.78" in page.frame_locator("#threshold iframe").locator("body").inner_text()
    page.click("#redo")
    page.wait_for_selector("#threshold >> text=Out of date")


def test_places_are_drawn_moved_and_deleted_and_scenarios_compared(using, server):
    page = (user := using(FLAT)).page
    assert user.figure("Total") == pytest.approx(16)
    user.draw("probe", (1, 1))
    user.drag((1, 1), (3.5, 0.5))
    assert user.tables()["output"]["probes"] == {"probe1": pytest.approx([3.5, 0.5], abs=0.01)}
    page.click("nav >> text=Scenarios")
    page.click("#rebase")
    user.draw("release", (1, 1.5))
    user.type("point_source.1.rate", "12")
    assert user.figure("Total") == pytest.approx(16 + 12 / 3, rel=1e-3)
    page.fill("#scenario-name", HOSTILE)
    page.click("#keep")
    assert user.figure("Total") == pytest.approx(16)
    user.ask("Scenarios", "scenarios")
    assert HOSTILE in page.frame_locator("#scenarios iframe").locator("body").inner_text()
    page.frame_locator("#scenarios iframe").locator("#plot").wait_for()
    summary = popfem.open_result(server.folder / "out" / "app" / f"{user.file.stem}-scenarios").summary
    assert summary["scenarios"][HOSTILE]["change"]["total"] == pytest.approx(4, rel=1e-3)
    assert page.locator("img").count() == 0

    user.draw("zone", (0.5, 0.3), (1.5, 0.3), (1.5, 1.7))
    user.drag((1.3, 0.7), (1.8, 0.7))
    user.drag((2, 1.7), (1, 1.7))  # a corner
    corners = np.array(user.tables()["zone"]["zone1"]["polygon"])
    assert corners == pytest.approx(np.array([(1, 0.3), (2, 0.3), (1, 1.7)]), abs=0.02)
    assert user.figure("Total") < 15.9
    page.keyboard.press("Delete")
    user.draw("barrier", (3, 0.2), (3, 1.8))
    assert [*user.tables()["barrier"], *user.tables().get("zone", ())] == ["barrier1"]
    assert user.figure("Total") == pytest.approx(16)


def test_an_event_is_given_a_date(using):
    page = (
        user := using(FLAT + "[time]\nend = 1\n[initial]\nu = 2\n[clock]\nstart = 2031-01-01\nunit = 'year'\n")
    ).page
    user.status()
    page.select_option("#adding", "an event on a date")
    user.field("event.1.times.1").fill("2031-10-01")
    assert user.figure("Total") == pytest.approx(16 - 8 * np.exp(-3 * (1 - 273 / 365.25)), rel=2e-3)
    assert "times = [2031-10-01]" in page.input_value("#text")


@pytest.mark.parametrize(("start", "first"), [(2025, "Between year 2025 and"), (40, f"({date.today().year}-01-01)")])
def test_a_new_calendar_suits_a_run_that_starts_late(using, start, first):
    timed = f"[time]\nstart = {start}\nend = {start + 1}\n[initial]\nu = 2\n[labels]\ntime = 'year'\n"
    (user := using(FLAT + timed)).status()
    user.page.select_option("#adding", "an event on a date")
    assert user.figure("Total") == pytest.approx(16 - 8 * np.exp(-3 * 0.9), rel=2e-3)
    assert first in user.page.text_content("#sentences")


def test_mistakes_stand_beside_their_keys_and_no_file_outside_is_read(using, server):
    page = (user := using(FLAT)).page
    user.status()
    user.type("rates.mortality", HOSTILE)
    assert user.status() == "The case has a mistake. What is shown is out of date"
    assert page.locator(".row", has=user.field("rates.mortality")).locator(".mistake").is_visible()
    page.click("nav >> text=Text")
    (server.folder.parent / "secret.geo").write_text("Point(1) = {0, 0, 0};")
    (server.folder / "link.geo").symlink_to(server.folder.parent / "secret.geo")
    for old, new, line, words in [
        ("source = 6", "source = 6 7", 8, "not valid TOML"),
        *((FLAT.splitlines()[2], f'mesh.file = "{name}"', 3, "outside") for name in ("../secret.geo", "link.geo")),
    ]:
        page.fill("#text", FLAT.replace(old, new))
        assert user.status().startswith("The case has a mistake")
        assert words in page.inner_text("#line-fault")
        assert page.evaluate("byId('line-fault').offsetTop") == pytest.approx(20 * (line - 1), abs=2)
    assert page.locator("img").count() == 0


def test_an_uploaded_raster_gets_a_table_of_rates_and_gives_a_geotiff_on_a_phone(using, server, tmp_path):
    page = (user := using(FLAT, viewport={"width": 390, "height": 800}, has_touch=True)).page
    rows = "\n".join(["11 41 41 41 82 82 82 82 82"] * 6)
    (file := tmp_path / "my cover.asc").write_text(
        f"ncols 9\nnrows 6\nxllcorner 4e5\nyllcorner 4e6\ncellsize 500\n{rows}"
    )
    page.click("#open")
    page.set_input_files("#upload", file)
    page.wait_for_selector("#importing:not([inert]) option:text-is('my cover.asc')", state="attached")
    page.click("text=Make a case")
    assert "names no coordinate system" in page.wait_for_selector("#trouble").inner_text()
    page.fill("[name=crs]", "EPSG:32612")
    page.click("text=Make a case")
    page.click("summary:text-is('habitat class 11')")
    page.click("text=Leave out of the domain >> visible=true")
    user.type("habitat.class 41.capacity", "40")
    user.type("Name of habitat.class 41", "wood")
    user.type("habitat.class 82.capacity", "40")
    assert user.figure("Total") == pytest.approx(12 * 40 * 0.8, rel=0.01)
    assert page.locator("#habitats td:last-child").all_text_contents()[0] in ("37%", "38%")
    user.ask("Report", "run")
    with page.expect_download() as download:
        page.click("a:text-is('density.tif')")
    with rasterio.open(download.value.path()) as density:
        assert (density.crs.to_epsg(), np.nanmedian(density.read(1))) == (32612, pytest.approx(32))
    assert page.evaluate("document.documentElement.scrollWidth") == 390


def test_a_map_in_degrees_has_its_classes_and_takes_a_probe_in_degrees(using, server):
    features = [("wood", shapely.box(55, -21.5, 55.4, -21)), ("cane", shapely.box(55.4, -21.5, 56, -21))]
    assert call(server, "do/open_map", {"name": str(geojson(server.folder, features)), "units": "km"})[0] == 200
    user = using()
    assert [*user.tables()["habitat"]] == ["wood", "cane"]
    user.draw("probe", (0.0, 0.0))
    assert user.tables()["output"]["probes"]["probe1"] == pytest.approx([55.5, -21.25], abs=0.003)


def test_long_work_is_cancelled_and_a_lost_worker_is_survived(using, server):
    page = (user := using(FLAT + "[time]\nend = 1\nstep = 1e-6\n")).page
    page.wait_for_selector("#solving progress[value]")
    page.click("#solving >> text=Cancel")
    assert user.status("Cancelled") == "Cancelled"
    page.click("text=Solve again")
    page.wait_for_selector("#solving progress[value]")
    for _ in ("quick", "checked"):
        for worker in workers_of(server):
            os.kill(worker, signal.SIGKILL)
        page.wait_for_function(
            "() => state.solving.status === 'failed' || (state.solving.stage === 'checked' && state.solving.fraction)"
        )
    assert user.status() == "The solve failed"
    assert "has ended" in page.inner_text("#fault")
    user.type("time.step", "0.01")
    assert user.figure("Total") == pytest.approx(16 * (1 - np.exp(-3)), rel=1e-3)


def test_work_outlasts_a_reload_and_a_killed_server_and_spares_a_changed_file(browser, tmp_path):
    (file := tmp_path / "flat.toml").write_text(FLAT)
    with ExitStack() as running:
        server = running.enter_context(served(tmp_path, "flat.toml"))
        page = (user := User(browser, server.address)).page
        user.type("rates.source", "9")
        page.click("nav >> text=Text")
        page.wait_for_selector("#saved:text-is('not saved')")
        page.press("#text", "Control+End")
        page.keyboard.type("# just typed")
        page.reload()
        page.wait_for_function("() => byId('text').value.endsWith('# just typed')")
        assert_told(command("app", "--no-browser", cwd=tmp_path), "running in")
        server.kill()
        assert user.status("No server")
        file.write_text(FLAT + "# theirs\n")
        page = (user := User(browser, running.enter_context(served(tmp_path)).address)).page
        assert user.figure("Total") == pytest.approx(24)
        page.click("#save")
        assert "has changed since it was opened" in page.wait_for_selector("#trouble").inner_text()
        page.on("dialog", lambda dialog: dialog.accept("mine.toml"))
        page.click("#save-as")
        page.wait_for_selector("#saved:text-is('saved')")
    assert file.read_text() == FLAT + "# theirs\n"
    assert (tmp_path / "mine.toml").read_text() == FLAT.replace("= 6", "= 9") + "# just typed"


def test_the_server_answers_only_its_own_page(server):
    address = urlsplit(server.address)
    assert call(server, "", Origin=None)[0] == call(server, "do/choices", {})[0] == 200
    for path in ("/", "/app.js", address.path[:-2] + "/", "/%C3%A9/"):
        assert call(server, path)[0] == 403
    assert call(server, "", Host=f"evil.example:{address.port}", Origin=None)[0] == 403
    for origin in ("http://evil.example", f"http://127.0.0.1:{address.port + 1}", "null", None):
        assert call(server, "do/choices", {}, Origin=origin)[0] == 403
    with pytest.raises(ConnectionRefusedError):  # another address of this machine
        socket.create_connection(("127.0.0.2", address.port), timeout=5)


def test_the_server_keeps_to_its_folder_and_limits_uploads(server):
    (outside := server.folder.parent / "outside.toml").write_text(FLAT)
    (server.folder / "leak.toml").symlink_to(outside)
    for name in ("../outside.toml", str(outside), "leak.toml"):
        assert "outside the folder" in call(server, "do/open_case", {"name": name})[1]
    assert "leak.toml" not in call(server, "do/choices", {})[1]
    assert call(server, "files/a.csv", b"1", "PUT")[0] == call(server, "files/a.csv", b"1", "PUT")[0] == 200
    before = sorted(server.folder.parent.rglob("*"))
    for name, headers in [
        *((name, {}) for name in ("a.csv", "leak.toml", "run.py", ".petscrc", "..%2Fb.csv")),
        ("big.tif", {"Content-Length": "600000000"}),
    ]:
        assert call(server, f"files/{name}", b"2", "PUT", **headers)[0] in (400, 404)
    assert sorted(server.folder.parent.rglob("*")) == before
    assert ((server.folder / "a.csv").read_text(), outside.read_text()) == ("1", FLAT)
    assert call(server, "results/run/..%2F..%2F..%2Fa.csv")[0] == 404


def test_a_start_that_cannot_work_is_told(server, tmp_path):
    assert_told(command("app", "none.toml", cwd=tmp_path), "There is no case file")
    assert_told(command("app", "--port", str(urlsplit(server.address).port), cwd=tmp_path), "Choose another")
