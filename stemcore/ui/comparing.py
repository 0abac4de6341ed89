"""The Compare Models page."""

import streamlit as st

from stemcore.infer.result import Result
from stemcore.infer.settings import MODEL_TITLES
from stemcore.present.confounding import check_confounding, compares_correction
from stemcore.present.finding import attenuation, finding, is_quotable, scaled
from stemcore.present.plots import posterior
from stemcore.present.tables import comparison_table, evidence_table
from stemcore.present.units import rounded, unit_of
from stemcore.runtime.memory import remembered
from stemcore.ui.checklist import show_result_checks
from stemcore.ui.page import MAPS
from stemcore.ui.session.workspace import Workspace
from stemcore.ui.widgets import acting, cached_chart, chart, show_job, table
from stemcore.ui.wording import plain
from stemcore.workflow.sensitivity import describe_sensitivity

_CHANGES = "with smaller windows, and with the amplitude prior's variance 50% lower and higher"
_REFIT = f"Refit the hierarchical model {_CHANGES}."
_REFIT_UNDER_PAPER_PRESET = f"Refit the hierarchical model under the paper preset: as published, {_CHANGES}."


def headline(analysis: Result) -> bool:
    """Show the finding, its checks and each model's slope, and return whether the page is to go on to the rest."""
    st.subheader(plain(finding(analysis)), anchor=False)
    goes_on = show_result_checks(analysis)
    if not is_quotable(analysis):
        MAPS.link("This image still has maps of displacement, spacing and strain: go to Maps")
    if goes_on:
        _slope_of_each_model(analysis)
    return goes_on


def _slope_of_each_model(analysis: Result) -> None:
    name = analysis.best.slope_name
    unit = unit_of(analysis, name)
    for column, (model, fitted) in zip(st.columns(3), analysis.posteriors.items(), strict=False):
        slope = scaled(fitted.slope, unit)
        mean, sd = rounded((slope.mean, slope.sd), slope.sd)
        column.metric(
            MODEL_TITLES[model],
            f"{mean} (sd {sd})",
            delta=_against_corrected(analysis, model),
            delta_color="off",
            help=f"{unit.label(name)}: posterior mean and sd",
            delta_arrow="off",
            border=True,
        )
    cached_chart(analysis, "The slope and its 95% interval under each model", posterior.slopes_figure)


def _against_corrected(analysis: Result, model: str) -> str:
    """Say how a model's slope compares with the one that is corrected for measurement error."""
    if analysis.posteriors[model].is_corrected:
        return "corrected for measurement error"
    missed = attenuation(analysis, model)
    if missed is None:
        return "not corrected"
    if abs(missed) < 0.005:
        return "the same"
    return f"attenuated by {missed:.0%}" if missed > 0 else f"{-missed:.0%} larger"


def side_by_side(analysis: Result) -> None:
    st.header("The models side by side" if len(analysis.posteriors) > 1 else "The parameters", anchor=False)
    cached_chart(analysis, "Posterior densities of the parameters that the models share", posterior.densities_figure)
    st.caption("Posterior means, with 95% highest posterior density intervals.")
    table(remembered(analysis, "comparison", lambda: comparison_table(analysis)))
    is_papers = analysis.windows is not None
    st.header("Displacement against offset" if is_papers else "The response against the covariate", anchor=False)
    cached_chart(analysis, "Each column's pair of values, with each model's line", posterior.regression_figure)
    sentences = ["Each A column gives one point for x and one for y."] if is_papers else []
    sentences.append("Noise spreads the points sideways, which flattens a line drawn through them.")
    if analysis.best.is_corrected:
        sentences.append(f"The {MODEL_TITLES[analysis.best.model].lower()} line is without that noise.")
    st.caption(" ".join(sentences))


def confounding(analysis: Result) -> None:
    if not compares_correction(analysis):
        return
    found = remembered(analysis, "confounding", lambda: check_confounding(analysis))
    st.header("Could a spatial pattern explain the difference?", anchor=False)
    st.markdown(found.describe())
    st.caption(found.figures())


def is_it_zero(analysis: Result) -> None:
    if analysis.settings.ssvs:
        st.header("Is alpha1 zero?", anchor=False)
        table(evidence_table(analysis))


def sensitivity(workspace: Workspace, analysis: Result) -> None:
    if "hierarchical" not in analysis.posteriors:
        return
    st.header("Does it depend on the choices made?", anchor=False)
    entry = workspace.entry
    with st.container():
        if entry and entry.sensitivity:
            st.markdown(describe_sensitivity(entry.sensitivity))
            figure = posterior.sensitivity_figure(analysis, entry.sensitivity)
            chart(figure, "alpha1 from other pixels and under other priors")
        elif not show_job(workspace, "sensitivity", entry):
            st.markdown(_REFIT if analysis.settings.is_published else _REFIT_UNDER_PAPER_PRESET)
            if st.button("Check sensitivity", icon=":material/tune:"):
                with acting(workspace):
                    workspace.start_sensitivity()
