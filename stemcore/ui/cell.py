"""The mean cell on Upload & Locate, and the corrections that are made to it."""

import streamlit as st

from stemcore.data.columns import SITE_NAMES
from stemcore.locate.edits import add_site, choose_sites, double_cell, remove_site
from stemcore.present.plots.cell import mean_cell_figure
from stemcore.runtime.memory import remembered
from stemcore.ui import selection
from stemcore.ui.session.snapshot import Snapshot
from stemcore.ui.session.workspace import Workspace
from stemcore.ui.widgets import acting, chart

_WAYS = ("As a checkerboard", "Along vector 1", "Along vector 2")  # in the order of PARITIES


def show(workspace: Workspace, snapshot: Snapshot) -> None:
    if (columns := snapshot.columns) is None:
        return
    st.header("The mean cell", anchor=False)
    picture, side = st.columns(2, gap="medium")
    key, names = f"{snapshot.serial}_{workspace.generation}", SITE_NAMES[: columns.site_count]
    with picture:
        figure = remembered(snapshot, "cell", lambda: mean_cell_figure(snapshot.image, columns, "select"))
        shown = chart(
            figure, "The mean cell, with its sites", key=f"cell_{key}", on_select="rerun", selection_mode="box"
        )
    with side:
        st.markdown(
            "Every bright spot should have one mark. To add a site, drag a small box round a spot that has none."
        )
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
    outline = selection.outline_of(shown.selection)
    if rename or remove or double or outline is not None:
        with acting(workspace):
            if outline is not None:
                changed = add_site(snapshot.image, columns, selection.middle_of(outline))
            elif rename:
                changed = choose_sites(columns, *({site: str(name), name: site}.get(old, old) for old in names))
            else:
                changed = double_cell(columns, _WAYS.index(way)) if double else remove_site(columns, names.index(site))
            workspace.advance(snapshot.with_columns(changed))
