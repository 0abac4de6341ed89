"""The mean cell on Upload & Locate, and the corrections that are made to it."""

from collections.abc import Sequence

import streamlit as st

from stemcore.data.columns import SITE_NAMES, Columns
from stemcore.locate.actions import Edit
from stemcore.present.maps.located import cell_sheet
from stemcore.present.units import long_unit
from stemcore.runtime.memory import remembered
from stemcore.ui.parts.canvas import Picture, Tool, show_canvas
from stemcore.ui.session.gestures import Gesture
from stemcore.ui.session.snapshot import Snapshot
from stemcore.ui.session.workspace import Workspace
from stemcore.ui.widgets import acting

_WAYS = ("As a checkerboard", "Along vector 1", "Along vector 2")  # in the order of PARITIES


def show(workspace: Workspace, snapshot: Snapshot) -> None:
    columns = snapshot.columns
    if columns is None:
        return
    st.header("The mean cell", anchor=False)
    picture, side = st.columns(2, gap="medium")
    with picture:
        _show_picture(workspace, snapshot, columns)
    with side:
        edit = _choose_edit(SITE_NAMES[: columns.site_count], f"{snapshot.serial}_{workspace.generation}")
    if edit:
        with acting(workspace):
            workspace.edit(edit)


def _show_picture(workspace: Workspace, snapshot: Snapshot, columns: Columns) -> None:
    sheet, (origin, step) = remembered(snapshot, "cell", lambda: cell_sheet(snapshot.image, columns))

    def add(gesture: Gesture) -> None:
        workspace.edit(Edit.of("add_site", origin + step * gesture.points[0]))

    image_unit = long_unit(snapshot.image.pixel_size_nm)
    unit = image_unit._replace(scale=image_unit.scale * step[0])
    cell = Picture(f"{workspace.opening} cell", "mean_cell", sheet, unit, 0.0)
    show_canvas(cell, [Tool("Add a site", "click", "Click a bright spot that has no mark.")], (), add, key="cell")


def _choose_edit(names: Sequence[str], key: str) -> Edit | None:
    """Show the controls for the sites with these names, and return the edit that was asked for."""
    st.markdown("Every bright spot should have one mark.")
    with st.container(horizontal=True, vertical_alignment="bottom"):
        site = st.selectbox("Site", names, len(names) - 1, key=f"site_{key}", width=90)
        others = [name for name in names if name != site]
        new_name = st.selectbox("New name", others, key=f"name_{site}_{key}", width=110)
        rename = st.button("Rename", disabled=not others, help="The two sites exchange their names.")
        remove = st.button("Remove site", disabled=not others)
    st.caption("Displacement and alpha1 are of the sites called A and B; rename others to measure theirs.")
    with st.container(horizontal=True, vertical_alignment="bottom"):
        way = st.selectbox("If every second cell differs", _WAYS, key=f"way_{key}", width=216)
        double = st.button("Double the cell")
    if rename:
        exchanged = {site: new_name, new_name: site}
        return Edit.of("rename", [names.index(exchanged.get(name, name)) for name in names])
    if remove:
        return Edit.of("remove_site", names.index(site))
    if double:
        return Edit.of("double", _WAYS.index(way))
    return None
