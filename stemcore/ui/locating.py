"""The image with its columns on Upload & Locate, and the tools that edit them."""

import numpy as np
import streamlit as st

from stemcore.arrays import Floats
from stemcore.errors import InputError
from stemcore.io.files import csv_bytes
from stemcore.locate.given import add_column, remove_columns, swap_sites
from stemcore.plots.picture import CONTRAST, columns_figure, make_backdrop
from stemcore.report.text import POSITIONS, describe_lattice
from stemcore.ui import selection
from stemcore.ui.page import COMPARE, WINDOWS
from stemcore.ui.stage import EDITED_COLUMNS, Stage
from stemcore.ui.uploading import image_options
from stemcore.ui.widgets import acting, chart, plain, remembered
from stemcore.ui.workspace import Workspace

# Each tool's drag mode, and how to use it.
_TOOLS = {
    "Zoom": ("zoom", "Drag to zoom; double-click to zoom out. Hover over a cross to see why it was left out."),
    "Region": ("select", "Drag a rectangle round the part to analyse."),
    "Remove": ("lasso", "Draw a loop round the columns to remove."),
    "Add": ("select", "Drag a small box round a missed column, or click one that was left out."),
}


def show_columns(workspace: Workspace, stage: Stage) -> None:
    with st.container():
        if stage.problem:
            st.error(plain(stage.problem), icon=":material/error:")
        if notes := [*stage.image.notes, *(stage.columns.notes if stage.columns else ())]:
            st.info("  \n".join(map(plain, notes)), icon=":material/info:")
    picture, side = st.columns([5, 2], gap="medium")
    with side:
        _summary(workspace, stage)
        contrast = st.slider(
            "Contrast (percentiles)", 0.0, 100.0, CONTRAST, 0.1, "%.1f", "contrast", persist_state="session"
        )
        with st.expander("Image options", expanded=stage.columns is None):
            image_options(workspace, stage)
        with st.expander("Positions as CSV"):
            _exchange(workspace, stage)
    with picture:
        _editor(workspace, stage, contrast)


def _summary(workspace: Workspace, stage: Stage) -> None:
    if columns := stage.columns:
        a, b = st.columns(2)
        a.metric("A columns", f"{columns.n_a:,}")
        b.metric("B columns", f"{columns.n_b:,}")
        st.caption(describe_lattice(columns, stage.image.pixel_size_nm))
        if columns.left_out:
            st.caption("Left out:\n" + "\n".join(f"- {count:,} {reason}" for reason, count in columns.left_out.items()))
        if workspace.has_fits and workspace.analysis:
            COMPARE.link("See the results")
        else:
            WINDOWS.link("Next: Windows")


def _editor(workspace: Workspace, stage: Stage, contrast: tuple[float, float]) -> None:
    tools = list(_TOOLS)[: None if stage.columns else 2]
    with st.container(horizontal=True, vertical_alignment="center"):
        tool = st.segmented_control(
            "Tool", tools, default="Zoom", required=True, key=f"tool_{len(tools)}", label_visibility="collapsed"
        )
        swap = st.button("Swap A and B", disabled=stage.columns is None, help="The brighter columns are taken to be A.")
        whole = stage.recipe.roi is not None and st.button("Whole image")
        undo = st.button("Undo", disabled=not workspace.history, icon=":material/undo:")
    if swap or whole or undo:
        with acting(workspace):
            if swap and stage.columns:
                workspace.advance(stage.with_columns(swap_sites(stage.columns)))
            elif whole:
                workspace.change(roi=None)
            else:
                workspace.undo()

    drag, hint = _TOOLS[tool or "Zoom"]
    st.caption(hint + (" Region: x {0} to {2}, y {1} to {3}.".format(*stage.region) if stage.recipe.roi else ""))
    backdrop = remembered(
        stage.image, (stage.region, contrast), lambda: make_backdrop(stage.image, stage.region, contrast)
    )
    figure = remembered(
        stage, (drag, contrast), lambda: columns_figure(backdrop, stage.columns, stage.source.truth, drag)
    )
    alt = "The image, with its A and B columns marked"
    if tool == "Zoom":
        chart(figure, alt, key="picture")
        return
    # The key changes with the stage, so that a selection is acted on only once.
    key, modes = (
        f"picture_{tool}_{stage.serial}_{workspace.generation}",
        ["points", "lasso" if drag == "lasso" else "box"],
    )
    outline = selection.outline_of(chart(figure, alt, key=key, on_select="rerun", selection_mode=modes).selection)
    if outline is not None:
        with acting(workspace):
            _apply(workspace, stage, str(tool), outline)


def _apply(workspace: Workspace, stage: Stage, tool: str, outline: Floats) -> None:
    if tool == "Region" or stage.columns is None:
        workspace.change(roi=selection.region_of(outline, stage.image))
    elif tool == "Add":
        workspace.advance(stage.with_columns(add_column(stage.image, stage.columns, *selection.middle_of(outline))))
    else:
        rows = np.flatnonzero(selection.enclosed(stage.columns.positions, outline) & stage.columns.used)
        if len(rows) == 0:
            raise InputError("That loop holds no column that is in use; draw round one or more of the dots.")
        workspace.advance(stage.with_columns(remove_columns(stage.columns, rows)))


def _exchange(workspace: Workspace, stage: Stage) -> None:
    if columns := stage.columns:
        name = EDITED_COLUMNS if stage.recipe.columns_file == EDITED_COLUMNS else "columns.csv"
        st.download_button(
            "Export",
            lambda: csv_bytes(columns.table()),
            name,
            "text/csv",
            on_click="ignore",
            icon=":material/download:",
        )
    key = f"columns_{stage.serial}_{workspace.generation}"
    if file := st.file_uploader("Import: site, x and y", max_upload_size=workspace.limits.file_mb, key=key):
        with acting(workspace):
            workspace.advance(stage.with_imported(file.getvalue(), file.name, workspace.limits))
    st.caption(POSITIONS)
