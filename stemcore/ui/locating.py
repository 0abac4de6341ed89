"""The image with its columns on Upload & Locate, and the tools that edit them."""

from collections.abc import Sequence
from functools import partial

import streamlit as st

from stemcore.data.recipe import EDITED_COLUMNS
from stemcore.locate.actions import Edit
from stemcore.locate.geometry import cell_size
from stemcore.present.maps.located import columns_sheet
from stemcore.present.plots.picture import CONTRAST
from stemcore.present.text import POSITIONS, describe_lattice
from stemcore.present.units import long_unit
from stemcore.read.columns_csv import parse_columns
from stemcore.runtime.files import csv_bytes
from stemcore.runtime.memory import remembered
from stemcore.ui import uploading
from stemcore.ui.page import COMPARE, MAPS, WINDOWS
from stemcore.ui.parts.canvas import Mark, Picture, Tool, show_canvas
from stemcore.ui.parts.downloads import download
from stemcore.ui.session.snapshot import Snapshot
from stemcore.ui.session.tools import edit_columns
from stemcore.ui.session.workspace import Workspace
from stemcore.ui.widgets import acting, shows_second
from stemcore.ui.wording import plain

_REGION = Tool("Region", "rectangle", "Drag round the part to analyse.")
_TOOLS = (
    _REGION,
    Tool("Remove", "loop", "Click a column, or draw a loop round several. Shift and drag to pan."),
    Tool("Add", "click", "Click a column that was missed or left out."),
)
_MOST_SKIPPED = 4  # edits that are named


def show_columns(workspace: Workspace, snapshot: Snapshot) -> None:
    picture, side = st.columns([3, 2], gap="medium")
    with picture:
        show_picture(workspace, _TOOLS if snapshot.columns else [_REGION])
    with side:
        with st.container():
            _problems(workspace, snapshot)
            _summary(workspace, snapshot)
        _buttons(workspace, snapshot)
        with st.expander("Image options", expanded=snapshot.columns is None):
            uploading.image_options(workspace, snapshot)
            st.slider(
                "Contrast (percentiles)",
                0.0,
                100.0,
                CONTRAST,
                step=0.1,
                format="%.1f",
                key="contrast",
                persist_state="session",
            )
        with st.expander("Positions as CSV"):
            _exchange(workspace, snapshot)
        _notes(snapshot)


def _notes(snapshot: Snapshot) -> None:
    if stack := snapshot.image.stack:
        for doubt in stack.doubts():
            st.warning(plain(doubt), icon=":material/warning:")
    notes = list(snapshot.image.notes)
    if snapshot.columns:
        notes += snapshot.columns.notes
    if notes:
        st.info("  \n".join(map(plain, notes)), icon=":material/info:")


def show_picture(workspace: Workspace, tools: Sequence[Tool] = ()) -> None:
    snapshot = workspace.snapshot
    assert snapshot is not None
    image = snapshot.image
    columns = snapshot.columns
    roi = snapshot.recipe.roi
    contrast = st.session_state.get("contrast", CONTRAST)
    shown = image.second if image.second and shows_second(image) else image
    draw = partial(columns_sheet, shown, snapshot.region, columns, snapshot.source.truth, contrast)
    sheet = remembered(snapshot, (contrast, shown is image), draw)
    reach = cell_size(columns.lattice_vectors_px) / 4 if columns else 0.0
    picture = Picture(f"{workspace.opening} {image.shape}", "columns", sheet, long_unit(image.pixel_size_nm), reach)
    marks = [Mark("Region", 0, "Region", "rectangle", roi)] if roi and tools else []
    show_canvas(picture, tools, marks, partial(edit_columns, workspace), key="picture")


def _problems(workspace: Workspace, snapshot: Snapshot) -> None:
    if snapshot.problem:
        st.error(plain(snapshot.problem), icon=":material/error:")
    label = "Turn off Invert" if snapshot.recipe.invert else "Invert the image"
    if snapshot.looks_dark and st.button(label, type="primary", icon=":material/contrast:"):
        with acting(workspace):
            workspace.change(invert=not snapshot.recipe.invert)
            workspace.generation += 1
    if skipped := list(snapshot.skipped.values()):
        count = "One of your edits does" if len(skipped) == 1 else f"{len(skipped)} of your edits do"
        named = "".join(f"\n- {plain(why)}" for why in skipped[:_MOST_SKIPPED])
        st.warning(f"{count} not apply now, and will come back when possible.{named}", icon=":material/warning:")


def _summary(workspace: Workspace, snapshot: Snapshot) -> None:
    if columns := snapshot.columns:
        with st.container(horizontal=True):
            for name, count in columns.counts.items():
                st.metric(f"{name} columns", f"{count:,}", width=100)
        left_out = ", ".join(f"{count:,} {reason}" for reason, count in columns.left_out.items())
        lattice = describe_lattice(columns, snapshot.image.pixel_size_nm)
        st.caption(f"{lattice} Not counted: {left_out}." if left_out else lattice)
        with st.container(horizontal=True):
            MAPS.link("Next: Maps")
            if workspace.fits and workspace.analysis:
                COMPARE.link("See the results")
            elif columns.n_b:
                WINDOWS.link("Or, for alpha1: Windows")


def _buttons(workspace: Workspace, snapshot: Snapshot) -> None:
    with st.container(horizontal=True):
        undo = st.button("Undo", disabled=not workspace.history, icon=":material/undo:")
        has_two = bool(snapshot.columns and snapshot.columns.n_b)
        swap = st.button("Swap A and B", disabled=not has_two, help="The brighter columns are taken to be A.")
        another = st.popover("Open another", key=f"another_{workspace.opening}")
    with another:
        uploading.choose_image(workspace, side_by_side=False)
    if swap:
        with acting(workspace):
            workspace.edit(Edit.of("swap"))
    if undo:
        with acting(workspace):
            workspace.undo()


def _exchange(workspace: Workspace, snapshot: Snapshot) -> None:
    if columns := snapshot.columns:
        name = EDITED_COLUMNS if snapshot.recipe.columns_file == EDITED_COLUMNS else "columns.csv"
        download("Export", lambda: csv_bytes(columns.table(every=True)), name, "text/csv", key="positions")
    key = f"columns_{snapshot.serial}_{workspace.generation}"
    if file := st.file_uploader("Import: site, x and y", max_upload_size=workspace.limits.file_mb, key=key):
        with acting(workspace):
            listed = parse_columns(file.getvalue(), file.name, workspace.limits)
            workspace.edit(Edit.listing(listed.site, listed.positions, listed.grain, file.name))
            workspace.notice = listed.reading
    st.caption(POSITIONS)
