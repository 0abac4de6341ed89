"""The image with its columns on Upload & Locate, and the tools that edit them."""

import numpy as np
import plotly.graph_objects as go
import streamlit as st

from stemcore.data.recipe import EDITED_COLUMNS
from stemcore.locate.automatic import DARK_COLUMNS
from stemcore.locate.edits import add_column, remove_columns, swap_sites
from stemcore.present.plots.picture import CONTRAST, columns_figure, make_backdrop
from stemcore.present.text import POSITIONS, describe_lattice
from stemcore.runtime.arrays import Floats
from stemcore.runtime.errors import InputError
from stemcore.runtime.files import csv_bytes
from stemcore.runtime.memory import remembered
from stemcore.ui import selection
from stemcore.ui.page import COMPARE, MAPS, WINDOWS
from stemcore.ui.session.snapshot import Snapshot
from stemcore.ui.session.workspace import Workspace
from stemcore.ui.uploading import image_options
from stemcore.ui.widgets import acting, chart, plain

# Each tool's drag mode, and how to use it.
_TOOLS = {
    "Zoom": ("zoom", "Drag to zoom; double-click to zoom out. Hover over a cross to see why it was left out."),
    "Region": ("select", "Drag a rectangle round the part to analyse."),
    "Remove": ("lasso", "Draw a loop round the columns to remove."),
    "Add": ("select", "Drag a small box round a missed column, or click one that was left out."),
}
_ALT = "The image, with its A and B columns marked"


def show_columns(workspace: Workspace, snapshot: Snapshot) -> None:
    with st.container():
        if snapshot.problem:
            st.error(plain(snapshot.problem), icon=":material/error:")
        if snapshot.problem == DARK_COLUMNS and st.button(
            "Invert the image", type="primary", icon=":material/contrast:"
        ):
            with acting(workspace):
                workspace.change(invert=not snapshot.recipe.invert)
                workspace.generation += 1
        for warning in snapshot.image.stack.doubts() if snapshot.image.stack else ():
            st.warning(plain(warning), icon=":material/warning:")
        if notes := [*snapshot.image.notes, *(snapshot.columns.notes if snapshot.columns else ())]:
            st.info("  \n".join(map(plain, notes)), icon=":material/info:")
    picture, side = st.columns([5, 2], gap="medium")
    with side:
        _summary(workspace, snapshot)
        contrast = st.slider(
            "Contrast (percentiles)", 0.0, 100.0, CONTRAST, 0.1, "%.1f", "contrast", persist_state="session"
        )
        with st.expander("Image options", expanded=snapshot.columns is None):
            image_options(workspace, snapshot)
        with st.expander("Positions as CSV"):
            _exchange(workspace, snapshot)
    with picture:
        _editor(workspace, snapshot, contrast)


def _summary(workspace: Workspace, snapshot: Snapshot) -> None:
    if columns := snapshot.columns:
        with st.container(horizontal=True):
            for name, count in columns.counts.items():
                st.metric(f"{name} columns", f"{count:,}", width=100)
        st.caption(describe_lattice(columns, snapshot.image.pixel_size_nm))
        if columns.left_out:
            st.caption("Left out:\n" + "\n".join(f"- {count:,} {reason}" for reason, count in columns.left_out.items()))
        MAPS.link("Next: Maps")
        if workspace.fits and workspace.analysis:
            COMPARE.link("See the results")
        elif columns.n_b:
            WINDOWS.link("Or, for alpha1: Windows")


def _picture(snapshot: Snapshot, drag: str, contrast: tuple[float, float]) -> go.Figure:
    backdrop = remembered(
        snapshot.image, (snapshot.region, contrast), lambda: make_backdrop(snapshot.image, snapshot.region, contrast)
    )
    return remembered(
        snapshot, (drag, contrast), lambda: columns_figure(backdrop, snapshot.columns, snapshot.source.truth, drag)
    )


def show_picture(snapshot: Snapshot, contrast: tuple[float, float] = CONTRAST) -> None:
    chart(_picture(snapshot, "zoom", contrast), _ALT, key="picture")


def _editor(workspace: Workspace, snapshot: Snapshot, contrast: tuple[float, float]) -> None:
    tools = list(_TOOLS)[: None if snapshot.columns else 2]
    with st.container(horizontal=True, vertical_alignment="center"):
        tool = st.segmented_control(
            "Tool", tools, default="Zoom", required=True, key=f"tool_{len(tools)}", label_visibility="collapsed"
        )
        swap = st.button(
            "Swap A and B",
            disabled=not (snapshot.columns and snapshot.columns.n_b),
            help="The brighter columns are taken to be A.",
        )
        whole = snapshot.recipe.roi is not None and st.button("Whole image")
        undo = st.button("Undo", disabled=not workspace.history, icon=":material/undo:")
    if swap or whole or undo:
        with acting(workspace):
            if swap and snapshot.columns:
                workspace.advance(snapshot.with_columns(swap_sites(snapshot.columns)))
            elif whole:
                workspace.change(roi=None)
            else:
                workspace.undo()

    drag, hint = _TOOLS[tool or "Zoom"]
    st.caption(hint + (" Region: x {0} to {2}, y {1} to {3}.".format(*snapshot.region) if snapshot.recipe.roi else ""))
    if tool == "Zoom":
        show_picture(snapshot, contrast)
        return
    figure = _picture(snapshot, drag, contrast)
    # The key changes with the snapshot, so that a selection is acted on only once.
    key, modes = (
        f"picture_{tool}_{snapshot.serial}_{workspace.generation}",
        ["points", "lasso" if drag == "lasso" else "box"],
    )
    outline = selection.outline_of(chart(figure, _ALT, key=key, on_select="rerun", selection_mode=modes).selection)
    if outline is not None:
        with acting(workspace):
            _apply(workspace, snapshot, str(tool), outline)


def _apply(workspace: Workspace, snapshot: Snapshot, tool: str, outline: Floats) -> None:
    if tool == "Region" or snapshot.columns is None:
        workspace.change(roi=selection.region_of(outline, snapshot.image))
    elif tool == "Add":
        workspace.advance(
            snapshot.with_columns(add_column(snapshot.image, snapshot.columns, *selection.middle_of(outline)))
        )
    else:
        rows = np.flatnonzero(selection.enclosed(snapshot.columns.positions, outline) & snapshot.columns.measured)
        if len(rows) == 0:
            raise InputError("That loop holds no column that is in use; draw round one or more of the dots.")
        workspace.advance(snapshot.with_columns(remove_columns(snapshot.columns, rows)))


def _exchange(workspace: Workspace, snapshot: Snapshot) -> None:
    if columns := snapshot.columns:
        name = EDITED_COLUMNS if snapshot.recipe.columns_file == EDITED_COLUMNS else "columns.csv"
        st.download_button(
            "Export",
            lambda: csv_bytes(columns.table(every=True)),
            name,
            "text/csv",
            on_click="ignore",
            icon=":material/download:",
        )
    key = f"columns_{snapshot.serial}_{workspace.generation}"
    if file := st.file_uploader("Import: site, x and y", max_upload_size=workspace.limits.file_mb, key=key):
        with acting(workspace):
            workspace.advance(snapshot.with_imported(file.getvalue(), file.name, workspace.limits))
    st.caption(POSITIONS)
