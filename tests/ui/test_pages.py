"""Each page, empty and filled, through Streamlit's own test harness; and the state behind them."""

import io
import threading
import time
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import tifffile
from streamlit.testing.v1 import AppTest

from stemcore import InputError, Question
from stemcore.locate.geometry import enclosed
from stemcore.present.checklist import checklist
from stemcore.present.finding import finding
from stemcore.runtime.files import csv_bytes
from stemcore.runtime.limits import LOCAL_MARK, Limits, current_limits
from stemcore.store.images import tiff_bytes
from stemcore.store.saved import analysis_bytes
from stemcore.ui import page
from stemcore.ui.session.archive import open_upload
from stemcore.ui.session.fit_cache import FitCache
from stemcore.ui.session.gestures import Gesture
from stemcore.ui.session.jobs import Job, Queue
from stemcore.ui.session.workspace import Workspace
from stemcore.ui.wording import plain
from tests.conftest import QUICK, ROOT
from tests.seeds import seeded

PATIENCE = 240  # seconds; the first fit on a machine waits for compilation


def finish(workspace, job):
    assert job.finished.wait(PATIENCE)
    assert job.error is None
    workspace.collect()


def fitted(workspace):
    workspace.start_fit()
    finish(workspace, workspace.runner.job("fit"))
    return workspace.analysis


@pytest.fixture
def workspace(small):
    workspace = Workspace(Limits(), Queue(2), lambda: True)
    open_upload(workspace, {"frame.TIF": tiff_bytes(small[0].pixels)})
    workspace.settings = QUICK
    return workspace


def opened(which, workspace=None):
    app = AppTest.from_file(ROOT / "app.py", default_timeout=PATIENCE)
    if workspace:
        app.session_state["workspace"] = workspace
    return checked(app.switch_page(which.script).run())


def checked(app):
    assert not app.exception, app.exception[0].value
    return app


def press(app, label):
    return checked(next(button for button in app.button if button.label == label).click().run())


def labelled(widgets, start):
    return next(widget for widget in widgets if widget.label.startswith(start))


def charts(app):
    return len(app.get("plotly_chart")) + len(app.main.get("bidi_component"))


@pytest.mark.parametrize("which", [page.MAPS, page.WINDOWS, page.FIT, page.COMPARE], ids=lambda which: which.title)
def test_a_page_opened_too_early_says_what_to_do(which):
    app = opened(which)
    assert app.info[0].value.startswith("First upload an image")
    assert app.main.page_link[0].value == "Go to Upload & Locate"


def test_home_diagram_follows_its_sliders():
    app = opened(page.HOME)
    before = app.get("plotly_chart")[0].proto.spec
    assert checked(app.slider[1].set_value(0.5).run()).get("plotly_chart")[0].proto.spec != before


def test_home_button_runs_an_example_to_the_comparison():
    app = press(opened(page.HOME), "Run a simulated example")
    workspace = app.session_state["workspace"]
    assert app.title[0].value == "Compare Models"
    finish(workspace, workspace.runner.job("fit"))
    app = opened(page.COMPARE, workspace)
    assert "away from their brighter" in app.subheader[0].value
    assert "Truth" in app.get("plotly_chart")[0].proto.spec


def test_upload_page_empty_then_filled(small):
    app = opened(page.LOCATE)
    assert charts(app) == 0
    checked(app.file_uploader[0].upload("frame.tif", tiff_bytes(small[0].pixels)).run())
    assert [metric.value for metric in app.metric] == ["64", "81"]
    assert [metric.value for metric in press(app, "Swap A and B").metric] == ["49", "64"]
    assert [metric.value for metric in press(app, "Undo").metric] == ["64", "81"]
    checked(labelled(app.text_input, "Pixel size").set_value("0.02").run())
    assert "0.560 × 0.560 nm" in " ".join(caption.value for caption in app.caption)

    checked(app.file_uploader[0].upload("![x](y).tif", b"no image").run())
    assert app.error[0].value.startswith("` ![x](y).tif ` is damaged")
    assert app.metric[0].value == "64"


@pytest.mark.parametrize("example", ["Noisy", "Rotated"])
def test_examples_are_located_whole(example):
    assert [metric.value for metric in press(opened(page.LOCATE), example).metric] == ["324", "361"]


def test_an_image_without_columns_stays_on_show_and_can_be_inverted(small):
    app = opened(page.LOCATE)
    checked(app.file_uploader[0].upload("abf.tif", tiff_bytes(5000 - small[0].pixels)).run())
    assert "invert" in app.error[0].value
    assert charts(app) == 1
    assert press(app, "Invert the image").metric[0].value == "64"
    assert app.toggle[0].value


def test_the_cell_is_corrected_and_one_site_goes_to_the_maps(workspace):
    app = opened(page.LOCATE, workspace)
    assert [metric.value for metric in press(app, "Rename").metric] == ["49", "64"]
    press(app, "Undo")
    assert len(press(app, "Double the cell").metric) == 4
    press(app, "Undo")
    assert [metric.value for metric in press(app, "Remove site").metric] == ["64"]
    for which in (page.WINDOWS, page.FIT):
        assert opened(which, workspace).main.page_link[0].value == "Go to Maps"
    workspace.start_mapping()
    assert workspace.runner.job("map").finished.wait(PATIENCE)
    assert opened(page.MAPS, workspace).main.markdown[0].value.startswith("###### A's")


def test_frames_and_imported_columns(small, small_windows):
    app = opened(page.LOCATE)
    checked(
        app.file_uploader[0].upload("stack.tif", tiff_bytes(np.array([small[0].pixels, 0 * small[0].pixels]))).run()
    )
    assert "blank" in checked(labelled(app.number_input, "Frame").set_value(1).run()).error[0].value
    checked(labelled(app.number_input, "Frame").set_value(0).run())
    checked(app.file_uploader[2].upload("mine.csv", csv_bytes(small_windows.columns.table()[3:])).run())
    assert app.metric[0].value == "61"


def test_windows_page_marks_clashes_and_offers_a_pair(workspace):
    app = opened(page.WINDOWS, workspace)
    assert charts(app) == 2
    for tab in ("Pixel noise", "Displacements"):
        app.session_state["assumptions"] = tab
        assert "Semivariance" in checked(app.run()).get("plotly_chart")[1].proto.spec
    checked(app.number_input[0].set_value(9).run())
    assert "pairs of windows overlap" in app.error[0].value
    assert "Overlapping" in app.get("plotly_chart")[0].proto.spec
    assert opened(page.FIT, workspace).info[0].value.startswith("First choose windows that fit")
    checked(app.button[0].click().run())
    assert not app.error
    assert tuple(widget.value for widget in app.number_input) == workspace.snapshot.windows.half_widths


@pytest.mark.parametrize(("preset", "has_window_parameters"), [("default", False), ("paper", True)])
def test_fit_page_runs_and_shows_every_view(workspace, preset, has_window_parameters):
    settings = replace(QUICK, preset=preset)
    workspace.settings = settings
    app = opened(page.FIT, workspace)
    assert workspace.settings == settings
    press(app, "Fit")
    if workspace.runner.job("fit"):
        finish(workspace, workspace.runner.job("fit"))
    assert any("not converged" in box.value for box in checked(app.run()).warning)
    listed = [label.split()[0] for label in app.dataframe[0].value["Parameter"]]
    assert listed == list(workspace.analysis.best.draws)
    assert ("psi_A" in listed) == has_window_parameters
    assert len(app.tabs) == 6
    for tab in app.tabs:
        app.session_state["results_6"] = tab.label
        assert charts(checked(app.run())) >= 1

    first = workspace.analysis.draws()
    workspace.sample_more()
    finish(workspace, workspace.runner.job("fit"))
    assert np.array_equal(workspace.analysis.draws()[:, : QUICK.draws], first)
    assert workspace.analysis.draws().shape == (2, 2 * QUICK.draws)


@pytest.mark.parametrize("which", [page.FIT, page.COMPARE], ids=lambda which: which.title)
def test_each_check_and_note_shows_once(workspace, which):
    workspace.settings = replace(QUICK, ssvs=True, draws=20)
    checks = checklist(fitted(workspace))
    app = opened(which, workspace)
    shown = [element.value for element in (*app.error, *app.warning, *app.info, *app.caption, *app.markdown)]
    assert checks
    assert [shown.count(plain(check.text)) for check in checks] == [1] * len(checks)


def set_seed(app, seed):
    app.session_state["advanced"] = True
    labelled(checked(app.run()).number_input, "Seed").set_value(seed)
    app.session_state["advanced"] = True
    checked(app.run())


def test_old_results_are_never_shown_as_current_and_never_refitted(workspace):
    first = fitted(workspace)
    app = opened(page.FIT, workspace)
    set_seed(app, seeded(7))
    assert not app.dataframe
    assert "have changed since the last fit" in opened(page.COMPARE, workspace).info[0].value
    set_seed(app, QUICK.seed)
    assert workspace.analysis is first

    for change in ({"half_widths": (5, 4)}, {"roi": (0, 0, 220, 220)}):
        workspace.change(**change)
        assert workspace.analysis is None
        workspace.undo()
    workspace.change(pixel_size_nm=0.02)
    assert workspace.analysis.posteriors is first.posteriors
    assert workspace.analysis.windows.image.pixel_size_nm == 0.02


def test_the_cache_keeps_to_its_memory_bound(workspace):
    workspace.limits = replace(workspace.limits, cache_mb=2)
    for seed in range(12):
        workspace.settings = replace(QUICK, seed=seeded(seed), models="simple", draws=2000)
        fitted(workspace)
    assert workspace.analysis is not None
    workspace.settings = replace(workspace.settings, seed=seeded(10))
    assert workspace.analysis is not None
    workspace.settings = replace(workspace.settings, seed=seeded(0))
    assert workspace.analysis is None


@pytest.mark.parametrize(
    "changes", [{"ssvs": True}, {"models": "simple"}, {"models": "hierarchical", "preset": "paper"}], ids=str
)
def test_compare_page(workspace, changes):
    workspace.settings = replace(QUICK, **changes)
    assert opened(page.COMPARE, workspace).info[0].value == "First fit the models."
    analysis = fitted(workspace)
    app = opened(page.COMPARE, workspace)
    assert app.subheader[0].value == finding(analysis)
    assert len(app.metric) == len(analysis.posteriors)
    assert len(app.dataframe) == 1 + analysis.settings.ssvs
    downloads = [button for button in app.main.button if button.key and button.key.startswith("download_")]
    besides_chains = 5 if analysis.settings.is_published else 6  # the maps' table
    assert len(downloads) == besides_chains + len(analysis.posteriors)
    assert app.code[2].value.startswith("stemcore fit frame.TIF")


@pytest.mark.parametrize(("preset", "fits"), [("default", 5), ("paper", 4)])
def test_sensitivity_button(workspace, preset, fits):
    workspace.settings = replace(QUICK, preset=preset)
    fitted(workspace)
    app = opened(page.COMPARE, workspace)
    before = charts(app)
    press(app, "Check sensitivity")
    if workspace.runner.job("sensitivity"):
        finish(workspace, workspace.runner.job("sensitivity"))
    assert charts(checked(app.run())) == before + 1
    assert len(workspace.entry.sensitivity) == fits
    (report,) = press(app, "Report").session_state["pending"].values()
    assert b"Does it depend on the choices made?" in report.content


def test_a_saved_analysis_reopens_and_continues(workspace):
    workspace.change(half_widths=(6, 6), drop_clashing=True)
    saved = fitted(workspace)
    other = Workspace(Limits(), Queue(1), lambda: True)
    open_upload(other, {"work.stemcore": analysis_bytes(saved)})
    pd.testing.assert_frame_equal(
        opened(page.FIT, other).dataframe[0].value, opened(page.FIT, workspace).dataframe[0].value
    )
    other.sample_more()
    finish(other, other.runner.job("fit"))
    assert np.array_equal(other.analysis.draws()[:, : QUICK.draws], saved.draws())


def test_a_result_takes_its_labels_from_the_present_upload(workspace, small):
    def upload(pixels_per_nm):
        file = io.BytesIO()
        tifffile.imwrite(file, small[0].pixels, imagej=True, resolution=(pixels_per_nm,) * 2, metadata={"unit": "nm"})
        open_upload(workspace, {"frame.tif": file.getvalue()})

    upload(100)
    first = fitted(workspace)
    upload(50)
    assert np.array_equal(workspace.analysis.draws(), first.draws())
    assert workspace.analysis.windows.image.pixel_size_nm == pytest.approx(0.02)


def test_a_shorter_save_does_not_replace_the_longer_result(workspace):
    def longer():
        workspace.sample_more()
        finish(workspace, workspace.runner.job("fit"))
        return workspace.analysis.draws().shape[1] // QUICK.draws

    short = analysis_bytes(fitted(workspace))
    assert [longer(), longer()] == [2, 4]
    open_upload(workspace, {"short.stemcore": short})
    assert "the longer one is shown" in opened(page.FIT, workspace).toast[0].value
    assert longer() == 8
    workspace.fits = FitCache()
    open_upload(workspace, {"short.stemcore": short})
    assert longer() == 8


def test_study_page_shows_the_full_study_at_once_and_runs_its_own():
    app = opened(page.STUDY)
    assert charts(app) == 2
    assert "Paper's MSE" in app.dataframe[0].value
    for group in ("tableS1", "crowded"):
        assert charts(checked(app.segmented_control[0].set_value(group).run())) == 2
    app.session_state["study_view"] = "Run your own"
    checked(app.run())
    labelled(app.slider, "B columns").set_value(6)
    labelled(app.number_input, "Data sets").set_value(2)
    app.session_state["study_view"] = "Run your own"
    workspace = press(app, "Run the study").session_state["workspace"]
    finish(workspace, workspace.runner.job("study"))
    assert list(opened(page.STUDY, workspace).dataframe[0].value["Setting"]) == ["classroom with side 6"] * 3
    workspace.start_study(replace(workspace.runner.key("study"), datasets=1))
    finish(workspace, workspace.runner.job("study"))
    assert opened(page.STUDY, workspace).dataframe[0].value["Run"].nunique() == 2


def test_a_study_of_the_amplitude_prior_is_run_under_the_paper_preset(monkeypatch):
    started = []
    monkeypatch.setattr(Workspace, "start_study", lambda _, study: started.append(study))
    app = opened(page.STUDY)

    def run_on_form():
        app.session_state["study_view"] = "Run your own"
        return checked(app.run())

    run_on_form()
    for setting in ("tableS1", "tighter-prior", "sigma140"):
        labelled(app.selectbox, "Built-in setting").set_value(setting)
        labelled(run_on_form().button, "Run the study").click()
        assert not run_on_form().error
    assert [study.fit.preset for study in started] == ["paper", "paper", "default"]


def test_only_a_local_dashboard_opens_folders(monkeypatch):
    app = opened(page.STUDY)
    app.session_state["study_view"] = "Open results"
    assert not checked(app.run()).text_input
    monkeypatch.setenv(LOCAL_MARK, "1")
    app.session_state["study_view"] = "Open results"
    checked(app.run()).text_input[0].set_value(str(ROOT / "stemcore/study/precomputed/paper"))
    app.session_state["study_view"] = "Open results"
    assert len(checked(app.run()).session_state["workspace"].opened_study.alpha1) > 1000


def test_hosted_limits_are_lower_and_sessions_are_separate(monkeypatch):
    monkeypatch.delenv(LOCAL_MARK, raising=False)
    first = press(opened(page.LOCATE), "Clean").session_state["workspace"]
    assert opened(page.LOCATE).session_state["workspace"].snapshot is None
    first.settings = replace(first.settings, draws=50_000)
    assert "the limit is 25,000" in press(opened(page.FIT, first), "Fit").error[0].value
    with pytest.raises(InputError, match="the limit is 4,194,304"):
        open_upload(first, {"large.tif": tiff_bytes(np.zeros((2100, 2100), np.uint8))})
    monkeypatch.setenv(LOCAL_MARK, "1")
    assert opened(page.HOME).session_state["workspace"].limits == Limits()


def test_an_uploads_name_cannot_choose_a_folder(workspace, small, tmp_path):
    open_upload(workspace, {f"../../..{tmp_path}/escaped.tif": tiff_bytes(small[0].pixels)})
    assert workspace.snapshot.image.name == "escaped.tif"
    assert not list(tmp_path.iterdir())


def test_a_loop_encloses_what_it_goes_round():
    notch = np.array([[0, 0], [10, 0], [10, 10], [5, 3], [0, 10.0]])
    assert enclosed(np.array([[5, 1], [5, 8], [9, 7], [12, 1]]), notch).tolist() == [True, False, True, False]


def test_a_line_that_leaves_the_image_keeps_its_direction(small):
    def line(*points):
        return Gesture("Line", np.array(points, float)).line(small[0])

    last = small[0].shape[0] - 1
    assert line((50, -20), (50, 900)) == (50, 0, 50, last) and line((-20, 0), (100, 60)) == (0, 10, 100, 60)
    with pytest.raises(InputError, match="misses the image"):
        line((-5, 0), (-5, 99))
    for typed in ("1,2,3", "a,b,c,d", "nan,1,2,3"):
        with pytest.raises(InputError, match="type x0,y0,x1,y1"):
            Gesture.of({"tool": "Line", "typed": typed, "place": None, "reach": 1}).line(small[0])


def test_a_fit_carries_on_when_another_is_started(workspace):
    first = replace(QUICK, draws=1500)
    workspace.settings = first
    workspace.start_fit()
    job = workspace.runner.job("fit")
    workspace.settings = replace(QUICK, models="simple")
    assert fitted(workspace) and job.finished.wait(PATIENCE)
    workspace.collect()
    workspace.settings = first
    assert workspace.analysis.draws().shape == (2, 1500)


def test_only_the_paper_preset_has_the_choices_of_the_windows_model(workspace):
    app = opened(page.FIT, workspace)

    def run_with_advanced():
        app.session_state["advanced"] = True
        return checked(app.run())

    for preset in ("Paper", "Default"):
        checked(labelled(app.segmented_control, "Preset").set_value(preset).run())
        scale = labelled(run_with_advanced().number_input, "Amplitude prior")
        assert workspace.settings == replace(QUICK, preset=preset.lower())
        assert scale.disabled == labelled(app.selectbox, "Spatial covariance").disabled == (preset == "Default")
        if preset == "Paper":
            scale.set_value(2.0)
            run_with_advanced()
            assert workspace.settings.amplitude_prior_scale == 2


def test_pages_name_no_flag_and_a_host_no_variable(small):
    app = opened(page.LOCATE)
    checked(app.file_uploader[0].upload("frame.tif", tiff_bytes(small[0].pixels)).run())
    message = checked(labelled(app.toggle, "Invert").set_value(True).run()).error[0].value
    assert "turn off invert" in message and "--" not in message
    with pytest.raises(InputError, match="or run stemcore on your own computer"):
        current_limits(hosted=True).require("columns", 1e6, "It has", "crop it")


def test_a_refused_question_has_no_answer_and_home_asks_the_papers(workspace):
    workspace.questions.choose(Question("height", "neighbour_height"))
    app = opened(page.FIT, workspace)
    assert "by construction" in checked(labelled(app.selectbox, "Hold").set_value("intensity").run()).error[0].value
    assert opened(page.COMPARE, workspace).info[0].value.startswith("First choose another question")
    press(opened(page.HOME, workspace), "Run a simulated example")
    assert workspace.questions.question is None and not workspace.questions.refusal


def test_a_second_table_keeps_the_question(workspace):
    questions = workspace.questions
    questions.take_table(b"x,y,Ti\n1,2,3\n", "first.csv", workspace.limits)
    questions.choose(Question("height", "Ti"))
    questions.take_table(b"x,y,Sr\n1,2,3\n", "second.csv", workspace.limits)
    assert questions.question == Question("height", "Sr")


def until(event):
    while not event.wait(0.005):
        yield "working"
    return "done"


def test_jobs_queue_in_order_and_can_be_cancelled():
    queue = Queue(1)
    release = threading.Event()
    jobs = [Job(until(release), queue, lambda: True) for _ in range(3)]
    assert [job.waiting_place for job in jobs] == [0, 1, 2]
    jobs[0].cancel()
    assert jobs[0].finished.wait(PATIENCE)
    assert (jobs[2].waiting_place, jobs[2].update) == (1, None)
    release.set()
    assert all(job.finished.wait(PATIENCE) for job in jobs)
    assert [job.result for job in jobs] == [None, "done", "done"]


def test_an_abandoned_job_ends():
    watched = threading.Event()
    watched.set()
    job = Job(until(threading.Event()), Queue(1, patience_seconds=0.05), watched.is_set)
    time.sleep(0.2)
    assert job.active
    watched.clear()
    assert job.finished.wait(PATIENCE)
