"""Choosing a question on the Fit page; and, for any but the paper's, its fit and its answer."""

from dataclasses import replace
from typing import Any

import streamlit as st

from stemcore.data.columns import SITE_NAMES
from stemcore.infer.question import BUILT_IN, COMMON_QUESTIONS, OFFSET, Question
from stemcore.infer.result import Result
from stemcore.maps.quantities import QUANTITIES
from stemcore.present.plots import posterior
from stemcore.present.questions import describe_question, variable_title
from stemcore.runtime.errors import InputError
from stemcore.ui import fit_results, mapping
from stemcore.ui.page import COMPARE, MAPS, need_columns
from stemcore.ui.session.questions import Questions
from stemcore.ui.session.workspace import Workspace
from stemcore.ui.widgets import acting, cached_chart, show_job
from stemcore.ui.wording import plain

PAPERS = "Are A columns displaced by the brightness of their B neighbours? (alpha1)"
_OTHER = "Another pair, or values of my own"
_COMMON = {common.words: common.question for common in COMMON_QUESTIONS.values()}
_NOTHING = ""  # is held fixed
_HOLD_HELP = "Columns are compared as if this were the same for all. A's own height can stand in for thickness."
_LENGTHS = {"Standard": None, "Thorough": 4000}
_FIRST_PAIR = Question("strain_xx", "height")


def choose_question(workspace: Workspace) -> bool:
    """Offer the questions, and return whether the chosen one is another than the paper's."""
    columns = need_columns(workspace).columns
    assert columns is not None
    questions = workspace.questions
    suffix = workspace.generation
    present = _words_for(questions)
    offered = [PAPERS, *_COMMON, _OTHER]
    words = st.selectbox("Question", offered, offered.index(present), key=f"question_{suffix}", width=640)
    questions.is_free = words == _OTHER
    if words == PAPERS:
        questions.choose(None)
        return False
    start = _COMMON.get(words, _FIRST_PAIR)
    if questions.question and words in (present, _OTHER):
        start = questions.question
    covariates = list(dict.fromkeys((*BUILT_IN, *questions.table_headings)))
    asked: dict[str, Any] = {}
    with st.container(horizontal=True, gap="medium"):
        if words == _OTHER:
            asked["response"] = _choose("Response", list(QUANTITIES), start.response, f"response_{suffix}")
            asked["covariate"] = _choose("Depends on", covariates, start.covariate, f"covariate_{suffix}")
        holdable = [_NOTHING, *(name for name in covariates if name != OFFSET)]
        asked["hold"] = _choose("Hold fixed", holdable, start.hold, f"hold_{words}_{suffix}", _HOLD_HELP) or None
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


def _words_for(questions: Questions) -> str:
    """Give the entry in the list of questions that stands for the chosen one."""
    chosen = questions.question
    if questions.is_free:
        return _OTHER
    if chosen is None:
        return PAPERS
    for words, common in _COMMON.items():
        if (common.response, common.covariate) == (chosen.response, chosen.covariate):
            return words
    return _OTHER


def _choose(label: str, names: list[str], now: str | None, key: str, about: str | None = None) -> str:
    return st.selectbox(
        label,
        names,
        index=names.index(now) if now and now in names else 0,
        format_func=lambda name: "Nothing" if name == _NOTHING else variable_title(name),
        key=key,
        help=about,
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
    questions = workspace.questions
    assert questions.question is not None
    with st.container(horizontal=True, vertical_alignment="bottom", gap="medium"):
        _choose_length(workspace)
        relation = workspace.relation
        start = _run_buttons(workspace, relation)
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
    chains = st.expander("Chains", key="relation_chains", on_change="rerun")
    if chains.open:
        with chains:
            fit_results.show_chains(relation)


def _choose_length(workspace: Workspace) -> None:
    questions = workspace.questions
    named = next((name for name, draws in _LENGTHS.items() if draws == questions.sampling.draws), None)
    chosen = st.segmented_control(
        "Length",
        list(_LENGTHS),
        default=named,
        key=f"relating_{workspace.generation}",
        help="Standard: until the chains have converged. Thorough: 4,000 draws a chain.",
    )
    if chosen:
        questions.sampling = replace(questions.sampling, draws=_LENGTHS[chosen])


def _run_buttons(workspace: Workspace, relation: Result | None) -> bool:
    """Show Fit, and Sample more where that would help. Return whether either was pressed."""
    questions = workspace.questions
    assert workspace.maps is not None
    is_running = workspace.runner.is_active("relate", questions.key_for(workspace.maps))
    answer = relation if relation and not relation.why_outdated else None
    start = st.button("Fit", type="primary", icon=":material/play_arrow:", disabled=bool(answer) or is_running)
    if answer and not answer.best.slope.converged and st.button("Sample more"):
        questions.sampling = replace(questions.sampling, draws=2 * answer.best.draw_count)
        workspace.generation += 1
        return True
    return start


def show_progress(workspace: Workspace) -> None:
    with st.container():
        if (maps := workspace.maps) and workspace.questions.question:
            show_job(workspace, "relate", workspace.questions.key_for(maps))
