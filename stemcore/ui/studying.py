"""The Simulation Study page."""

from functools import partial
from pathlib import Path

import streamlit as st

from stemcore.infer.settings import PRESETS
from stemcore.runtime.files import csv_bytes
from stemcore.runtime.memory import remembered
from stemcore.study.figures import bias_and_coverage_figure, intervals_figure
from stemcore.study.folder import RESULT_FILES, describe, open_study, parse_results, precomputed
from stemcore.study.published import with_published
from stemcore.study.results import StudyResult, tabulate
from stemcore.study.settings import GROUPS, study_label
from stemcore.study.tables import describe_study, readable_table, runs_table
from stemcore.ui.page import is_local
from stemcore.ui.parts.downloads import download
from stemcore.ui.session.workspace import Workspace
from stemcore.ui.study_form import choose_study
from stemcore.ui.widgets import acting, cached_chart, chart, open_tab, progress_row, table
from stemcore.ui.wording import plain

_GROUP_TITLES = {
    "table2": "The paper's table 2",
    "tableS1": "Its table S1",
    "crowded": "Crowded lattices",
    "faults": "A microscope's faults",
}
_REGENERATE = """stemcore study --preset paper --settings table2,tableS1,crowded --out study/paper
stemcore study --preset default --automatic --settings faults,crowded,table2 --out study/default"""


def show(workspace: Workspace) -> None:
    st.markdown(
        "Simulate many images whose true slope is known, and fit each. A good method has no **bias**, and its 95% "
        "intervals hold the truth 95% of the time: that is its **coverage**."
    )
    views = {"Full study": _precomputed, "Run your own": _own, "Open results": _opened}
    first = "Run your own" if workspace.runner.key("study") else None
    with open_tab(list(views), key="study_view", default=first) as title:
        views[title](workspace)


@st.cache_resource(show_spinner=False)
def _shipped(group: str) -> dict[str, StudyResult]:
    """Give the precomputed results of a group of settings, under each preset that has several of them."""
    results = {preset: precomputed(preset).only(GROUPS[group]) for preset in reversed(PRESETS)}
    return {preset: result for preset, result in results.items() if len(result.description["settings"]) > 1}


def _precomputed(workspace: Workspace) -> None:
    group = st.segmented_control(
        "Settings", list(GROUPS), default="table2", required=True, format_func=_GROUP_TITLES.__getitem__
    )
    results = _shipped(group)
    st.caption("Precomputed. The commands that regenerate it are at the foot of the page.")
    labelled = {f"{preset.capitalize()} preset": result for preset, result in results.items()}
    chart(
        remembered(next(iter(results.values())), "both", lambda: bias_and_coverage_figure(labelled)),
        "Bias and coverage of each model under each preset",
    )
    preset = st.segmented_control(
        "Preset", list(results), default=next(iter(results)), required=True, format_func=str.capitalize
    )
    _details(results[preset])
    st.code(_REGENERATE, language="bash")


def _details(result: StudyResult) -> None:
    names = [setting["name"] for setting in result.description["settings"]]
    st.markdown(plain(describe_study(result)))
    if len(result.failures):
        table(result.failures)
    if result.table.empty:
        return
    name = st.selectbox("Setting", names, width=320) if len(names) > 1 else names[0]
    cached_chart(result, "Each data set's interval for the slope, against the truth", intervals_figure, name)
    st.subheader(result.slope_label, anchor=False)
    table(remembered(result, "alpha1", lambda: readable_table(result)))
    st.caption(
        "Monte Carlo standard errors are in brackets. The paper's figures are shown where the setting is the paper's."
    )
    with st.expander("Every parameter in this setting"):
        table(remembered(result, ("all", name), lambda: readable_table(result, name)))
    with st.container(horizontal=True):
        download("Table", lambda: csv_bytes(with_published(result)), "study.csv", "text/csv")
        download("Each data set's slope", lambda: csv_bytes(result.alpha1), "alpha1.csv", "text/csv")


def _whole(result: StudyResult) -> None:
    if len(result.description["settings"]) > 1 and not result.table.empty:
        chart(
            remembered(result, "both", lambda: bias_and_coverage_figure({"": result})),
            "Bias and coverage of each model",
        )
    _details(result)


def _own(workspace: Workspace) -> None:
    choose_study(workspace)
    job = workspace.runner.job("study")
    studies = workspace.studies
    if job is None and not studies:
        return
    st.header("Results", anchor=False)
    if job and (job.active or job.result):
        _watch(workspace)
        return
    if job and job.error:
        st.error(plain(job.error), icon=":material/error:")
    if job and (stopped := _so_far(workspace)):
        studies = studies | {f"{study_label(workspace.runner.key('study'))}; stopped early": stopped}
    if len(studies) > 1:
        table(runs_table(studies))
    if studies:
        label = st.selectbox("Run", list(reversed(studies)), key=f"run_{list(studies)}")
        _whole(studies[label])


def _so_far(workspace: Workspace) -> StudyResult | None:
    job = workspace.runner.job("study")
    study = workspace.runner.key("study")
    update = job.update if job else None
    if update is None or study is None or not update.records:
        return None
    return remembered(update, "tables", lambda: tabulate(update.records, describe(study)))


@st.fragment(run_every=1)
def _watch(workspace: Workspace) -> None:
    if job := workspace.runner.job("study"):
        progress_row(job, "study")
    if result := _so_far(workspace):
        for name in result.table["setting"].unique():
            st.text(name)
            chart(
                remembered(result, name, partial(intervals_figure, result, name)),
                "Intervals so far",
                key=f"so_far_{name}",
            )


def _opened(workspace: Workspace) -> None:
    label = f"{', '.join(RESULT_FILES)}, from a folder that `stemcore study` wrote"
    key = f"study_{workspace.generation}"
    files = st.file_uploader(label, accept_multiple_files=True, max_upload_size=workspace.limits.file_mb, key=key)
    # A visitor to a hosted dashboard must not be able to name the server's folders.
    folder = st.text_input("Or the folder's path", key=f"path_{key}") if is_local() else ""
    if len(files) >= len(RESULT_FILES) or folder:
        with acting(workspace):
            if folder:
                workspace.opened_study = open_study(Path(folder.strip(' "')).expanduser())
            else:
                workspace.opened_study = parse_results({file.name: file.getvalue() for file in files})
            workspace.generation += 1
    if files:
        st.caption("Add the other files too.")
    if workspace.opened_study:
        _whole(workspace.opened_study)
