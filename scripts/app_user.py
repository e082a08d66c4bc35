"""A running app, and someone who uses its page, for the tests and the manual's picture."""

import re
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from playwright.sync_api import Browser, Locator

type Place = tuple[float, float]


@contextmanager
def served(folder: str | Path, *arguments: str | Path) -> Iterator[Any]:
    """The server's process, with its ``address``."""
    command = [sys.executable, "-m", "popfem", "app", "--no-browser", *arguments]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as server:
        try:
            server.address = re.search(r"http\S+", server.stdout.readline() or server.stderr.read())[0]
            yield server
        finally:
            server.kill()


def workers_of(server: Any) -> list[int]:
    """The ids of the server's own Python children."""
    ids = [
        int(one)
        for task in Path(f"/proc/{server.pid}/task").iterdir()
        for one in (task / "children").read_text().split()
    ]
    return [one for one in ids if b"child.serve" in Path(f"/proc/{one}/cmdline").read_bytes()]


class User:
    """``faults`` are the errors of the page's script, and its requests to anywhere else."""

    def __init__(self, browser: Browser, address: str, **device: Any) -> None:
        self.faults, self.context = [], browser.new_context(**{"viewport": {"width": 1400, "height": 900}} | device)
        self.page = page = self.context.new_page()
        page.set_default_timeout(120_000)
        page.on("pageerror", self.faults.append)
        page.on("request", lambda one: one.url.startswith((address, "data:", "blob:")) or self.faults.append(one.url))
        page.goto(address)

    def status(self, pattern: str = "Checked|mistake|failed") -> str:
        """The badge, once it says so."""
        return self.page.wait_for_selector(f"#badge:text-matches('{pattern}')").text_content()

    def figure(self, name: str) -> float:
        """The first number of a row of the checked answer."""
        assert self.status().startswith("Checked"), self.page.text_content("#fault")
        words = self.page.locator("#table tr", has_text=name).first.locator("td").text_content()
        return float(re.search(r"−?\d[\d.]*", words)[0].replace("−", "-"))

    def field(self, key: str) -> Locator:
        """The one with this label, such as a dotted key."""
        return self.page.get_by_label(key, exact=True)

    def type(self, key: str, text: str) -> None:
        """Fill a field, and press Enter."""
        self.field(key).fill(text)
        self.field(key).press("Enter")

    def pixel(self, *place: float) -> Place:
        """Where a place of the map is in the window."""
        (plot := self.page.locator("#plot")).scroll_into_view_if_needed()
        box, (x, y) = plot.bounding_box(), self.page.evaluate("place => plot.toCanvas(place)", list(place))
        return box["x"] + x, box["y"] + y

    def draw(self, tool: str, *places: Place) -> None:
        """Add a zone, a barrier, a release or a probe, and wait for the answer."""
        self.page.click(f"text=Add a {tool}")
        for place in places:
            self.page.mouse.click(*self.pixel(*place))
        if self.page.is_visible("#finish"):
            self.page.click("#finish")
        self.status()

    def drag(self, start: Place, end: Place) -> None:
        """Move what lies at a place of the map, and wait for the answer."""
        self.page.mouse.move(*self.pixel(*start))
        self.page.mouse.down()
        self.page.mouse.move(*self.pixel(*end), steps=3)
        self.page.mouse.up()
        self.status()

    def ask(self, tab: str, question: str, **options: str | float) -> Any:
        """The outcome, once there is one."""
        self.page.click(f"nav >> text={tab}")
        for name, value in options.items():
            entry = self.page.locator(f"#{question} [name={name}]")
            (entry.select_option if isinstance(value, str) else entry.fill)(str(value))
        self.page.click(f"#{question} form button")
        return self.page.wait_for_selector(f"#{question} .outcome:not(.outdated):has(iframe, .mistake)")
