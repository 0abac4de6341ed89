"""The Windows page."""

from functools import partial

import streamlit as st

from stemcore.checks import profiles, variograms
from stemcore.data.windows import LARGEST_HALF_WIDTH, SMALLEST_HALF_WIDTH, Windows
from stemcore.present.plots import checks
from stemcore.present.plots.picture import make_backdrop, windows_figure
from stemcore.runtime.memory import remembered
from stemcore.ui.page import FIT
from stemcore.ui.session.snapshot import Snapshot
from stemcore.ui.session.workspace import Workspace
from stemcore.ui.widgets import acting, chart
from stemcore.ui.wording import plain


def choose_windows(workspace: Workspace, snapshot: Snapshot) -> None:
    assert snapshot.columns is not None
    st.markdown(
        "The published model sees only the pixels in a square window round each column, and no pixel may be in two. "
        "The default preset fits the whole frame, and uses the windows to check that fit."
    )
    picture, side = st.columns([5, 2], gap="medium")
    with side:
        _controls(workspace, snapshot)
    backdrop = remembered(snapshot.image, snapshot.region, lambda: make_backdrop(snapshot.image, snapshot.region))
    columns = snapshot.windows.columns if snapshot.windows else snapshot.columns
    figure = remembered(
        snapshot,
        "windows",
        lambda: windows_figure(backdrop, columns, snapshot.half_widths, snapshot.clashes, snapshot.source.truth),
    )
    with picture:
        chart(figure, "The image, with a box round each column", key="windows")


def _controls(workspace: Workspace, snapshot: Snapshot) -> None:
    suffix = workspace.generation
    a, b = (
        st.number_input(
            f"Half-width of {name} windows (px)",
            SMALLEST_HALF_WIDTH,
            LARGEST_HALF_WIDTH,
            half,
            key=f"half_{name}_{suffix}",
        )
        for name, half in zip("AB", snapshot.half_widths, strict=True)
    )
    drop = st.toggle(
        "Drop clashing columns",
        snapshot.recipe.drop_clashing,
        f"drop_{suffix}",
        "Leave out one column of each overlapping pair.",
    )
    if (a, b) != snapshot.half_widths or drop != snapshot.recipe.drop_clashing:
        with acting(workspace):
            workspace.change(half_widths=(a, b), drop_clashing=drop)
    if snapshot.windows_problem:
        st.error(plain(snapshot.windows_problem), icon=":material/error:")
    offered, clashing = snapshot.offered_half_widths, len(snapshot.clashes) > 0
    if offered and offered != snapshot.half_widths:
        label = "Use {}, {}".format(*offered) + ("" if clashing else " (automatic)")
        if st.button(label, type="primary" if clashing else "secondary"):
            with acting(workspace):
                workspace.change(half_widths=offered if clashing else None, drop_clashing=False)
                workspace.generation += 1
    if windows := snapshot.windows:
        st.metric("Share of the image's pixels used", f"{windows.pixel_share:.0%}")
        st.caption(f"{windows.columns.describe()}.")
        FIT.link("Next: Fit")


def model_checks(windows: Windows) -> None:
    st.header("Do the published model's assumptions hold here?", anchor=False)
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
