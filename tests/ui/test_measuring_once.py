"""The pages share one measurement of the frame, and make another only when it would differ."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from stemcore.locate.actions import Edit
from stemcore.store.images import tiff_bytes
from stemcore.ui import page
from stemcore.workflow import compilation, measuring
from tests.conftest import QUICK
from tests.seeds import seeded
from tests.ui.test_maps_page import with_maps
from tests.ui.test_pages import PATIENCE, finish, fitted, opened, workspace

__all__ = ["workspace"]


@pytest.fixture
def measured(monkeypatch, workspace):
    """The image of each measurement that is made."""
    assert compilation.start_compiling().wait(PATIENCE)  # the warm-up measures a frame of its own
    images = []
    measure = measuring.measure

    def recorded(image, *others):
        images.append(image)
        return measure(image, *others)

    monkeypatch.setattr(measuring, "measure", recorded)
    workspace.settings = replace(QUICK, models="simple", draws=20)
    return images


@pytest.mark.parametrize("pages", list(itertools.permutations([page.MAPS, page.WINDOWS, page.FIT]))[::2])
def test_maps_windows_and_fit_measure_the_frame_once(workspace, measured, pages):
    for which in pages:
        opened(which, workspace)
        if which == page.FIT:
            fitted(workspace)
        elif job := workspace.runner.job("map"):
            finish(workspace, job)
        assert len(measured) == 1
    assert workspace.analysis.survey is workspace.maps.survey


@pytest.mark.parametrize("starts", [("start_fit", "start_mapping"), ("start_mapping", "start_fit")])
def test_a_fit_and_maps_that_run_together_share_their_measurement(workspace, measured, starts):
    for start in starts:
        getattr(workspace, start)()
    for job in (workspace.runner.job("fit"), workspace.runner.job("map")):
        finish(workspace, job)
    assert workspace.analysis.survey is workspace.maps.survey
    assert len(measured) == 1


def test_other_windows_and_a_pixel_size_need_no_other_measurement(workspace, measured):
    fitted(workspace)
    workspace.change(half_widths=(4, 4), pixel_size_nm=0.02)
    assert fitted(workspace).windows.half_widths == (4, 4)
    assert len(measured) == 1


@pytest.mark.parametrize("analyse", [with_maps, fitted])
def test_an_edit_and_its_undo_do_not_fit_the_whole_frame_again(workspace, measured, analyse):
    first = analyse(workspace).survey
    columns = workspace.snapshot.columns
    workspace.edit(Edit.of("remove", columns.positions[columns.rows[0][20]]))
    assert analyse(workspace).survey.columns.n_a == columns.n_a - 1
    workspace.undo()
    assert with_maps(workspace).survey is first
    assert len(measured) == 1


def test_another_second_detector_is_measured_anew(workspace, measured, small):
    rng = np.random.default_rng(seeded(0))
    for name in ("first.tif", "second.tif"):
        pixels = small[0].pixels + rng.normal(0, 20, small[0].shape)
        workspace.pair({name: tiff_bytes(pixels.astype(np.float32))})
        with_maps(workspace)
    assert [image.second.name for image in measured] == ["first.tif", "second.tif"]
