"""The Maps page through Streamlit's own test harness, and the state behind it."""

import io
import threading
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import tifffile

from stemcore import InputError, Maps, MapSettings, simulate_image
from stemcore.checks.verdict import verdict_of
from stemcore.locate.actions import Edit
from stemcore.maps.quantities import QUANTITIES
from stemcore.runtime.limits import Limits
from stemcore.simulate.scene import ALL_FAULTS
from stemcore.store.images import tiff_bytes
from stemcore.store.saved import analysis_bytes
from stemcore.ui import page
from stemcore.ui.session import work
from stemcore.ui.session.archive import open_upload, work_of
from stemcore.ui.session.gestures import Gesture
from stemcore.ui.session.jobs import Queue
from stemcore.ui.session.tools import mark_maps
from stemcore.ui.session.workspace import Workspace
from stemcore.ui.wording import plain
from stemcore.workflow import compilation, measuring
from tests.conftest import QUICK, SMALL_SCENE
from tests.seeds import known_fault, seeded
from tests.ui.test_pages import PATIENCE, charts, checked, fitted, labelled, opened, press, workspace

__all__ = ["workspace"]


def with_maps(workspace):
    workspace.start_mapping()
    if job := workspace.runner.job("map"):
        assert job.finished.wait(PATIENCE)
    return workspace.maps


def test_home_button_leads_to_a_wall():
    app = press(opened(page.HOME), "Map a simulated domain wall")
    assert app.title[0].value == "Maps"
    with_maps(app.session_state["workspace"])
    app = opened(page.MAPS, app.session_state["workspace"])
    assert app.main.markdown[0].value.startswith("###### Two domains meet at")
    assert any("intervals hold the truth" in caption.value for caption in app.caption)


def test_every_quantity_is_drawn_and_every_choice_is_kept(workspace):
    with_maps(workspace)
    workspace.change_maps(reference=(0, 0, 150, 150), regions=((0, 0, 99, 99), (120, 120, 250, 250)))
    app = opened(page.MAPS, workspace)
    checked(labelled(app.toggle, "Smooth").set_value(True).run())
    checked(labelled(app.radio, "Take away").set_value("reference").run())
    for name, quantity in QUANTITIES.items():
        if quantity.group in ("bonds", "count"):  # which this crystal lacks
            assert not any(option.endswith(quantity.title) for option in app.selectbox[0].options)
            continue
        assert charts(checked(app.selectbox[0].set_value(name).run())) == 2 + (quantity.group == "displacement")
        assert "2 less 1" in app.table[-1].value
    checked(labelled(app.toggle, "Uncertainty").set_value(True).run())
    assert "smoothed; uncertainty" in app.main.get("bidi_component")[0].proto.json
    assert "--smooth --less reference" in app.code[2].value
    for tool in ("Reference", "Region", "Region"):
        mark_maps(workspace, Gesture(tool, np.empty((0, 2)), 0))
    assert workspace.map_settings == MapSettings(smooth=True)


def test_a_referee_is_shown_the_residual_and_the_check_of_the_errors(workspace):
    maps = Maps(with_maps(workspace))
    app = opened(page.MAPS, workspace)
    assert charts(checked(app.selectbox[0].set_value("residual").run())) == 1
    checked(app.button("download_residual.tif").click().run())
    _, content = app.session_state["pending"]["download_residual.tif"].content.split(b"\n", 1)
    assert np.array_equal(tifffile.imread(io.BytesIO(content)), maps.residual(), equal_nan=True)
    app = press(app, "Check the error bars")
    assert app.info[-1].value == plain(str(maps.check_errors()))
    assert "--check-errors" in app.code[2].value


def test_the_cells_corners_can_be_chosen(workspace):
    with_maps(workspace)
    app = opened(page.MAPS, workspace)
    checked(app.selectbox[0].set_value("ratio").run())
    checked(labelled(app.radio, "Cell's corners").set_value("A").run())
    assert workspace.map_settings.corners == "A"
    assert "--corners A" in app.code[2].value


def test_downloaded_numbers_are_those_of_the_plot(workspace):
    workspace.change(pixel_size_nm=0.02)
    maps = Maps(with_maps(workspace))
    app = opened(page.MAPS, workspace)
    checked(app.selectbox[0].set_value("spacing_1").run())
    site = labelled(app.segmented_control, "Site").value
    for name, value in (
        ("profile", maps.profile("spacing_1", 1, site=site)["value"][0]),
        ("means", maps.mean("spacing_1", site=site).value),
    ):
        key = f"download_{name}_spacing_1_{site}.csv"
        checked(app.button(key).click().run())
        table = pd.read_csv(io.BytesIO(app.session_state["pending"][key].content), skiprows=1)
        assert (table["unit"][0], table["value"][0]) == ("pm", pytest.approx(20 * value))


@pytest.mark.statistical
def test_one_edit_does_not_measure_the_frame_again(monkeypatch):
    workspace = Workspace(Limits(), Queue(2), lambda: True)
    open_upload(
        workspace, {"frame.tif": tiff_bytes(simulate_image(replace(ALL_FAULTS, side=15), seed=seeded(0))[0].pixels)}
    )
    whole = Maps(with_maps(workspace)).table().set_index(["site", "cell_i", "cell_j"])
    point = whole.loc[("A", 6, 6), ["x", "y"]].to_numpy(float)

    def only_a_part(image, columns, response, real=measuring.measure):
        assert len(columns.measured_rows) < len(whole) / 2
        return real(image, columns, response=response)

    monkeypatch.setattr(measuring, "measure", only_a_part)
    workspace.edit(Edit.of("remove", point))
    fewer = Maps(with_maps(workspace)).table().set_index(["site", "cell_i", "cell_j"])
    assert fewer["height"].equals(whole["height"].drop(("A", 6, 6)))
    workspace.edit(Edit.of("add", point))
    again = Maps(with_maps(workspace)).table().set_index(["site", "cell_i", "cell_j"]).loc["A", 6, 6]
    before = whole.loc["A", 6, 6]
    for name in ("displacement_x", "displacement_y", "height"):
        assert abs(again[name] - before[name]) < 2 * before[f"{name}_sd"]
        assert again[f"{name}_sd"] == pytest.approx(before[f"{name}_sd"], rel=0.3)
    open_upload(workspace, {"a.stemcore": work_of(workspace).content()})
    assert len(Maps(workspace.maps).table()) == len(whole)


def test_maps_always_match_their_inputs(workspace):
    first = with_maps(workspace)
    workspace.change(pixel_size_nm=0.02)
    assert workspace.maps.survey is first.survey
    assert " pm" in Maps(workspace.maps).finding()
    workspace.change_maps(reference=(150, 150, 270, 270))
    with pytest.raises(InputError, match="too few columns"):
        workspace.change_maps(reference=(0, 0, 20, 20))
    workspace.change(roi=(0, 0, 190, 190))
    assert workspace.maps is None
    assert "were cleared" in workspace.notice
    assert with_maps(workspace).survey.columns.n_a < first.survey.columns.n_a
    workspace.undo()
    assert Maps(with_maps(workspace)).table().equals(Maps(replace(first, image=workspace.snapshot.image)).table())


@pytest.mark.parametrize("preset", [None, "default", "paper"])
def test_saved_maps_reopen_without_being_measured_again(workspace, preset):
    with_maps(workspace)
    workspace.change_maps(line=(20, 20, 200, 250), less="mean")
    workspace.settings = replace(QUICK, models="simple", preset=preset or "default")
    other = Workspace(Limits(), Queue(1), lambda: True)
    open_upload(
        other, {"a.stemcore": analysis_bytes(workspace.with_maps(fitted(workspace)) if preset else workspace.maps)}
    )
    assert other.maps.settings == workspace.map_settings
    assert Maps(other.maps).table().equals(Maps(workspace.maps).table())
    assert (other.analysis is None) == (preset is None)


def test_maps_do_not_wait_for_the_samplers(workspace, monkeypatch):
    assert compilation.start_compiling().wait(PATIENCE)
    for module in (work, compilation):
        monkeypatch.setattr(module, "start_compiling", threading.Event)
    assert with_maps(workspace) is not None


def test_too_many_columns_are_refused(workspace):
    workspace.limits = replace(workspace.limits, columns=100)
    assert "the limit is 100" in opened(page.MAPS, workspace).error[0].value


@pytest.mark.statistical
def test_compare_sends_an_unmeasurable_image_to_the_maps(workspace):
    open_upload(
        workspace,
        {"pure.tif": tiff_bytes(simulate_image(replace(SMALL_SCENE, sigma_beta_B=0.0), seed=seeded(0))[0].pixels)},
    )
    workspace.settings = QUICK
    is_blocked = verdict_of(fitted(workspace)).outcome == "not_measurable"
    known_fault(is_blocked, "correlated noise in a small pure compound passes for differences between B columns")
    assert "go to Maps" in opened(page.COMPARE, workspace).main.page_link[0].value


def test_a_calibration_frame_is_held_to_the_visitors_limits():
    workspace = Workspace(Limits(), Queue(2), lambda: True)
    first, second = (tiff_bytes(simulate_image(SMALL_SCENE, seed=seeded(seed))[0].pixels) for seed in (0, 1))
    open_upload(workspace, {"frame.tif": first})
    with_maps(workspace)
    workspace.limits = Limits(columns=50, is_hosted=True)
    with pytest.raises(InputError, match=r"perfect\.tif cannot be used.*the limit is 50"):
        workspace.calibrate({"perfect.tif": second})
