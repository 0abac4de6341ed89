"""Choosing a question on the Fit page; and, for any but the paper's, its fit and its answer."""

from dataclasses import replace
from typing import Any

import streamlit as st

from stemcore.data.columns import SITE_NAMES
from stemcore.infer.question import BUILT_IN, COMMON_QUESTIONS, Question
from stemcore.maps.quantities import QUANTITIES
from stemcore.present.plots import posterior
from stemcore.present.questions import describe_question, variable_title
from stemcore.runtime.errors import InputError
from stemcore.ui import fit_results, mapping
from stemcore.ui.page import COMPARE, MAPS, need_columns
from stemcore.ui.session.workspace import Workspace
from stemcore.ui.widgets import acting, cached_chart, show_job
from stemcore.ui.wording import plain

PAPERS = "Are A columns displaced by the brightness of their B neighbours? (alpha1)"
_OTHER = "Another pair, or values of my own"
_LENGTHS = {"Standard": None, "Thorough": 4000}
_FIRST_PAIR = Question("strain_xx", "height")


def choose_question(workspace: Workspace) -> bool:
    """Whether it is another than the paper's."""
    columns, questions, suffix = need_columns(workspace).columns, workspace.questions, workspace.generation
    assert columns is not None
    common, now = dict(COMMON_QUESTIONS.values()), questions.question
    named = next((words for words, known in common.items() if now and known.names[:2] == now.names[:2]), _OTHER)
    named = _OTHER if questions.is_free else named
    offered = [PAPERS, *common, _OTHER]
    words = st.selectbox(
        "Question",
        offered,
        offered.index(named) if now or questions.is_free else 0,
        key=f"question_{suffix}",
        width=640,
    )
    questions.is_free = words == _OTHER
    if words == PAPERS:
        questions.choose(None)
        return False
    start = now if now and words in (named, _OTHER) else common.get(words, _FIRST_PAIR)
    covariates, asked = list(dict.fromkeys((*BUILT_IN, *questions.table_headings))), dict[str, Any]()
    with st.container(horizontal=True, gap="medium"):
        if words == _OTHER:
            asked["response"] = _choose("Response", list(QUANTITIES), start.response, f"response_{suffix}")
            asked["covariate"] = _choose("Depends on", covariates, start.covariate, f"covariate_{suffix}")
        held = ["", *(name for name in covariates if name != "offset")]
        asked["hold"] = _choose("Hold fixed", held, start.hold, f"hold_{words}_{suffix}") or None
        sites = SITE_NAMES[: columns.site_count]
        default = start.site if start.site in sites else sites[0]
        asked["site"] = st.segmented_control(
            "Site", sites, default=default, required=True, key=f"site_{sites}_{suffix}"
        )
    _own_values(workspace)
    try:
        questions.choose(replace(start, **asked))
    except InputError as error:
        questions.refusal = str(error)
        st.error(plain(str(error)), icon=":material/error:")
        st.stop()
    return True


def _choose(label: str, names: list[Any], now: str | None, key: str) -> Any:
    about = "Columns are compared as if this were the same for all. A's own height can stand in for thickness."
    return st.selectbox(
        label,
        names,
        names.index(now) if now in names else 0,
        lambda name: variable_title(name) if name else "Nothing",
        key,
        about if "" in names else None,
        width=260,
    )


def _own_values(workspace: Workspace) -> None:
    questions = workspace.questions
    with st.expander("Values of my own, such as a composition or a thickness"):
        st.caption(
            "A CSV with x and y in pixels, and a heading for each value; Ti_sd gives the sd of Ti. "
            "Each heading is then offered as a covariate."
        )
        if questions.table_name:
            st.text(f"{questions.table_name}: {', '.join(questions.table_headings)}")
        if questions.table:
            st.dataframe(questions.table.preview(), hide_index=True)
        key = f"values_{workspace.generation}"
        if file := st.file_uploader("Table of values", max_upload_size=workspace.limits.file_mb, key=key):
            with acting(workspace):
                questions.is_free = True
                questions.take_table(file.getvalue(), file.name, workspace.limits)
                workspace.generation += 1


def fit_and_show(workspace: Workspace) -> None:
    mapping.need_maps(workspace)
    questions, maps = workspace.questions, workspace.maps
    assert maps is not None and questions.question is not None
    with st.container(horizontal=True, vertical_alignment="bottom", gap="medium"):
        now = next((name for name, draws in _LENGTHS.items() if draws == questions.sampling.draws), None)
        about, key = "Standard: until the chains have converged. Thorough: 4,000 draws a chain.", workspace.generation
        if length := st.segmented_control("Length", list(_LENGTHS), default=now, key=f"relating_{key}", help=about):
            questions.sampling = replace(questions.sampling, draws=_LENGTHS[length])
        job, relation = workspace.runner.job("relate", questions.key_for(maps)), workspace.relation
        is_answered = relation is not None and not relation.why_outdated
        is_running = job is not None and job.active
        start = st.button("Fit", type="primary", icon=":material/play_arrow:", disabled=is_answered or is_running)
        if relation and not relation.best.slope.converged and st.button("Sample more"):
            questions.sampling = replace(questions.sampling, draws=2 * relation.best.draw_count)
            workspace.generation += 1
            start = True
        if relation:
            COMPARE.link("Next: Compare Models")
        elif "line_distance" in questions.question.names:
            MAPS.link("Drag the line on Maps")
    if start:
        with acting(workspace):
            workspace.start_relating()
    show_progress(workspace)
    if relation is None:
        st.caption(plain(describe_question(questions.question)))
        return
    if not fit_results.show_finding(relation):
        return
    cached_chart(relation, "The response against the covariate, with each model's line", posterior.regression_figure)
    if (chains := st.expander("Chains", key="relation_chains", on_change="rerun")).open:
        with chains:
            fit_results.show_chains(relation)


def show_progress(workspace: Workspace) -> None:
    with st.container():
        if (maps := workspace.maps) and workspace.questions.question:
            show_job(workspace, "relate", workspace.questions.key_for(maps))
