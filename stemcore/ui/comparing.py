"""The Compare Models page."""

import streamlit as st

from stemcore.diagnostics.finding import attenuation, check_confounding
from stemcore.models.settings import MODEL_TITLES
from stemcore.present.plots import posterior
from stemcore.present.relation import ASSOCIATION, missed_share, relation_notes, scaled
from stemcore.present.tables import common_parameters, comparison_table, evidence_table
from stemcore.present.text import prior_caveat
from stemcore.present.units import rounded, unit_of
from stemcore.runtime.memory import remembered
from stemcore.ui.fit_results import show_doubts
from stemcore.ui.page import MAPS
from stemcore.ui.session.workspace import Workspace
from stemcore.ui.widgets import POLL_SECONDS, acting, cached_chart, chart, plain, progress_row, table
from stemcore.workflow.analysis import Analysis
from stemcore.workflow.relation import Relation
from stemcore.workflow.sensitivity import describe_sensitivity


def headline(analysis: Analysis | Relation) -> None:
    st.subheader(plain(analysis.finding()), anchor=False)
    with st.container():
        show_doubts(analysis)
    if analysis.verdict() == "not_measurable":
        MAPS.link("This image still has maps of displacement, spacing and strain: go to Maps")
        st.caption("The figures below show what the models gave. They are not a result.")
    unit = unit_of(analysis, name := common_parameters(analysis)[0])
    for column, (model, found) in zip(st.columns(3), analysis.posteriors.items(), strict=False):
        slope, is_corrected = scaled(found.slope, unit), model in ("hierarchical", "corrected")
        missed = missed_share(analysis, model) if isinstance(analysis, Relation) else attenuation(analysis, model)
        about = "corrected for measurement error" if is_corrected else "not corrected"
        if missed is not None and not is_corrected:
            about = f"attenuated by {missed:.0%}" if missed >= 0 else f"{-missed:.0%} larger"
            about = about if abs(missed) >= 0.005 else "the same"
        value = "{} (sd {})".format(*rounded((slope.mean, slope.sd), slope.sd))
        column.metric(
            MODEL_TITLES[model],
            value,
            about,
            "off",
            help=f"{unit.label(name)}: posterior mean and sd",
            delta_arrow="off",
            border=True,
        )
    cached_chart(analysis, "The slope and its 95% interval under each model", posterior.slopes_figure)
    if isinstance(analysis, Relation):
        st.markdown(plain(" ".join(relation_notes(analysis))))
        st.caption(ASSOCIATION)


def side_by_side(analysis: Analysis | Relation) -> None:
    st.header("The models side by side", anchor=False)
    cached_chart(analysis, "Posterior densities of the parameters that the models share", posterior.densities_figure)
    st.caption("Posterior means, with 95% highest posterior density intervals.")
    table(remembered(analysis, "comparison", lambda: comparison_table(analysis)))
    is_papers = isinstance(analysis, Analysis)
    st.header("Displacement against offset" if is_papers else "The response against the covariate", anchor=False)
    cached_chart(analysis, "Each column's pair of values, with each model's line", posterior.regression_figure)
    st.caption(
        "Each A column gives one point for x and one for y. " * is_papers
        + "Noise spreads the points sideways, which flattens a line drawn through them; "
        + f"the {'hierarchical' if is_papers else 'corrected'} line is the slope without that noise."
    )


def confounding(analysis: Analysis) -> None:
    found = remembered(analysis, "confounding", lambda: check_confounding(analysis))
    st.header("Could a spatial pattern explain the difference?", anchor=False)
    st.markdown(found.describe())
    st.caption(found.figures())


def is_it_zero(analysis: Analysis) -> None:
    if analysis.settings.ssvs:
        st.header("Is alpha1 zero?", anchor=False)
        table(evidence_table(analysis))
        st.caption(prior_caveat(analysis))


def sensitivity(workspace: Workspace, analysis: Analysis) -> None:
    if "hierarchical" not in analysis.posteriors:
        return
    st.header("Does it depend on the choices made?", anchor=False)
    runner, entry = workspace.sensitivity_runner, workspace.entry
    job = runner.job if runner.entry is entry else None
    with st.container():
        if entry and (slopes := entry.sensitivity):
            st.markdown(describe_sensitivity(slopes))
            chart(posterior.sensitivity_figure(analysis, slopes), "alpha1 from other pixels and under other priors")
        elif job and (job.active or job.result):
            _watch_sensitivity(workspace)
        else:
            if job and job.error:
                st.error(plain(job.error), icon=":material/error:")
            st.markdown(
                "Refit the hierarchical model with fewer of the pixels, "
                "and with the amplitude prior's variance 50% lower and higher."
            )
            if st.button("Check sensitivity", icon=":material/tune:"):
                with acting(workspace):
                    workspace.start_sensitivity()


@st.fragment(run_every=POLL_SECONDS)
def _watch_sensitivity(workspace: Workspace) -> None:
    if workspace.sensitivity_runner.job:
        progress_row(workspace.sensitivity_runner.job, "sensitivity")
