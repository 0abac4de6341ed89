"""The whole journey in a real browser, against the server that the `stemcore` command starts."""

import io
import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

from stemcore import Scene, load_analysis, simulate_image
from stemcore.simulate.scene import EXAMPLES
from stemcore.simulate.stacks import simulate_stack
from stemcore.store.images import tiff_bytes
from stemcore.ui.launcher import app_script
from tests.browser import (
    browser,
    choose,
    chromium,
    dashboard,
    download,
    drag,
    go_to,
    new_page,
    on_screen,
    picture,
    press,
    settle,
    upload,
)
from tests.maps.specimens import tilted_frame
from tests.seeds import known_fault, seeded

pytestmark = pytest.mark.skipif(not chromium() and not os.environ.get("CI"), reason="needs chromium on the PATH")


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    folder = tmp_path_factory.mktemp("elsewhere")
    image, truth = simulate_image(Scene(generator="realistic", side=16, spacing=28.0, sigma=90.0), seed=seeded(0))
    (folder / "frame.tif").write_bytes(tiff_bytes(image.pixels))
    with dashboard(folder) as (address, _), browser() as running:
        yield running, address, folder, truth
    assert "Traceback" not in (folder / "server.log").read_text()


def expect_columns(page, a, b):
    expect(page.get_by_test_id("stMetricValue")).to_have_text([str(a), str(b)])


def test_a_cold_link_says_what_to_do_first(session):
    running, address, _, _ = session
    page = new_page(running, f"{address}/Compare_Models")
    expect(page.get_by_text("First upload an image")).to_be_visible()
    page.get_by_role("link", name="Go to Upload & Locate").click()
    expect(page.get_by_role("button", name="Noisy")).to_be_visible()


def set_chains(page, count):
    page.get_by_role("spinbutton", name="Chains").fill(str(count))
    page.keyboard.press("Enter")
    settle(page)


def test_from_upload_to_a_reopened_analysis(session):
    running, address, folder, truth = session
    page = new_page(running, f"{address}/Upload_and_Locate", height=1100)
    upload(page, folder / "frame.tif")
    expect_columns(page, 225, 256)
    press(page, "Region")
    drag(page, [[10, 10], [368, 340]])
    expect_columns(page, 132, 156)

    x, y, _ = truth.columns[truth.site == 1][5 * 16 + 5]
    press(page, "Remove")
    drag(page, [[x - 8, y - 8], [x + 8, y - 8], [x + 8, y + 8], [x - 8, y + 8], [x - 8, y - 7]])
    expect_columns(page, 128, 155)
    press(page, "Add")
    drag(page, [[x, y]])
    expect_columns(page, 132, 156)

    go_to(page, "Fit")
    press(page, "Thorough")
    press(page, "Advanced")
    set_chains(page, 64)  # the most, so that on a fast machine too it outlasts a visit to another page
    page.get_by_role("button", name="Fit").click()
    expect(page.get_by_text("draws a chain").first).to_be_visible()
    go_to(page, "Windows")
    expect(page.get_by_test_id("stSidebar").get_by_text("Fitting")).to_be_visible()
    go_to(page, "Fit")
    page.get_by_role("button", name="Cancel").click()
    expect(page.get_by_text("The fit was stopped")).to_be_visible()
    press(page, "Quick")
    press(page, "Advanced")
    set_chains(page, 4)
    page.get_by_role("button", name="Fit").click()
    expect(page.get_by_role("tab", name="Chains")).to_be_visible()

    go_to(page, "Compare Models")
    finding = page.get_by_role("heading", name="alpha1 =").inner_text()
    table = page.locator("table").first.text_content()
    summary = download(page, "Summary table").path().read_bytes()
    download(page, "Whole analysis").save_as(folder / "work.stemcore")
    download(page, "Report").save_as(folder / "report.html")
    assert "alpha1" in table
    pd.testing.assert_frame_equal(pd.read_csv(io.BytesIO(summary)), load_analysis(folder / "work.stemcore").summary())

    fresh = new_page(running, f"{address}/Upload_and_Locate")
    assert fresh.get_by_test_id("stSidebar").get_by_text("frame.tif").count() == 0
    upload(fresh, folder / "work.stemcore")
    go_to(fresh, "Compare Models")
    expect(fresh.get_by_role("heading", name="alpha1 =")).to_have_text(finding)
    expect(fresh.locator("table").first).to_have_text(table)
    assert download(fresh, "Summary table").path().read_bytes() == summary
    settle(fresh)

    requests = []
    fresh.on("request", lambda request: requests.append(request.url))
    fresh.goto((folder / "report.html").as_uri())
    expect(fresh.locator(".finding").first).to_have_text(finding)
    assert fresh.locator(".js-plotly-plot").count() >= 10
    assert not [url for url in requests if url.startswith("http")]


@pytest.mark.statistical
def test_from_upload_to_a_map_a_reference_a_profile_and_a_figure(session):
    running, address, folder, _ = session
    image, _ = simulate_image(replace(EXAMPLES["film"], side=14, boundary=0.0), seed=seeded(0))
    (folder / "film.tif").write_bytes(tiff_bytes(image.pixels))
    page = new_page(running, f"{address}/Upload_and_Locate", height=1500)
    upload(page, folder / "film.tif")
    press(page, "Next: Maps")
    finding = page.get_by_role("heading", name="spacing")
    expect(finding).to_be_visible()
    is_named_as_a_step = "The spacing of B columns is" in finding.inner_text()
    settle(page)
    choose(page, "Map of", "Lattice: Strain xx")

    press(page, "Reference")
    drag(page, [[30, 30], [170, 330]])
    expect(page.get_by_role("columnheader", name="Reference")).to_be_visible()
    press(page, "Line")
    drag(page, [[340, 180], [30, 180]])
    expect(page.get_by_text("along the line", exact=False).last).to_be_visible()
    profile = pd.read_csv(download(page, "CSV", 1).path())
    assert profile["value"].iloc[[0, -1]].tolist() == pytest.approx([2, 0], abs=4 * profile["sd"].max())

    figure = download(page, "SVG")
    assert figure.suggested_filename == "strain_xx_B.svg"
    assert ">Reference<" in figure.path().read_text(encoding="utf-8")
    assert download(page, "PNG").path().read_bytes().startswith(b"\x89PNG")
    maps = load_analysis(download(page, "Whole analysis").path())
    assert maps.settings.reference == pytest.approx((30, 30, 170, 330), abs=2)

    page.mouse.move(*on_screen(page, [maps.table().loc[80, ["x", "y"]].tolist()])[0])
    expect(page.locator(".tip").first).to_contain_text("±")
    download(page, "Report").save_as(folder / "maps.html")
    page.goto((folder / "maps.html").as_uri())
    assert page.locator(".js-plotly-plot").count() >= 20
    known_fault(is_named_as_a_step, "a film's step in spacing is called a steady rise")


def test_marks_are_drawn_as_dragged_and_can_be_moved_resized_and_typed(session):
    running, address, folder, _ = session
    page = new_page(running, f"{address}/Upload_and_Locate")
    upload(page, folder / "frame.tif")
    press(page, "Next: Maps")
    numbers = page.get_by_label("Coordinates").first

    def marked_by(*points):
        drag(page, points, lambda _: expect(picture(page)).to_have_attribute("aria-busy", "false"))
        return [int(number) for number in numbers.input_value().split(",")]

    picture(page)
    press(page, "Line")
    for k, (dx, dy) in enumerate([(1, 0), (0, 1), (1, 1), (1, -1), (-1, 0), (0, -1), (-1, -1), (-1, 1)]):
        middle = np.array([200 + 9 * k, 260 - 9 * k])
        step = 140 * np.array([dx, dy])
        ends = [(middle - step).tolist(), (middle + step).tolist()]
        assert marked_by(*ends) == pytest.approx(np.ravel(ends), abs=1)
    press(page, "Region")
    for k, (dx, dy) in enumerate(
        [(150, 16), (16, 150), (-150, -16), (-16, -150), (150, -16), (-16, 150), (-150, 16), (16, -150)]
    ):
        middle = np.array([180 + 13 * k, 180 + 11 * k])
        ends = np.array([np.subtract(middle, (dx, dy)), np.add(middle, (dx, dy))])
        assert marked_by(*ends.tolist()) == pytest.approx(np.sort(ends, axis=0).ravel(), abs=1)

    numbers.fill("100,100,200,220")
    numbers.press("Enter")
    expect(picture(page)).to_have_attribute("aria-busy", "false")
    assert marked_by([199.5, 219.5], [300, 260]) == pytest.approx([100, 100, 300, 260], abs=1)
    press(page, "Move")
    assert marked_by([130, 99.5], [150, 129.5]) == pytest.approx([120, 130, 320, 290], abs=2)
    press(page, "Outline")
    assert marked_by([50, 50], [400, 60], [220, 400]) == pytest.approx([50, 50, 400, 60, 220, 400], abs=1)
    press(page, "Reference")
    drag(page, [[20, 300], [40, 320]])
    expect(page.locator(".message").first).to_contain_text("too few columns")
    expect(page.locator(".message").first).to_be_in_viewport()
    saved = load_analysis(download(page, "Whole analysis").path()).settings
    assert list(map(len, saved.regions)) == [4, 6] and saved.reference is None


def test_clicks_edit_while_zoomed_and_number_boxes_can_be_emptied(session):
    running, address, folder, _ = session
    frames, truth = simulate_stack(Scene(generator="realistic", side=10, spacing=28.0, gain=9.0), 2, 0.0, seeded(0))
    (folder / "two.tif").write_bytes(tiff_bytes(frames))
    page = new_page(running, f"{address}/Upload_and_Locate", height=1000)
    upload(page, folder / "two.tif")
    expect_columns(page, 81, 100)
    point = truth.columns[40, :2].tolist()
    page.mouse.move(*on_screen(page, [point])[0])
    page.mouse.wheel(0, -500)
    page.wait_for_timeout(200)
    zoomed = on_screen(page, [point, [0, 0]])
    assert zoomed[1][0] < 0
    for tool, count in (("Remove", 80), ("Add", 81), ("Remove", 80)):
        press(page, tool)
        drag(page, [point])
        expect_columns(page, count, 100)
    assert np.allclose(on_screen(page, [point, [0, 0]]), zoomed, atol=0.5)
    assert download(page, "Save view").path().read_bytes().startswith(b"\x89PNG")

    press(page, "Image options")
    for label, value in (("Frame, from 0", "1"), ("Pixel size (nm)", "0.02"), ("Spacing of A columns (px)", "28")):
        box = page.get_by_role("textbox" if label.startswith("Pixel") else "spinbutton", name=label)
        for text in (value, ""):
            box.fill(text)
            box.press("Enter")
            settle(page)
            expect_columns(page, 80, 100)
        expect(box).to_have_value("")
    go_to(page, "Maps")
    recipe = load_analysis(download(page, "Whole analysis").path()).crystal.recipe
    assert (recipe.frame, recipe.pixel_size_nm, recipe.spacing) == (None, None, None)


@pytest.mark.statistical
def test_a_question_of_ones_own_from_a_stack_of_files(session):
    running, address, folder, _ = session
    frames, _ = simulate_stack(replace(EXAMPLES["related"], side=13, gain=20.0), 3, 5.0, seeded(0))
    paths = [folder / f"part{number}.tif" for number in range(3)]
    for path, frame in zip(paths, frames, strict=True):
        path.write_bytes(tiff_bytes(frame))
    page = new_page(running, f"{address}/Upload_and_Locate", height=1300)
    upload(page, paths)
    expect(page.get_by_role("heading", name="Drift")).to_be_visible()
    go_to(page, "Fit")
    choose(page, "Question", "Are columns brighter beside bright neighbours?")
    page.get_by_role("button", name="Fit").click()
    expect(page.get_by_text("Found: the height of A columns rises")).to_be_visible()

    go_to(page, "Compare Models")
    finding = page.get_by_role("heading", name="Found:").inner_text()
    expect(page.get_by_test_id("stMetricLabel").first).to_have_text("Corrected")
    download(page, "Whole analysis").save_as(folder / "asked.stemcore")
    assert load_analysis(folder / "asked.stemcore").finding() == finding
    fresh = new_page(running, f"{address}/Upload_and_Locate")
    upload(fresh, folder / "asked.stemcore")
    go_to(fresh, "Compare Models")
    expect(fresh.get_by_role("heading", name="Found:")).to_have_text(finding)


def test_work_comes_back_after_a_reload_and_after_a_restart(session, tmp_path):
    running, _, folder, truth = session

    def carry_on(page):
        expect(page.get_by_text("frame.tif: columns")).to_contain_text("a fit")
        press(page, "Continue")
        expect(page.get_by_role("heading", name="alpha1 =")).to_have_text(finding)
        go_to(page, "Upload & Locate")
        expect_columns(page, 221, 255)

    with dashboard(tmp_path) as (address, _):
        page = new_page(running, f"{address}/Upload_and_Locate", height=1100)
        upload(page, folder / "frame.tif")
        x, y, _ = truth.columns[truth.site == 1][5 * 16 + 5]
        press(page, "Remove")
        drag(page, [[x - 8, y - 8], [x + 8, y - 8], [x + 8, y + 8], [x - 8, y + 8], [x - 8, y - 7]])
        expect_columns(page, 221, 255)
        go_to(page, "Fit")
        page.get_by_role("button", name="Fit").click()
        press(page, "Next: Compare Models")
        finding = page.get_by_role("heading", name="alpha1 =").inner_text()
        page.reload()
        carry_on(page)
    # The tab is left open, and finds out by itself.
    with dashboard(tmp_path, port=int(address.rpartition(":")[2])):
        expect(page.get_by_text("Carry on where")).to_be_visible()
        go_to(page, "Compare Models")
        carry_on(page)
    assert len(list((tmp_path / "work").iterdir())) == 1


def test_a_host_states_its_servers_lower_limit_and_takes_uploads_up_to_it(session, tmp_path, monkeypatch):
    monkeypatch.setenv("STEMCORE_MAX_FILE_MB", "300")
    flags = ["--server.headless=true", "--server.address=127.0.0.1", "--server.maxUploadSize=4", "--server.port"]
    (tmp_path / "large.tif").write_bytes((session[2] / "frame.tif").read_bytes() + bytes(3_000_000))
    with dashboard(tmp_path, [sys.executable, "-m", "streamlit", "run", str(app_script()), *flags]) as (address, _):
        page = new_page(session[0], f"{address}/Upload_and_Locate")
        assert "4MB per file" in page.get_by_test_id("stFileUploader").first.inner_text()
        upload(page, tmp_path / "large.tif")
        expect_columns(page, 225, 256)


def test_on_a_host_either_way_of_saving_gives_the_file_and_ends_the_warning(session, tmp_path):
    running, _, folder, truth = session
    flags = ["--server.headless=true", "--server.address=127.0.0.1", "--server.port"]
    with dashboard(tmp_path, [sys.executable, "-m", "streamlit", "run", str(app_script()), *flags]) as (address, _):
        page = new_page(running, f"{address}/Upload_and_Locate", height=1100)

        def saved_by(label):
            expect(page.get_by_text("Unsaved work")).to_be_visible()
            saved = load_analysis(download(page, label).path())
            expect(page.get_by_text("Unsaved work")).to_have_count(0)
            settle(page)
            return saved

        upload(page, folder / "frame.tif")
        x, y, _ = truth.columns[truth.site == 1][5 * 16 + 5]
        press(page, "Remove")
        drag(page, [[x - 8, y - 8], [x + 8, y - 8], [x + 8, y + 8], [x - 8, y + 8], [x - 8, y - 7]])
        expect_columns(page, 221, 255)
        assert saved_by("Save my work").crystal.survey.columns.n_b == 255
        go_to(page, "Fit")
        page.get_by_role("button", name="Fit").click()
        press(page, "Next: Compare Models")
        assert "hierarchical" in saved_by("Whole analysis").posteriors


def test_the_script_of_an_analysis_that_was_edited_by_hand_gives_the_same_table(session):
    running, address, folder, truth = session
    page = new_page(running, f"{address}/Upload_and_Locate", height=1300)
    upload(page, folder / "frame.tif")
    for tool, row in (("Remove", 40), ("Remove", 100), ("Add", 40)):
        press(page, tool)
        drag(page, [truth.columns[row, :2].tolist()])
    expect_columns(page, 224, 256)
    go_to(page, "Maps")
    press(page, "Calibrate")
    for label, text in (("The reference's lattice constant (pm)", "390.5"), ("The sites' elements", "Sr,Ti")):
        page.get_by_role("textbox", name=label).fill(text)
        page.get_by_role("textbox", name=label).press("Enter")
        settle(page)
    page.keyboard.press("Escape")
    table = pd.read_csv(saved := download(page, "Maps table").path())
    script = page.locator("code").filter(has_text="edit_columns").first.text_content()
    subprocess.run([sys.executable, "-c", script], cwd=folder, check=True)
    assert set(table["element"]) == {"Sr", "Ti"} and table["spacing_1_pm"].mean() == pytest.approx(390.5, abs=1)
    assert saved.read_text() == (folder / "maps.csv").read_text()


@pytest.mark.statistical
def test_from_a_folder_to_a_figure_that_compares_two_samples(session, tmp_path):
    page = new_page(session[0], f"{session[1]}/Compare_Frames", height=1300)
    for group in (0, 1):
        paths = [tmp_path / f"frame{seed}.tif" for seed in range(3 * group, 3 * group + 3)]
        for seed, path in enumerate(paths, 3 * group):
            path.write_bytes(tiff_bytes(tilted_frame(2 * group, seeded(seed)).pixels))
        page.locator("input[type=file]").nth(group).set_input_files(paths)
        expect(page.get_by_role("button", name="Clear")).to_have_count(group + 1)
        settle(page)
    press(page, "Measure 6 frames")
    expect(page.get_by_role("heading", name="Found: a difference")).to_be_visible()
    assert "Mean of Sample 2" in download(page, "SVG").path().read_text(encoding="utf-8")
    choose(page, "Compare", "Height")
    expect(page.get_by_role("heading", name="mean height")).to_be_visible()
