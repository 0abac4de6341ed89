"""Work that outlives its session on a user's own machine, and leaves no trace on a host."""

import contextlib
import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stemcore
from stemcore import Analysis, InputError, Question, Relation
from stemcore.infer.question import Sampling
from stemcore.locate.actions import Edit
from stemcore.present.tables import column_table
from stemcore.runtime.limits import LOCAL_MARK, Limits
from stemcore.simulate.stacks import simulate_stack
from stemcore.store.images import tiff_bytes
from stemcore.ui import page
from stemcore.ui.session.archive import open_upload, work_of
from stemcore.ui.session.jobs import Queue
from stemcore.ui.session.keeper import Keeper
from stemcore.ui.session.shelf import Shelf
from stemcore.ui.session.snapshot import snapshot_from_example
from stemcore.ui.session.workspace import Workspace
from tests.conftest import FIXTURES, QUICK, SMALL_SCENE
from tests.measure.frames import coarse, filled_frame
from tests.seeds import seeded
from tests.ui.test_pages import finish, fitted, opened, press


def session(shelf, image=None):
    workspace = Workspace(Limits(), Queue(2), lambda: True)
    if image:
        open_upload(workspace, {"frame.tif": tiff_bytes(image.pixels)})
        workspace.settings = QUICK
    return workspace, Keeper(workspace, shelf)


def edit(workspace):
    columns = workspace.snapshot.columns
    workspace.edit(Edit.of("remove", columns.positions[columns.rows[0][20]]))


def keep(keeper):
    keeper.keep()
    keeper.shelf.delete("")  # waits for the writer


def restored(shelf):
    workspace, keeper = session(shelf)
    keeper.restore(shelf.listing()[0])
    keep(keeper)
    return workspace


def test_edits_come_back_and_so_does_a_fit_of_earlier_columns(tmp_path, small):
    shelf = Shelf(tmp_path, 1e9)
    workspace, keeper = session(shelf, small[0])
    workspace.change(pixel_size_nm=0.02)
    finding = Analysis(fitted(workspace)).finding()
    keep(keeper)
    assert Analysis(restored(shelf).analysis).finding() == finding
    keep(keeper)  # the other tab took it over, so this one writes its own again
    assert [kept.label.about.endswith(", a fit") for kept in shelf.listing()] == [True] * 2
    edit(workspace)
    keep(keeper)
    for _ in range(2):
        again = restored(shelf)
        assert np.array_equal(again.snapshot.columns.status, workspace.snapshot.columns.status)
        assert again.analysis is None and again.has_other_fits and again.snapshot.image.pixel_size_nm == 0.02


@pytest.fixture(scope="module")
def stack():
    frames, truth = simulate_stack(replace(SMALL_SCENE, sigma=30.0, gain=3.0), 2, 0.0, seeded(0))
    return tiff_bytes(frames), truth.columns[truth.site == 0, :2]


_CHANGES = [{"invert": True}, {"invert": False}, {"frame": 0}, {"frame": 1}, {"frame": None}, {"pixel_size_nm": 0.02}]
_CHANGES += [{"roi": (0, 0, 210, 267)}, {"roi": None}, {"spacing": 28.0}, {"pixel_size_nm": None}]
_ACTIONS = st.one_of(
    st.tuples(st.sampled_from(["remove", "add"]), st.sampled_from([9, 15, 27, 46])),
    st.tuples(st.just("change"), st.sampled_from(_CHANGES)),
    st.tuples(st.sampled_from(["undo", "continue", "swap"]), st.none()),
)


@settings(max_examples=12)
@given(actions=st.lists(_ACTIONS, min_size=6, max_size=10))
def test_every_edit_that_was_not_undone_is_in_force_or_reported(tmp_path_factory, stack, actions):
    shelf = Shelf(tmp_path_factory.mktemp("shelf"), 1e9)
    workspace, keeper = session(shelf)
    open_upload(workspace, {"two.tif": stack[0]})
    # What the user has done, kept apart from the product's own record: the edits and the choices at each step.
    states = [((), workspace.snapshot.choices)]
    kept = states
    keep(keeper)
    for action, what in [("remove", 15), *actions, ("continue", None), ("undo", None)]:
        edits, choices = states[-1]
        if action == "continue":
            workspace, keeper = session(shelf)
            keeper.restore(shelf.listing()[0])
            states = kept
        elif action == "undo" and len(states) > 1:
            workspace.undo()
            states = states[:-1]
        elif action == "change":
            workspace.change(**what)
            states = [*states, (edits, choices | what)]
        elif action != "undo":
            with contextlib.suppress(InputError):
                workspace.edit(Edit.of(action, () if what is None else stack[1][what]))
                states = [*states, ((*edits, (action, what)), choices)]
        keep(keeper)
        edits, choices = states[-1]
        snapshot = workspace.snapshot
        assert snapshot.choices == choices and len(workspace.history) == len(states) - 1
        assert snapshot.source.frames == 2 and snapshot.source.image.pixel_size_nm is None
        if (columns := snapshot.columns) is None:
            assert len(snapshot.skipped) == len(edits)
            continue
        kept = states
        for number, (place, action) in {what: (k, action) for k, (action, what) in enumerate(edits) if what}.items():
            is_there = np.linalg.norm(columns.positions[columns.measured] - stack[1][number], axis=1).min() < 3
            assert is_there == (action == "add") or place in snapshot.skipped
        bright, dim = (np.median(columns.fits[rows, 2]) for rows in columns.rows)
        assert (bright < dim) == sum(action == "swap" for action, _ in edits) % 2


def test_a_save_holds_every_result_and_opens_on_what_was_shown(tmp_path, small):
    workspace, _ = session(None, small[0])
    paper = replace(QUICK, preset="paper", models="simple")
    workspace.settings = paper
    first = Analysis(fitted(workspace))
    workspace.settings = QUICK
    second = Analysis(fitted(workspace))
    workspace.start_mapping()
    finish(workspace, workspace.runner.job("map"))
    workspace.questions.choose(question := Question("height", "neighbour_height"))
    workspace.questions.sampling = Sampling(draws=20, seed=seeded(0))
    workspace.start_relating()
    finish(workspace, workspace.runner.job("relate"))
    answer = Relation(workspace.relation)
    workspace.questions.choose(None)
    workspace.settings = replace(QUICK, seed=seeded(5))
    assert workspace.has_unsaved_work
    workspace.settings = paper
    (tmp_path / "a.stemcore").write_bytes(content := work_of(workspace).content())
    assert stemcore.load_analysis(tmp_path / "a.stemcore").summary().equals(first.summary())
    assert content.count(small[0].pixels[100].tobytes()) == 1
    other, _ = session(None)
    open_upload(other, {"a.stemcore": content})
    assert Analysis(other.analysis).summary().equals(first.summary()) and not other.has_unsaved_work
    other.settings = QUICK
    other.questions.choose(question)
    assert Analysis(other.analysis).summary().equals(second.summary())
    assert Relation(other.relation).summary().equals(answer.summary())
    assert not other.has_unsaved_work


def test_own_work_is_never_evicted_and_a_deletion_can_be_undone(tmp_path, small, monkeypatch):
    shelf = Shelf(Path(os.environ["STEMCORE_WORK_DIR"]), 1e9)
    workspace, keeper = session(shelf, small[0])
    edit(workspace)
    keep(keeper)
    for _ in range(12):
        workspace.open(replace(workspace.snapshot, edits=()))
        keep(keeper)
    assert [kept.label.is_own for kept in shelf.listing()] == [False] * 10 + [True]
    assert (
        len(press(opened(page.LOCATE, workspace), "Back to frame.tif").session_state["workspace"].snapshot.edits) == 1
    )
    monkeypatch.setenv(LOCAL_MARK, "1")
    app = opened(page.LOCATE)
    key = shelf.listing()[0].key
    app.button(f"forget_{key}").click().run()
    assert len(shelf.listing()) == 10
    assert press(app, "Undo").button(f"continue_{key}") and len(shelf.listing()) == 11


def test_an_undone_edit_of_an_example_stays_undone(tmp_path):
    shelf = Shelf(tmp_path, 1e9)
    workspace, keeper = session(shelf)
    workspace.open(snapshot_from_example("clean"))
    for step in (edit, Workspace.undo):
        step(workspace)
        keep(keeper)
    assert restored(shelf).snapshot.columns.n_a == 324


def test_work_that_0_2_0_kept_continues(tmp_path):
    (folder := tmp_path / "work-old").mkdir()
    for part in ("state", "fit"):
        shutil.copy(
            FIXTURES / ("format4.stemcore" if part == "state" else "format2.stemcore"), folder / f"{part}.stemcore"
        )
    (folder / "label.json").write_text('{"name": "frame.tif", "about": "columns, a fit", "time": 1}')
    shelf = Shelf(tmp_path, 1e9)
    assert shelf.listing()[0].label.is_own
    for _ in range(2):
        workspace = restored(shelf)
        assert workspace.relation and len(workspace.own_fits) == 1


@pytest.mark.statistical
def test_a_fit_that_left_out_columns_is_shown_and_comes_back(tmp_path):
    shelf = Shelf(tmp_path, 1e9)
    workspace, keeper = session(shelf, filled_frame(coarse(side=20, blur=0.6), seed=seeded(0)))
    before = fitted(workspace)
    workspace.change(pixel_size_nm=0.02)
    keep(keeper)
    for after in (workspace.analysis, restored(shelf).analysis):
        assert before.given.poorly_measured and after.windows.image.pixel_size_nm == 0.02
        assert column_table(after).equals(column_table(before))


def test_maps_and_an_answer_come_back(tmp_path, small):
    shelf = Shelf(tmp_path, 1e9)
    workspace, keeper = session(shelf, small[0])
    workspace.start_mapping()
    finish(workspace, workspace.runner.job("map"))
    workspace.change_maps(line=(0, 0, 200, 200))
    workspace.questions.choose(Question("height", "line_distance"))
    workspace.questions.sampling = Sampling(draws=20, seed=seeded(0))
    workspace.start_relating()
    finish(workspace, workspace.runner.job("relate"))
    keep(keeper)
    assert Relation(restored(shelf).relation).summary().equals(Relation(workspace.relation).summary())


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
    shelf = Shelf(tmp_path, 1e9)
    keep(session(shelf, small[0])[1])
    next(tmp_path.rglob("*.stemcore")).write_bytes(b"cut")
    with pytest.raises(InputError, match="damaged"):
        restored(shelf)
    assert len(shelf.listing()) == 1


def test_a_host_keeps_nothing_offers_nothing_and_warns(small, monkeypatch, tmp_path):
    folder = Path(os.environ["STEMCORE_WORK_DIR"])
    keep(session(Shelf(folder, 1e9), small[0])[1])
    monkeypatch.delenv(LOCAL_MARK, raising=False)
    before = sorted(folder.rglob("*"))
    workspace, _ = session(None, small[0])
    assert "Continue" not in [button.label for button in opened(page.LOCATE).button]
    assert not opened(page.LOCATE, workspace).sidebar.warning
    edit(workspace)
    assert "Unsaved work" in opened(page.LOCATE, workspace).sidebar.warning[0].value
    (tmp_path / "a.stemcore").write_bytes(work_of(workspace).content())
    assert stemcore.load_analysis(tmp_path / "a.stemcore").crystal.survey.columns.n_a == workspace.snapshot.columns.n_a
    workspace.mark_saved(workspace.mark)
    assert not opened(page.LOCATE, workspace).sidebar.warning and sorted(folder.rglob("*")) == before
    monkeypatch.setenv(LOCAL_MARK, "1")
    assert "Continue" in [button.label for button in opened(page.LOCATE).button]
