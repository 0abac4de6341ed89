"""Working on a picture and saving the work, in a real browser on the same machine."""

import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from playwright.sync_api import expect

import stemcore
from stemcore.simulate.scene import ALL_FAULTS, EXAMPLES
from stemcore.store.bundle import about_bundle
from stemcore.store.images import tiff_bytes
from stemcore.ui.launcher import app_script
from tests import browser as web

_SAVES = 30
_OTHER_QUESTION = "Are columns brighter beside bright neighbours?"
_HOSTED = ("-m", "streamlit", "run", str(app_script()), "--server.headless=true", "--server.address=127.0.0.1")
# Notes, in the page's own clock, the last release of a button or key and the next drawing of the map.
_STOPWATCH = """surface => {
    for (const kind of ['pointerup', 'keydown']) {
        document.addEventListener(kind, () => { window.asked = performance.now(); window.shown = 0 }, true);
    }
    const state = () => [surface.dataset.drawn, surface.getAttribute('aria-busy')];
    let before = state();
    new MutationObserver(() => {
        const now = state();
        if (now[1] === 'false' && (now[0] !== before[0] || before[1] === 'true')) window.shown ||= performance.now();
        before = now;
    }).observe(surface, {attributes: true});
}"""


def _finding(page: Any) -> str:
    web.go_to(page, "Compare Models")
    return str(page.get_by_test_id("stMain").get_by_role("heading").nth(1).inner_text())


def _start_study(running: Any, address: str) -> Any:
    page = web.new_page(running, f"{address}/Simulation_Study")
    web.press(page, "Run your own")
    web.choose(page, "Built-in setting", "faults")
    page.get_by_role("button", name="Run the study").click()
    return page


def saves() -> Iterator[str]:
    """Save work on a busy host, while two fits and another question's answer take turns on screen."""
    with (
        tempfile.TemporaryDirectory() as name,
        web.dashboard(Path(name), [sys.executable, *_HOSTED, "--server.port"]) as (address, _),
        web.browser() as running,
    ):
        folder = Path(name)
        image, _ = stemcore.simulate_image(EXAMPLES["clean"])
        (folder / "frame.tif").write_bytes(tiff_bytes(image.pixels))
        page = web.new_page(running, f"{address}/Upload_and_Locate")
        web.upload(page, folder / "frame.tif")
        web.go_to(page, "Fit")
        papers_question = page.get_by_role("combobox", name="Question").input_value()

        def show(result: str) -> None:
            web.go_to(page, "Fit")
            web.choose(page, "Question", result if result == _OTHER_QUESTION else papers_question)
            if result != _OTHER_QUESTION:
                web.press(page, result)

        results = ("Paper", "Default", _OTHER_QUESTION)
        for result in results:
            show(result)
            page.get_by_role("button", name="Fit").click()
            expect(page.get_by_text("Next: Compare Models")).to_be_visible()
        visitors = [_start_study(running, address) for _ in range(2)]
        on_screen = []
        while_busy = 0
        for number in range(_SAVES):
            show(results[number % len(results)])
            for visitor in visitors:
                if not visitor.get_by_role("button", name="Cancel").count():
                    visitor.get_by_role("button", name="Run the study").click()
                    expect(visitor.get_by_role("button", name="Cancel")).to_be_visible()
            on_screen.append(_finding(page))
            web.download(page, "Whole analysis").save_as(folder / f"{number}.stemcore")
            while_busy += all(visitor.get_by_role("button", name="Cancel").count() for visitor in visitors)
        yield f"{len(on_screen)} of {_SAVES} saves arrived, {while_busy} while both visitors' studies ran"
        for visitor in visitors:
            visitor.get_by_role("button", name="Cancel").click()
        alike = 0
        whole = 0
        for number, finding in enumerate(on_screen):
            page = web.new_page(running, f"{address}/Upload_and_Locate")
            path = folder / f"{number}.stemcore"
            web.upload(page, path)
            alike += _finding(page) == finding
            whole += len(about_bundle(path.read_bytes())["others"]) == len(results) - 1
            page.close()
        yield f"{alike} reopen to the finding on screen, of {len(set(on_screen))} kinds; {whole} hold every result"


def _redrawn(page: Any, act: Callable[[], None]) -> float:
    act()
    page.wait_for_function("window.shown > window.asked")
    seconds = page.evaluate("window.shown - window.asked") / 1000
    web.settle(page)
    return float(seconds)


def _mapped(page: Any) -> float:
    began = time.perf_counter()
    page.get_by_test_id("stSidebar").get_by_role("link", name="Maps").click()
    expect(page.get_by_text("What else the maps show")).to_be_visible()
    return time.perf_counter() - began


def redraws() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as name, web.dashboard(Path(name)) as (address, _), web.browser() as running:
        image, truth = stemcore.simulate_image(replace(ALL_FAULTS, side=51))
        Path(name, "frame.tif").write_bytes(tiff_bytes(image.pixels))
        page = web.new_page(running, f"{address}/Upload_and_Locate")
        web.upload(page, Path(name, "frame.tif"))
        web.picture(page)
        yield f"{len(truth.columns)} columns, to the first map: {_mapped(page):.1f} s"
        web.settle(page)
        web.picture(page).evaluate(_STOPWATCH)
        size = image.shape[0]
        quantities = (
            "Lattice: Spacing 1",
            "Lattice: Strain xx",
            "Columns: Height",
            "Lattice: Rotation",
            "Shifts: Displacement",
        )
        corners = [[[start, start], [start + size / 3, start + size / 4]] for start in range(60, 560, 100)]
        changes = {
            "a new quantity": [partial(web.choose, page, "Map of", quantity) for quantity in quantities[:-1]],
            "one seen before": [partial(web.choose, page, "Map of", quantity) for quantity in quantities[::-1]],
            "colours of the uncertainty": [partial(web.press, page, "Uncertainty")] * 4,
            "a region": [partial(web.drag, page, points) for points in corners],
        }
        web.press(page, "Region")
        for label, acts in changes.items():
            times = [_redrawn(page, act) for act in acts]
            yield f"{label}: median {statistics.median(times):.2f} s, at most {max(times):.2f}"
        for tool in ("Remove", "Add"):
            web.go_to(page, "Upload & Locate")
            web.press(page, tool)
            web.drag(page, [truth.columns[1275, :2].tolist()])
            yield f"{tool} one column, to its map: {_mapped(page):.1f} s"
