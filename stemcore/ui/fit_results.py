"""A finished fit on the Fit page: the verdict, the chains, the maps and the checks."""

from collections.abc import Callable

import streamlit as st

from stemcore.checks.predictive import predictive_checks
from stemcore.data.columns import SITE_NAMES, A, B
from stemcore.infer.result import Result
from stemcore.infer.settings import MODEL_TITLES
from stemcore.present.finding import finding
from stemcore.present.plots import checks, columns, posterior
from stemcore.present.plots.picture import make_backdrop
from stemcore.present.tables import acceptance_table, common_parameters, parameter_table
from stemcore.present.text import describe_checks
from stemcore.runtime.memory import remembered
from stemcore.ui.checklist import show_result_checks
from stemcore.ui.page import MAPS
from stemcore.ui.widgets import cached_chart, chart, open_tab, table
from stemcore.ui.wording import plain


def show_finding(result: Result) -> bool:
    """Show the finding and its checks, and return whether the page is to go on to the models' numbers."""
    st.markdown(f"**{plain(finding(result))}**")
    return show_result_checks(result)


def show(analysis: Result) -> None:
    if not show_finding(analysis):
        return
    views: dict[str, Callable[[Result], None]] = {"Chains": show_chains}
    if analysis.column_estimates:
        views |= {"Positions": _positions, "Displacements": _displacements, "B intensity": _brightness}
    if predictive_checks(analysis):
        views |= {"One window": _one_window, "Model checks": _checks}
    with open_tab(list(views), key=f"results_{len(views)}") as title:
        views[title](analysis)


def show_chains(analysis: Result) -> None:
    models = list(analysis.posteriors)
    left, right = st.columns([1, 2])
    model = left.selectbox("Model", models, format_func=MODEL_TITLES.__getitem__)
    fitted = analysis.posteriors[model]
    leading = [name for name in common_parameters(analysis) if name in fitted.draws and not name.startswith("alpha0")]
    names = right.multiselect("Parameters", list(fitted.draws), default=leading[:2])
    if names:
        cached_chart(
            analysis, "Trace, density and autocorrelation of each parameter", posterior.chains_figure, model, names
        )
    form = f", with the {fitted.covariance} covariance" if fitted.covariance != "none" else ""
    st.caption(
        f"{len(fitted.draws[fitted.slope_name])} chains of {fitted.draw_count:,} draws{form}. "
        "Healthy traces overlap in one level band."
    )
    table(remembered(analysis, ("table", model), lambda: parameter_table(analysis, model)))
    if fitted.acceptance:
        with st.expander("How often each move was accepted"):
            st.table(acceptance_table(analysis, model), hide_index=True, border="horizontal")
            st.caption("A move that is almost never accepted leaves its parameters stuck. Above about 20% is healthy.")


def _positions(analysis: Result) -> None:
    st.markdown(
        "Where each column is, with 95% probability, beside the least-squares fit of its window alone. "
        "Drag or zoom out to see more."
    )
    index = st.number_input(
        "Centre on A column", 0, analysis.columns.n_a - 1, None, placeholder="The middle one", width=220
    )
    cached_chart(analysis, "Each column's 95% ellipse on the image", columns.positions_figure, index)


def _displacements(analysis: Result) -> None:
    st.markdown("How far each A column sits from the plain centre of its B neighbours, magnified.")
    cached_chart(analysis, "Displacement arrows with their uncertainty", columns.displacements_figure)
    if analysis.columns.n_a > columns.MOST_DETAILED:
        st.caption(f"The middle {columns.MOST_DETAILED} A columns are drawn; columns.csv holds them all.")
    MAPS.link("For a figure, with domains and profiles, go to Maps")


def _brightness(analysis: Result) -> None:
    st.markdown(
        "The height of each B column above the background, which stands for its chemistry, and how well it is known."
    )
    cached_chart(analysis, "Maps of B height and of its uncertainty", columns.brightness_figure)


def _one_window(analysis: Result) -> None:
    found = predictive_checks(analysis)
    assert found is not None
    with st.container(horizontal=True):
        name = st.segmented_control("Site", (SITE_NAMES[A], SITE_NAMES[B]), default=SITE_NAMES[A], required=True)
        site = SITE_NAMES.index(name)
        index = st.number_input("Column", 0, len(found.sites[site].columns) - 1, 0, width=220)
    chart(checks.window_figure(found, site, index), "Data, fit and residual of one window")
    if analysis.measurement:
        st.caption("The data are shown as a round column, with the learned shape, rows and background taken out.")
    elif not analysis.settings.is_published:
        st.caption("The neighbours' tails and any trend in the background have been taken out of the data.")


def _checks(analysis: Result) -> None:
    found = predictive_checks(analysis)
    assert found is not None
    st.markdown(describe_checks(found))
    cached_chart(found, "The mean residual of the A and the B windows", checks.mean_residual_figure)
    shape = "their learned shape" if analysis.measurement else "a round Gaussian"
    st.caption(f"A pattern in the mean residual shows how the columns differ from {shape}.")
    chart(checks.residual_variograms_figure(found, analysis.measurement is not None), "Residual variograms")
    if analysis.measurement:
        st.caption("The curve only summarises the points; the fit of the whole frame has its own model of the noise.")
    else:
        st.caption("Points far from the curve mean that the noise is not as the model assumes.")
    if any(site.outliers.any() for site in found.sites):
        figure = remembered(found, "outliers", lambda: checks.outliers_figure(make_backdrop(analysis.image), found))
        chart(figure, "Outlying columns on the image")
