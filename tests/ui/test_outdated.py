"""Work of version 0.3.0 whose models, or whose c/a, are no longer offered.

That version's dashboard saved `work5.stemcore`: three fits that differ only in its switches, and an answer about c/a.
"""

import io
import shutil

import numpy as np
import pytest

from stemcore import Question
from stemcore.checks.verdict import result_checks
from stemcore.store.bundle import about_bundle, others_in
from stemcore.ui import page
from stemcore.ui.session.archive import open_upload, work_of
from stemcore.ui.session.shelf import Shelf
from stemcore.ui.session.snapshot import snapshot_from_example
from tests.conftest import FIXTURES
from tests.ui.test_keeping import restored, session
from tests.ui.test_pages import checked, finish, labelled, opened, press

WORK = FIXTURES / "work5.stemcore"
OUTDATED = [
    "Outdated: default without learned noise",
    "Outdated: default without scan rows",
    "Outdated: paper with neighbour tails",
]


def reopened(content):
    workspace, _ = session(None)
    open_upload(workspace, {WORK.name: content})
    return workspace


def stored_draws():
    """Read each fit's draws of alpha1 straight from the file."""
    content = WORK.read_bytes()
    parts = [np.load(io.BytesIO(part)) for part in (content, *others_in(content, about_bundle(content)))]
    return {part["hierarchical/draws/alpha1"].tobytes() for part in parts if "hierarchical/draws/alpha1" in part}


def choose_preset(app, label):
    return checked(labelled(app.segmented_control, "Preset").set_value(label).run())


@pytest.mark.parametrize("way", ["saved", "kept", "saved again"])
def test_every_fit_is_reached_under_preset_and_marked(way, tmp_path):
    workspace = reopened(WORK.read_bytes())
    if way == "saved again":
        workspace = reopened(work_of(workspace).content())
    if way == "kept":
        (tmp_path / "work-old").mkdir()
        shutil.copy(WORK, tmp_path / "work-old" / "state.stemcore")
        (tmp_path / "work-old" / "label.json").write_text('{"name": "frame.tif", "about": "3 fits", "time": 1}')
        workspace = restored(Shelf(tmp_path, 1e9))
    app = opened(page.FIT, workspace)
    shown = set()
    for label in OUTDATED:
        assert labelled(app.segmented_control, "Preset").options == ["Default", "Paper", *OUTDATED]
        choose_preset(app, label)
        assert sum("no longer offered" in box.value for box in app.warning) == 1
        shown.add(workspace.analysis.draws().tobytes())
        opened(page.COMPARE, workspace)
    assert len(shown) == 3 and shown == stored_draws()
    assert len(workspace.questions.answers_for(workspace.maps)) == 1
    assert not workspace.has_unsaved_work


def test_an_outdated_fit_is_not_continued_and_the_default_preset_fits_anew():
    workspace = reopened(WORK.read_bytes())
    for which, button in ((page.FIT, "Fit"), (page.FIT, "Sample more"), (page.COMPARE, "Check sensitivity")):
        app = opened(which, workspace)
        # The chains are too short for a verdict, so the page would end at the checks.
        checked(labelled(app.toggle, "Show what the models gave").set_value(True).run())
        press(app, button)
        assert "no longer offered; choose the default or paper preset" in app.error[0].value
        assert workspace.runner.key("fit") is None and workspace.runner.key("sensitivity") is None
    app = choose_preset(opened(page.FIT, workspace), "Default")
    assert workspace.analysis is None
    press(app, "Fit")
    if job := workspace.runner.job("fit"):
        finish(workspace, job)
    assert "outdated" not in [check.code for check in result_checks(workspace.analysis)]
    assert len(workspace.own_fits) == 4


def test_the_next_image_does_not_inherit_an_outdated_model():
    workspace = reopened(WORK.read_bytes())
    outdated = workspace.settings
    workspace.open(snapshot_from_example("clean"))
    assert outdated.variant and not workspace.settings.variant
    workspace.go_back()
    assert workspace.analysis.settings == outdated


def test_an_answer_about_the_old_ratio_must_be_fitted_again_and_can_be():
    workspace = reopened(WORK.read_bytes())
    workspace.questions.choose(Question("ratio", "height"))
    for which in (page.COMPARE, page.FIT):
        app = opened(which, workspace)
        assert "earlier definition of ratio" in app.error[0].value
        assert any("must be fitted again" in text.value for text in (*app.subheader, *app.markdown))
        checked(labelled(app.toggle, "Show what the models gave").set_value(True).run())
    press(app, "Fit")
    if job := workspace.runner.job("relate"):
        finish(workspace, job)
    assert not workspace.relation.why_outdated
    again = reopened(work_of(workspace).content())
    assert not again.relation.why_outdated
    answers = [answer for answer in again.questions.answers_for(again.maps) if answer.question.response == "ratio"]
    assert sorted(bool(answer.why_outdated) for answer in answers) == [False, True]
    assert labelled(checked(app.run()).button, "Fit").disabled
