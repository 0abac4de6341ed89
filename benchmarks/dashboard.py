"""The dashboard's speed, in a real browser on the same machine."""

import os
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import psutil
from playwright.sync_api import expect

from benchmarks.waiting import run
from tests.browser import browser, dashboard, go_to, new_page, press, settle, upload

# Notes, in the page's own clock, the last click and the moment that the script next came to rest.
_STOPWATCH = """() => {
    const app = document.querySelector('[data-testid=stApp]');
    document.addEventListener('pointerdown', () => { window.clicked = performance.now() }, true);
    new MutationObserver(() => { if (app.dataset.testScriptState === 'notRunning') window.rested = performance.now() })
        .observe(app, {attributeFilter: ['data-test-script-state']});
}"""


def _wait_for_comparison(page: Any) -> None:
    expect(page.get_by_role("button", name="Whole analysis")).to_be_visible()


def _timed(page: Any, name: str, click: Callable[[], None]) -> str:
    click()
    page.wait_for_timeout(700)
    page.wait_for_function("window.rested > window.clicked")
    return f"{name} {page.evaluate('window.rested - window.clicked') / 1000:.2f}"


def clicks() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder, dashboard(Path(folder)) as (address, _), browser() as running:
        run("stemcore.warmup", folder)
        run("stemcore simulate --generator realistic --side 159 --spacing 25.68 --out frame.tif", folder)
        page = new_page(running, address)
        began = time.perf_counter()
        page.get_by_role("button", name="Run a simulated example").click()
        _wait_for_comparison(page)
        yield f"home button to Compare Models filled: {time.perf_counter() - began:.1f} s"
        settle(page)
        page.evaluate(_STOPWATCH)
        for visit in ("first", "second"):
            times = [
                _timed(page, title, partial(go_to, page, title))
                for title in ("Upload & Locate", "Maps", "Windows", "Compare Models", "Simulation Study", "Fit")
            ]
            times += [
                _timed(page, tab, partial(press, page, tab))
                for tab in ("Displacements", "Model checks", "Paper", "Default")
            ]
            yield f"{visit} visit, seconds: {', '.join(times)}"

        go_to(page, "Simulation Study")
        press(page, "Run your own")
        began = time.perf_counter()
        page.get_by_role("button", name="Run the study").click()
        expect(page.get_by_text("10 data sets under")).to_be_visible()
        yield f"classroom study: {time.perf_counter() - began:.1f} s"

        go_to(page, "Upload & Locate")
        began = time.perf_counter()
        upload(page, Path(folder, "frame.tif"))
        expect(page.get_by_test_id("stMetricValue").first).to_contain_text(",")
        yield f"4096² upload to columns shown: {time.perf_counter() - began:.1f} s"
        settle(page)
        yield "4096², seconds: " + ", ".join(
            _timed(page, tool, partial(press, page, tool)) for tool in ("Region", "Move", "Region")
        )
        began = time.perf_counter()
        go_to(page, "Maps")
        expect(page.get_by_role("button", name="Whole analysis")).to_be_visible(timeout=900_000)
        yield f"4096² columns to maps shown: {time.perf_counter() - began:.0f} s"
        settle(page)
        controls = ("Uncertainty", "Uncertainty", "Arrows", "Cells", "Smooth", "B")
        yield "its maps, seconds: " + ", ".join(_timed(page, name, partial(press, page, name)) for name in controls)


def first_map() -> Iterator[str]:
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.dict(os.environ, STEMCORE_CACHE_DIR=folder),
        dashboard(Path(folder)) as (address, _),
        browser() as running,
    ):
        began = time.perf_counter()
        page = new_page(running, address)
        page.get_by_role("button", name="Map a simulated domain wall").click()
        expect(page.get_by_role("button", name="Whole analysis")).to_be_visible()
        is_compiling = not any(Path(folder).rglob("*run_hierarchical*.nbi"))
        yield f"empty cache, to the first map: {time.perf_counter() - began:.0f} s; still compiling: {is_compiling}"


def five_sessions() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder, dashboard(Path(folder)) as (address, server), browser() as running:
        pages = [new_page(running, address) for _ in range(5)]
        process = psutil.Process(server.pid)
        peak = 0
        began = time.perf_counter()
        for page in pages:
            page.get_by_role("button", name="Run a simulated example").click()
        while not all(page.get_by_role("button", name="Whole analysis").count() for page in pages):
            assert time.perf_counter() - began < 600
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.5)
        yield f"five sessions finished in {time.perf_counter() - began:.0f} s; the server peaked at {peak / 1e6:.0f} MB"
