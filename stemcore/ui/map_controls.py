"""The choices on the Maps page."""

from dataclasses import replace

import streamlit as st

from stemcore.data.columns import SITE_NAMES
from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.quantities import GROUPS, LATTICE_GROUPS, QUANTITIES
from stemcore.maps.settings import AXES, LESS, MapSettings
from stemcore.present.maps.pictures import MOST_ARROWS, MapView, leading_view
from stemcore.ui.session.workspace import Workspace
from stemcore.ui.widgets import acting, optional_number

_SMOOTH_HELP = (
    "Each column borrows from its neighbours as far as the data say that they are alike, and not across walls."
)
_AXES_HELP = "The crystal's x is along lattice vector 1, the one nearer to the image's x."


def _label(name: str) -> str:
    return f"{GROUPS[QUANTITIES[name].group].topic}: {QUANTITIES[name].title}"


def choose_view(workspace: Workspace, maps: CrystalMaps) -> MapView:
    """It opens on the map that shows the finding, as that is before the user marks anything."""
    names, first = maps.offered(), leading_view(replace(maps, settings=MapSettings(count=maps.settings.count)))
    with st.container(horizontal=True, vertical_alignment="bottom"):
        quantity = st.selectbox(
            "Map of",
            names,
            names.index(first.quantity),
            format_func=_label,
            key=f"map_quantity_{len(names)}_{first.quantity}",
            persist_state="session",
            width=240,
        )
        sites = [SITE_NAMES[site] for site in range(len(maps.survey.sites)) if maps.survey.could_have(quantity, site)]
        site = st.segmented_control(
            "Site",
            sites,
            default=SITE_NAMES[first.site] if SITE_NAMES[first.site] in sites else sites[0],
            required=True,
            key=f"map_site_{''.join(sites)}_{first.site}",
            persist_state="session",
        )
    st.caption(QUANTITIES[quantity].definition)
    with st.container(horizontal=True, gap="medium"):
        uncertainty = st.toggle("Uncertainty", key="map_uncertainty", persist_state="session")
        smooth = st.toggle("Smooth", workspace.map_settings.smooth, f"smooth_{workspace.generation}", _SMOOTH_HELP)
    workspace.change_maps(smooth=smooth)
    return MapView(quantity, SITE_NAMES.index(site), uncertainty)


def choose_options(workspace: Workspace, view: MapView, count: int) -> MapView:
    """Those of this quantity. `count` is the number of its columns."""
    settings, suffix, group = workspace.map_settings, workspace.generation, QUANTITIES[view.quantity].group
    if view.quantity == "displacement" and not view.uncertainty:
        styles, many = ("Arrows", "Cells"), count > MOST_ARROWS
        style = st.segmented_control(
            "Draw as", styles, default=styles[many], required=True, key=f"map_style_{many}", persist_state="session"
        )
        view = view._replace(arrows=style == styles[0])
    if group == "displacement":
        offered = LESS if settings.reference else LESS[:-1]
        less = st.radio(
            "Take away",
            offered,
            offered.index(settings.less),
            str.capitalize,
            f"less_{len(offered)}_{suffix}",
            "A mistilt shifts every column alike; taking the mean away leaves what differs within the frame.",
            horizontal=True,
        )
        workspace.change_maps(less=less)
    if "strain" in view.quantity:
        axes = st.radio(
            "Axes", AXES, AXES.index(settings.axes), str.capitalize, f"axes_{suffix}", _AXES_HELP, horizontal=True
        )
        workspace.change_maps(axes=axes)
    if view.quantity in ("height", "intensity", "count"):
        _choose_counting(workspace)
    if group in LATTICE_GROUPS:
        _choose_calibration(workspace)
    return view


def _choose_counting(workspace: Workspace) -> None:
    settings, suffix, thinnest = workspace.map_settings, workspace.generation, None
    if count := st.toggle("Count the atoms", settings.count, f"count_{suffix}"):
        label = "Atoms in the thinnest column"
        thinnest = optional_number(label, settings.thinnest, 1, 1000, placeholder="Unknown", key=f"thinnest_{suffix}")
    if (count, thinnest) != (settings.count, settings.thinnest):
        workspace.change_maps(count=count, thinnest=thinnest)
        st.rerun()  # the counts join the list of maps


def _choose_calibration(workspace: Workspace) -> None:
    assert workspace.maps is not None
    if workspace.maps.survey.calibration:
        if st.button("Drop the calibration", icon=":material/close:"):
            with acting(workspace):
                workspace.calibrate({})
        return
    with st.popover("Calibrate the scan"):
        files = st.file_uploader(
            "A frame of a perfect crystal, taken with the same size, magnification and dwell time",
            accept_multiple_files=True,
            max_upload_size=workspace.limits.file_mb,
            key=f"calibration_{workspace.generation}",
        )
    if files:
        with acting(workspace, "Measuring the calibration frame"):
            workspace.calibrate({file.name: file.getvalue() for file in files})
