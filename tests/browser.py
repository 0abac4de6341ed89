"""A real dashboard server and a real browser, for the end-to-end test and the benchmarks."""

import contextlib
import os
import shutil
import socket
import subprocess
import sys
import time

from playwright.sync_api import expect, sync_playwright

PATIENCE_MS = 180_000  # the first fit on a machine waits for compilation


def chromium():
    return os.environ.get("STEMCORE_CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")


@contextlib.contextmanager
def dashboard(folder, command=None, port=None):
    """Start `stemcore` in `folder`. Gives its address and its process."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = port or probe.getsockname()[1]
    command = command or [sys.executable, "-m", "stemcore", "--no-browser", "--port"]
    with (folder / "server.log").open("w") as log:
        environment = os.environ | {"STEMCORE_WORK_DIR": str(folder / "work")}
        server = subprocess.Popen([*command, str(port)], cwd=folder, env=environment, stdout=log, stderr=log)
    try:
        for _ in range(600):
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0 or server.poll() is not None:
                    break
            time.sleep(0.1)
        assert server.poll() is None, (folder / "server.log").read_text()
        yield f"http://127.0.0.1:{port}", server
    finally:
        server.terminate()
        server.wait(30)


@contextlib.contextmanager
def browser():
    expect.set_options(timeout=PATIENCE_MS)
    flags = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium(), args=flags)


def new_page(running, address, theme="light", height=900, width=1280):
    page = running.new_context(viewport={"width": width, "height": height}, color_scheme=theme).new_page()
    page.set_default_timeout(PATIENCE_MS)
    page.goto(address)
    expect(page.get_by_text("Version")).to_be_visible()
    settle(page)
    return page


def settle(page):
    """Wait until the script has run to its end, and has stayed there through a redraw."""
    for _ in range(2):
        page.wait_for_timeout(250)
        expect(page.get_by_test_id("stApp")).to_have_attribute("data-test-script-state", "notRunning")
    assert page.get_by_test_id("stException").count() == 0, page.get_by_test_id("stException").inner_text()


def go_to(page, title):
    page.get_by_test_id("stSidebar").get_by_role("link", name=title).click()
    settle(page)


def press(page, name):
    page.get_by_test_id("stMain").get_by_text(name, exact=True).locator("visible=true").first.click()
    settle(page)


def choose(page, label, option):
    page.get_by_role("combobox", name=label).click()
    page.get_by_role("combobox", name=label).fill(option)
    page.get_by_role("option", name=option, exact=True).click()
    settle(page)


def upload(page, path):
    page.locator("input[type=file]").first.set_input_files(path)
    expect(
        page.get_by_test_id("stSidebar").get_by_text(".", exact=False).filter(has_not_text="Version")
    ).to_be_visible()
    settle(page)


def picture(page):
    found = page.locator(".stage canvas[data-drawn]").first
    expect(found).to_be_visible()
    return found


def on_screen(page, points):
    """Give the places on the screen of (x, y) pixels of the image in the page's first picture."""
    picture(page).scroll_into_view_if_needed()
    return picture(page).evaluate(
        """(surface, points) => {
            const box = surface.getBoundingClientRect();
            return points.map(point => surface.canvas.toScreen(point)).map(([u, v]) => [box.x + u, box.y + v]);
        }""",
        points,
    )


def answered(page):
    expect(picture(page)).to_have_attribute("aria-busy", "false")
    settle(page)


def drag(page, points, wait=answered):
    places = on_screen(page, points)
    page.mouse.move(*places[0])
    page.mouse.down()
    for place in places[1:]:
        page.mouse.move(*place, steps=3)
    page.mouse.up()
    wait(page)


def download(page, label, place=0):
    with page.expect_download() as started:
        page.get_by_role("button", name=label).nth(place).click()
    return started.value
