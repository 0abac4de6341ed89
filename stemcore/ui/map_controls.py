"""The choices on the Maps page."""

from dataclasses import replace
from typing import Any

import streamlit as st

from stemcore.data.columns import SITE_NAMES
from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.quantities import GROUPS, QUANTITIES
from stemcore.maps.settings import AXES, LESS, MapSettings
from stemcore.present.maps.pictures import MOST_ARROWS, MapView, leading_view
from stemcore.present.maps.pixel_maps import PIXEL_MAPS
from stemcore.ui.session.workspace import Workspace
from stemcore.ui.widgets import acting, optional_number, shows_second, typed_numbers
from stemcore.workflow.maps import settings_from_cif

_SMOOTH_HELP = (
    "Each column borrows from its neighbours as far as the data say that they are alike, and not across walls."
)
_CONSTANT_HELP = (
    "Along lattice vector 1, in the Reference if you have drawn one. A nearly square cell is taken to be square; for "
    "another, give both lengths and the angle, such as 276.1,390.5,90."
)
_SCAN_LABEL = "For the scan's distortion: a perfect crystal, with the same size, magnification and dwell time"
_AXES_HELP = "The crystal's x is along lattice vector 1, the one nearer to the image's x."
_CORNERS_HELP = "The site that strain, rotation and c/a are measured on. Automatic is B, unless B shifts in the cell."
_LIMIT_HELP = "Of the value itself, and not of a difference."
_AUTOMATIC = "Automatic"


def _label(name: str) -> str:
    if name in PIXEL_MAPS:
        return f"Fit: {PIXEL_MAPS[name].title}"
    return f"{GROUPS[QUANTITIES[name].group].topic}: {QUANTITIES[name].title}"


def choose_view(workspace: Workspace, maps: CrystalMaps) -> MapView:
    """Offer the maps. The list opens on the one that shows the finding, as that is before the user marks anything."""
    names = [*maps.offered(), *PIXEL_MAPS]
    first = leading_view(replace(maps, settings=MapSettings(count=maps.settings.count)))
    row = st.container(horizontal=True, vertical_alignment="bottom")
    quantity = row.selectbox(
        "Map of",
        names,
        names.index(first.quantity),
        format_func=_label,
        key=f"map_quantity_{len(names)}_{first.quantity}",
        persist_state="session",
        width=240,
    )
    if quantity in PIXEL_MAPS:
        st.caption(PIXEL_MAPS[quantity].definition)
        return MapView(quantity)
    with row:
        sites = [SITE_NAMES[site] for site in range(len(maps.survey.sites)) if maps.survey.could_have(quantity, site)]
        site = st.segmented_control(
            "Site",
            sites,
            default=SITE_NAMES[first.site] if SITE_NAMES[first.site] in sites else sites[0],
            format_func=lambda name: maps.settings.name_of(SITE_NAMES.index(name)),
            required=True,
            key=f"map_site_{''.join(sites)}_{first.site}",
            persist_state="session",
        )
    st.caption(QUANTITIES[quantity].definition)
    with st.container(horizontal=True, gap="medium"):
        uncertainty = st.toggle("Uncertainty", key="map_uncertainty", persist_state="session")
        smooth = st.toggle("Smooth", workspace.map_settings.smooth, f"smooth_{workspace.generation}", _SMOOTH_HELP)
        over_second = shows_second(maps.image)
    workspace.change_maps(smooth=smooth)
    return MapView(quantity, SITE_NAMES.index(site), uncertainty, over_image="second" if over_second else False)


def choose_options(workspace: Workspace, view: MapView, count: int) -> MapView:
    """Offer the options that bear on this map, which has `count` columns."""
    if view.shows_pixels:
        return view
    settings = workspace.map_settings
    suffix = workspace.generation
    group = QUANTITIES[view.quantity].group
    if view.shows_vectors:
        are_many = count > MOST_ARROWS
        style = st.segmented_control(
            "Draw as",
            ("Arrows", "Cells"),
            default="Cells" if are_many else "Arrows",
            required=True,
            key=f"map_style_{are_many}",
            persist_state="session",
        )
        view = view._replace(arrows=style == "Arrows")
    if group == "displacement":
        offered = [choice for choice in LESS if choice != "reference" or settings.reference]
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
    if group == "cell":
        _choose_corners(workspace)
    if view.quantity in ("height", "intensity", "count"):
        _choose_counting(workspace)
    return view


def _choose_corners(workspace: Workspace) -> None:
    """Offer the sites that can be the cell's corners, if the crystal has more than one."""
    assert workspace.maps is not None
    settings = workspace.map_settings
    sites = SITE_NAMES[: len(workspace.maps.survey.sites)]
    if len(sites) == 1:
        return
    labels = {_AUTOMATIC: _AUTOMATIC} | {name: settings.name_of(site) for site, name in enumerate(sites)}
    chosen = st.radio(
        "Cell's corners",
        list(labels),
        index=list(labels).index(settings.corners or _AUTOMATIC),
        format_func=labels.__getitem__,
        key=f"corners_{len(sites)}_{workspace.generation}",
        help=_CORNERS_HELP,
        horizontal=True,
    )
    workspace.change_maps(corners=None if chosen == _AUTOMATIC else chosen)


def _choose_counting(workspace: Workspace) -> None:
    settings = workspace.map_settings
    suffix = workspace.generation
    count = st.toggle("Count the atoms", settings.count, f"count_{suffix}")
    thinnest = None
    if count:
        label = "Atoms in the thinnest column"
        thinnest = optional_number(label, settings.thinnest, 1, 1000, placeholder="Unknown", key=f"thinnest_{suffix}")
    if (count, thinnest) != (settings.count, settings.thinnest):
        workspace.change_maps(count=count, thinnest=thinnest)
        st.rerun()  # the counts join the list of maps


def choose_crystal(workspace: Workspace) -> None:
    """Offer a known cell, the sites' elements, and a calibration frame for the scan."""
    maps = workspace.maps
    assert maps is not None
    settings = workspace.map_settings
    suffix = workspace.generation
    limit = workspace.limits.file_mb
    known = ""
    if isinstance(settings.lattice_constant, tuple):
        known = ",".join(f"{number:g}" for number in settings.lattice_constant)
    frames = None
    is_dropped = False
    with st.popover("Calibrate"):
        constants = st.text_input(
            "The reference's lattice constant (pm)",
            known,
            key=f"constant_{suffix}",
            help=_CONSTANT_HELP,
            placeholder="390.5",
        )
        cif = st.file_uploader("Or its CIF", max_upload_size=limit, key=f"cif_{suffix}")
        elements = st.text_input(
            "The sites' elements", ",".join(settings.elements), key=f"elements_{suffix}", placeholder="Sr,Ti"
        )
        if maps.survey.calibration:
            is_dropped = st.button("Drop the calibration frame", icon=":material/close:")
        else:
            frames = st.file_uploader(
                _SCAN_LABEL, accept_multiple_files=True, max_upload_size=limit, key=f"calibration_{suffix}"
            )
    if frames or is_dropped:
        with acting(workspace, "Measuring the calibration frame"):
            workspace.calibrate({file.name: file.getvalue() for file in frames or ()})
    if cif or constants != known or elements != ",".join(settings.elements):
        with acting(workspace):
            workspace.generation += 1
            if cif:
                workspace.map_settings = settings_from_cif(maps, cif.getvalue(), cif.name, None)
            else:
                changes = {"lattice_constant": typed_numbers(constants), "directions": ()} if constants != known else {}
                workspace.change_maps(elements=elements or (), **changes)


def choose_look(view: MapView) -> MapView:
    """Offer a figure's title, limits and arrows. Each map has its own, since their units differ."""
    key = f"look_{view.quantity}_{view.site}_{view.uncertainty}"
    optional: dict[str, Any] = {"persist_state": "session", "placeholder": "Automatic"}
    with st.popover("Figure"):
        title = st.text_input("Title", max_chars=200, key=f"{key}_title", **optional)
        view = view._replace(title=title or None)
        if view.shows_vectors:
            reverse = st.toggle("Turn the arrows round, for polarisation", key="look_reverse", persist_state="session")
            view = view._replace(reverse=reverse)
        if view.shows_vectors and view.arrows:
            scale = st.number_input("Arrows, times the true size", 0.01, 1e4, None, key=f"{key}_scale", **optional)
            return view._replace(arrow_scale=scale)
        low: float | None = 0.0
        if not view.shows_vectors:
            low = st.number_input(
                "Colours from", help=_LIMIT_HELP, value=None, key=f"{key}_low", format="%g", **optional
            )
        high = st.number_input("Colours up to", value=None, key=f"{key}_high", format="%g", **optional)
        if not (view.shows_pixels or view.over_image):
            view = view._replace(over_image=st.toggle("Over the image", key="look_over_image", persist_state="session"))
    limits = None if low is None or high is None else (low, high)
    return view._replace(limits=limits)
