"""The choices on the Maps page."""

from dataclasses import replace

import streamlit as st

from stemcore.data.columns import SITE_NAMES, A
from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.quantities import LATTICE_GROUPS, QUANTITIES
from stemcore.maps.settings import AXES, LESS, MapSettings
from stemcore.present.maps.pictures import MOST_ARROWS, MapView, leading_view
from stemcore.ui.session.workspace import Workspace
from stemcore.ui.widgets import acting

_ORDER = ("displacement", "spacing", "cell", "strain", "light", "flow", "neighbours")
_SMOOTH_HELP = (
    "Each column borrows from its neighbours as far as the data say that they are alike, and not across walls."
)
_AXES_HELP = "The crystal's x is along lattice vector 1, the one nearer to the image's x."


def _offered(maps: CrystalMaps) -> list[str]:
    """Those that this crystal has. The cell's strain and c/a stand for each sublattice's own."""
    names = [name for name in QUANTITIES if QUANTITIES[name].group != "strain" or name == "rotation_deg"]
    names = [
        name for name in names if name != "ratio" and (name != "cell_ratio" or maps.survey.sites[A].is_pseudocubic)
    ]
    if len(maps.survey.sites) == 1:
        names = [name for name in names if QUANTITIES[name].group not in ("displacement", "flow", "neighbours")]
    return sorted(names, key=lambda name: (name != "displacement", _ORDER.index(QUANTITIES[name].group)))


def choose_view(workspace: Workspace, maps: CrystalMaps) -> MapView:
    """It opens on the map that shows the finding, as that is before the user marks anything."""
    names, site_count = _offered(maps), len(maps.survey.sites)
    first = leading_view(replace(maps, settings=MapSettings()))
    with st.container(horizontal=True, vertical_alignment="bottom"):
        quantity = st.selectbox(
            "Map of",
            names,
            names.index(first.quantity),
            format_func=lambda name: QUANTITIES[name].title,
            key=f"map_quantity_{len(names)}_{first.quantity}",
            persist_state="session",
            width=200,
        )
        site = st.segmented_control(
            "Site",
            SITE_NAMES[:site_count],
            default=SITE_NAMES[first.site],
            required=True,
            key=f"map_site_{site_count}_{first.site}",
            persist_state="session",
        )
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
    if group in LATTICE_GROUPS:
        _choose_calibration(workspace)
    return view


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
