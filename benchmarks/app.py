"""How long a slider of the app takes to give its quick and its checked answer, beside `popfem run --quick`."""

import shutil
import statistics
import subprocess
import sys
import tempfile
from functools import partial

from playwright.sync_api import Browser, sync_playwright
from steady import best, measure

import popfem
from popfem.examples import EXAMPLES

SLIDERS = {"disc": ("rates.growth", 20, 1), "woodland": ("habitat.wood.diffusion", 0.4, 0.02)}
MOVES = 10
#: Move a slider, and give the seconds until the page has drawn an answer whose badge begins with a word.
_MOVE = """async ([key, value, word]) => {
    const [slider, began] = [document.querySelector(`[aria-label="Slider of ${key}"]`), performance.now()];
    slider.value = value;
    for (const type of ["input", "change"]) slider.dispatchEvent(new Event(type));
    while (!document.getElementById("badge").textContent.startsWith(word)) await new Promise(requestAnimationFrame);
    return (performance.now() - began) / 1000;
}"""


def waits(browser: Browser, name: str) -> dict[str, list[float]]:
    """For each kind of answer. A quick one is awaited while the checked one of the move before is being solved."""
    key, value, step = SLIDERS[name]
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "popfem", "app", "--no-browser", popfem.new(name, folder)]
        with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as server:
            try:
                (page := browser.new_page(viewport={"width": 1400, "height": 900})).goto(
                    server.stdout.readline().split()[-1]
                )
                page.wait_for_selector("#badge.checked", timeout=120_000)
                return {
                    word: [
                        page.evaluate(_MOVE, [key, value + sign * step * move, word]) for move in range(1, MOVES + 1)
                    ]
                    for word, sign in (("Quick", 1), ("Checked", -1))
                }
            finally:
                server.kill()


def main() -> None:
    """Print the median and the longest wait, and the command's time."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=["--disable-gpu"])
        for name in SLIDERS:
            found = waits(browser, name)
            (command,) = best(
                partial(measure, 1, "-m", "popfem", "run", EXAMPLES[name], "--json", "--quick", one_thread=False),
                repeats=2,
            )
            words = (f"{word} {statistics.median(each):.2f} s, at most {max(each):.2f}" for word, each in found.items())
            ratio = command["wall"] / statistics.median(found["Quick"])
            print(
                f"{name}: {'; '.join(words)}. The command takes {command['wall']:.1f} s, or {ratio:.0f} quick answers"
            )


if __name__ == "__main__":
    main()
