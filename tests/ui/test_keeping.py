"""Work that outlives its session on a user's own machine, and leaves no trace on a host."""

import os
from pathlib import Path

import numpy as np
import pytest

import stemcore
from stemcore import InputError, Question
from stemcore.infer.question import Sampling
from stemcore.locate.edits import remove_columns
from stemcore.runtime.limits import LOCAL_MARK, Limits
from stemcore.store.images import tiff_bytes
from stemcore.store.saved import analysis_bytes
from stemcore.ui import page
from stemcore.ui.session.jobs import Queue
from stemcore.ui.session.keeper import Keeper
from stemcore.ui.session.shelf import Shelf
from stemcore.ui.session.workspace import Workspace
from tests.conftest import QUICK
from tests.measure.frames import coarse, filled_frame
from tests.ui.test_pages import finish, fitted, opened


def session(shelf, image=None):
    workspace = Workspace(Limits(), Queue(2), lambda: True)
    if image:
        workspace.open_upload({"frame.tif": tiff_bytes(image.pixels)})
        workspace.settings = QUICK
    return workspace, Keeper(workspace, shelf)


def edit(workspace):
    columns = workspace.snapshot.columns
    workspace.advance(workspace.snapshot.with_columns(remove_columns(columns, columns.rows[0][20:21])))


def keep(keeper):
    keeper.keep()
    keeper.shelf.forget("")  # waits for the writer


def restored(shelf):
    workspace, keeper = session(shelf)
    keeper.restore(shelf.listing()[0])
    keep(keeper)
    return workspace


def test_edits_come_back_and_so_does_a_fit_of_earlier_columns(tmp_path, small):
    workspace, keeper = session(shelf := Shelf(tmp_path, 1e9), small[0])
    workspace.change(pixel_size_nm=0.02)
    finding = fitted(workspace).finding()
    keep(keeper)
    assert restored(shelf).analysis.finding() == finding
    keep(keeper)  # the other tab took it over, so this one writes its own again
    assert [kept.about for kept in shelf.listing()] == ["columns, a fit"] * 2
    edit(workspace)
    keep(keeper)
    for _ in range(2):
        again = restored(shelf)
        assert np.array_equal(again.snapshot.columns.status, workspace.snapshot.columns.status)
        assert again.analysis is None and again.has_other_fits and again.snapshot.image.pixel_size_nm == 0.02


def test_a_fit_that_left_out_columns_is_shown_and_comes_back(tmp_path):
    workspace, keeper = session(shelf := Shelf(tmp_path, 1e9), filled_frame(coarse(side=20, blur=0.6), seed=0))
    before = fitted(workspace)
    workspace.change(pixel_size_nm=0.02)
    keep(keeper)
    for after in (workspace.analysis, restored(shelf).analysis):
        assert before.poorly_measured.any() and after.windows.image.pixel_size_nm == 0.02
        assert after.column_table().equals(before.column_table())


def test_maps_and_an_answer_come_back(tmp_path, small):
    workspace, keeper = session(shelf := Shelf(tmp_path, 1e9), small[0])
    workspace.start_mapping()
    finish(workspace, workspace.runner.job("map"))
    workspace.change_maps(line=(0, 0, 200, 200))
    workspace.questions.choose(Question("height", "line_distance"), workspace.limits)
    workspace.questions.sampling = Sampling(draws=20)
    workspace.start_relating()
    finish(workspace, workspace.runner.job("relate"))
    keep(keeper)
    assert restored(shelf).relation.summary().equals(workspace.relation.summary())


def test_the_disk_is_bounded_and_other_files_are_left_alone(tmp_path, small):
    (tmp_path / "thesis").mkdir()
    shelf = Shelf(tmp_path, bound := 2.9 * small[0].pixels.nbytes)
    for _ in range(4):
        keep(session(shelf, small[0])[1])
    assert len(shelf.listing()) == 2 and (tmp_path / "thesis").exists()
    assert sum(path.stat().st_size for path in tmp_path.rglob("*.*")) < bound


@pytest.mark.parametrize(
    ("name", "most", "cause"), [("shelf", 1000, "KEPT_MB"), ("file/shelf", 1e9, "cannot be written")]
)
def test_work_that_cannot_be_kept_is_said_to_be(tmp_path, small, name, most, cause):
    (tmp_path / "file").touch()
    _, keeper = session(Shelf(tmp_path / name, most), small[0])
    keep(keeper)
    assert cause in keeper.problem and not keeper.shelf.listing()


def test_damaged_work_is_refused_and_stays(tmp_path, small):
    keep(session(shelf := Shelf(tmp_path, 1e9), small[0])[1])
    next(tmp_path.rglob("*.stemcore")).write_bytes(b"cut")
    with pytest.raises(InputError, match="damaged"):
        restored(shelf)
    assert len(shelf.listing()) == 1


def test_a_host_keeps_nothing_offers_nothing_and_warns(small, monkeypatch, tmp_path):
    folder = Path(os.environ["STEMCORE_WORK_DIR"])
    keep(session(Shelf(folder, 1e9), small[0])[1])
    monkeypatch.delenv(LOCAL_MARK, raising=False)
    before, (workspace, keeper) = sorted(folder.rglob("*")), session(None, small[0])
    assert "Continue" not in [button.label for button in opened(page.LOCATE).button]
    assert not opened(page.LOCATE, workspace).sidebar.warning
    edit(workspace)
    assert "Unsaved work" in opened(page.LOCATE, workspace).sidebar.warning[0].value
    (tmp_path / "a.stemcore").write_bytes(analysis_bytes(keeper.fullest()))
    assert stemcore.load_analysis(tmp_path / "a.stemcore").survey.columns.n_a == workspace.snapshot.columns.n_a
    workspace.mark_saved()
    assert not opened(page.LOCATE, workspace).sidebar.warning and sorted(folder.rglob("*")) == before
    monkeypatch.setenv(LOCAL_MARK, "1")
    assert "Continue" in [button.label for button in opened(page.LOCATE).button]
