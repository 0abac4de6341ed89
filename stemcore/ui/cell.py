"""The mean cell on Upload & Locate, and the corrections that are made to it."""

import streamlit as st

from stemcore.data.columns import SITE_NAMES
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
    if (columns := snapshot.columns) is None:
        return
    st.header("The mean cell", anchor=False)
    picture, side = st.columns(2, gap="medium")
    key, names = f"{snapshot.serial}_{workspace.generation}", SITE_NAMES[: columns.site_count]
    sheet, (origin, step) = remembered(snapshot, "cell", lambda: cell_sheet(snapshot.image, columns))

    def add(gesture: Gesture) -> None:
        workspace.edit(Edit.of("add_site", origin + step * gesture.points[0]))

    with picture:
        unit = long_unit(snapshot.image.pixel_size_nm)
        cell = Picture(f"{workspace.opening} cell", "mean_cell", sheet, unit._replace(scale=unit.scale * step[0]), 0.0)
        show_canvas(cell, [Tool("Add a site", "click", "Click a bright spot that has no mark.")], (), add, key="cell")
    with side:
        st.markdown("Every bright spot should have one mark.")
        with st.container(horizontal=True, vertical_alignment="bottom"):
            site = st.selectbox("Site", names, len(names) - 1, key=f"site_{key}", width=90)
            name = st.selectbox(
                "New name", [other for other in names if other != site], key=f"name_{site}_{key}", width=110
            )
            rename = st.button("Rename", disabled=name is None, help="The two sites exchange their names.")
            remove = st.button("Remove site", disabled=name is None)
        st.caption("Displacement and alpha1 are of the sites called A and B; rename others to measure theirs.")
        with st.container(horizontal=True, vertical_alignment="bottom"):
            way = st.selectbox("If every second cell differs", _WAYS, key=f"way_{key}", width=216)
            double = st.button("Double the cell")
    if rename or remove or double:
        with acting(workspace):
            if rename:
                order = [names.index({site: str(name), name: site}.get(old, old)) for old in names]
                workspace.edit(Edit.of("rename", order))
            else:
                workspace.edit(
                    Edit.of("double", _WAYS.index(way)) if double else Edit.of("remove_site", names.index(site))
                )
