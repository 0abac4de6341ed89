"""The Windows page."""

import streamlit as st

from stemcore.checks import profiles, variograms
from stemcore.data.windows import LARGEST_HALF_WIDTH, SMALLEST_HALF_WIDTH, Windows
from stemcore.present.plots import checks
from stemcore.present.plots.picture import make_backdrop, windows_figure
from stemcore.runtime.memory import remembered
from stemcore.ui.page import FIT
from stemcore.ui.session.snapshot import Snapshot
from stemcore.ui.session.workspace import Workspace
from stemcore.ui.widgets import acting, chart, open_tab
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
    half_widths = tuple(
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
        key=f"drop_{suffix}",
        help="Leave out one column of each overlapping pair.",
    )
    if half_widths != snapshot.half_widths or drop != snapshot.recipe.drop_clashing:
        with acting(workspace):
            workspace.change(half_widths=half_widths, drop_clashing=drop)
    if snapshot.windows_problem:
        st.error(plain(snapshot.windows_problem), icon=":material/error:")
    _offer_half_widths(workspace, snapshot)
    if windows := snapshot.windows:
        st.metric("Share of the image's pixels in the windows", f"{windows.pixel_share:.0%}")
        st.caption(f"{windows.columns.describe()}.")
        FIT.link("Next: Fit")


def _offer_half_widths(workspace: Workspace, snapshot: Snapshot) -> None:
    offered = snapshot.offered_half_widths
    if offered is None or offered == snapshot.half_widths:
        return
    label = "Use {}, {}".format(*offered)
    is_clashing = len(snapshot.clashes) > 0
    is_pressed = st.button(label, type="primary") if is_clashing else st.button(f"{label} (automatic)")
    if is_pressed:
        with acting(workspace):
            workspace.change(half_widths=offered if is_clashing else None, drop_clashing=False)
            workspace.generation += 1


def model_checks(windows: Windows) -> None:
    st.header("Do the published model's assumptions hold here?", anchor=False)
    views = {"Column shape": _column_shape, "Pixel noise": _pixel_noise, "Displacements": _displacements}
    with open_tab(list(views), key="assumptions") as title:
        views[title](windows)


def _column_shape(windows: Windows) -> None:
    traces = remembered(windows, "traces", lambda: profiles.column_traces(windows))
    st.markdown(profiles.describe_traces(traces))
    figure = remembered(windows, "traces figure", lambda: checks.traces_figure(traces))
    chart(figure, "Traces through every column, with a Gaussian fit")


def _pixel_noise(windows: Windows) -> None:
    found = remembered(windows, "pixel residuals", lambda: variograms.pixel_variograms(windows))
    _show_variograms(found, "pixel residuals", "counts")


def _displacements(windows: Windows) -> None:
    found = remembered(windows, "displacement residuals", lambda: variograms.displacement_variograms(windows))
    _show_variograms(found, "displacement residuals", "px")


def _show_variograms(found: list[variograms.Variogram], subject: str, unit: str) -> None:
    st.markdown(variograms.describe_variograms(found, subject))
    chart(checks.variograms_figure(found, unit), f"Variograms of the {subject}")
    st.caption("A variogram shows how much two residuals differ, against the distance between them.")
