"""The Windows page."""

from functools import partial

import streamlit as st

from stemcore.diagnostics import profiles, variograms
from stemcore.plots import checks
from stemcore.plots.picture import make_backdrop, windows_figure
from stemcore.ui.page import FIT
from stemcore.ui.stage import Stage
from stemcore.ui.widgets import acting, chart, plain, remembered
from stemcore.ui.workspace import Workspace
from stemcore.windows import LARGEST_HALF_WIDTH, SMALLEST_HALF_WIDTH, Windows


def choose_windows(workspace: Workspace, stage: Stage) -> None:
    assert stage.columns is not None
    st.markdown("The model sees only the pixels in a square window round each column. No pixel may be in two windows.")
    picture, side = st.columns([5, 2], gap="medium")
    with side:
        _controls(workspace, stage)
    backdrop = remembered(stage.image, stage.region, lambda: make_backdrop(stage.image, stage.region))
    columns = stage.windows.columns if stage.windows else stage.columns
    figure = remembered(
        stage,
        "windows",
        lambda: windows_figure(backdrop, columns, stage.half_widths, stage.clashes, stage.source.truth),
    )
    with picture:
        chart(figure, "The image, with a box round each column", key="windows")


def _controls(workspace: Workspace, stage: Stage) -> None:
    suffix = workspace.generation
    a, b = (
        st.number_input(
            f"Half-width of {name} windows (px)",
            SMALLEST_HALF_WIDTH,
            LARGEST_HALF_WIDTH,
            half,
            key=f"half_{name}_{suffix}",
        )
        for name, half in zip("AB", stage.half_widths, strict=True)
    )
    drop = st.toggle(
        "Drop clashing columns",
        stage.recipe.drop_clashing,
        f"drop_{suffix}",
        "Leave out one column of each overlapping pair.",
    )
    if (a, b) != stage.half_widths or drop != stage.recipe.drop_clashing:
        with acting(workspace):
            workspace.change(half_widths=(a, b), drop_clashing=drop)
    if stage.windows_problem:
        st.error(plain(stage.windows_problem), icon=":material/error:")
    offered, clashing = stage.offered_half_widths, len(stage.clashes) > 0
    if offered and offered != stage.half_widths:
        label = "Use {}, {}".format(*offered) + ("" if clashing else " (automatic)")
        if st.button(label, type="primary" if clashing else "secondary"):
            with acting(workspace):
                workspace.change(half_widths=offered if clashing else None, drop_clashing=False)
                workspace.generation += 1
    if windows := stage.windows:
        st.metric("Share of the image's pixels used", f"{windows.pixel_share:.0%}")
        st.caption(f"{windows.columns.describe()}.")
        FIT.link("Next: Fit")


def model_checks(windows: Windows) -> None:
    st.header("Do the model's assumptions hold here?", anchor=False)
    shape, noise, displacement = st.tabs(
        ["Column shape", "Pixel noise", "Displacements"], key="assumptions", on_change="rerun"
    )
    if shape.open:
        traces = remembered(windows, "traces", lambda: profiles.column_traces(windows))
        with shape:
            st.markdown(profiles.describe_traces(traces))
            chart(
                remembered(windows, "traces figure", lambda: checks.traces_figure(traces)),
                "Traces through every column, with a Gaussian fit",
            )
    for tab, measure, subject, unit in (
        (noise, variograms.pixel_variograms, "pixel residuals", "counts"),
        (displacement, variograms.displacement_variograms, "displacement residuals", "px"),
    ):
        if tab.open:
            found = remembered(windows, subject, partial(measure, windows))
            with tab:
                st.markdown(variograms.describe_variograms(found, subject))
                chart(checks.variograms_figure(found, unit), f"Variograms of the {subject}")
                st.caption("A variogram shows how much two residuals differ, against the distance between them.")
