"""The Maps page."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import pandas as pd
import streamlit as st

from stemcore.data.columns import SITE_NAMES
from stemcore.maps.crystal import Course
from stemcore.maps.quantities import QUANTITIES
from stemcore.maps.settings import DEFECTS
from stemcore.present.maps import tables, words
from stemcore.present.maps.finding import further_sentences, map_finding
from stemcore.present.maps.graphs import directions_sheet, profile_sheet
from stemcore.present.maps.pictures import MapView, is_a_strip, map_sheet
from stemcore.present.maps.printed import DOTS_AN_INCH, FORMATS, printed
from stemcore.present.maps.screen import on_screen
from stemcore.present.maps.sheet import Sheet
from stemcore.runtime.errors import InputError
from stemcore.runtime.files import csv_bytes
from stemcore.runtime.memory import remembered
from stemcore.ui import locating, map_controls, selection
from stemcore.ui.checklist import show_checks
from stemcore.ui.session.workspace import Workspace
from stemcore.ui.widgets import acting, chart, plain, show_job
from stemcore.workflow.maps import Maps

_SHORT_WAIT = 0.4  # seconds: columns that were measured before need no progress bar
_FORMAT_HELP = {"svg": "Every shape and word can be edited.", "png": f"At {DOTS_AN_INCH} dots an inch."}
_DOMAINS_NOTE = (
    "Means leave out the cells that touch a wall; each ± is a 95% interval. Parts count as domains only where they "
    "differ by several times the scatter within them, so small or faint ones show in the map and not here."
)
_MEANS_NOTE = (
    "Each ± is the 95% interval of the mean of these very columns, and allows for the errors that they share and for "
    "scatter that may be the microscope's. Means and profiles are of the unsmoothed values. Plain Gaussian fits take "
    "one column at a time, and ignore its neighbours' light and the scan."
)


def need_maps(workspace: Workspace) -> None:
    try:
        workspace.start_mapping()
    except InputError as error:
        st.error(plain(str(error)), icon=":material/error:")
        st.stop()
    if (job := workspace.runner.job("map")) and workspace.maps is None:
        job.finished.wait(_SHORT_WAIT)
    if workspace.maps or job is None:
        return
    if show_job(workspace, "map", workspace.runner.key("map")):
        if workspace.snapshot:
            locating.show_picture(workspace.snapshot)
    elif st.button("Make the maps", type="primary"):
        with acting(workspace):
            workspace.start_mapping(again=True)
    st.stop()


def _kept(maps: Maps, key: Hashable, build: Callable[[], Any]) -> Any:
    return remembered(
        maps.survey.measurement, (key, maps.survey.calibration, maps.settings, maps.image.pixel_size_nm), build
    )


def show_map(workspace: Workspace) -> tuple[Maps, MapView]:
    assert workspace.maps is not None
    top, view = st.container(), map_controls.choose_view(workspace, workspace.maps)
    if is_a_strip(workspace.maps):
        picture, (options, histogram, remarks) = st.container(), st.columns(3, gap="medium")
    else:
        picture, options = st.columns([5, 2], gap="medium")
        histogram = remarks = options
    with options:
        view = map_controls.choose_options(workspace, view, len(workspace.maps.survey.sites[view.site].points))
    maps = workspace.maps
    with top:
        st.markdown(f"##### {map_finding(maps)}", anchors=False)
        show_checks(maps.checklist(), maps.image, maps.survey.columns)
    with picture:
        tool, name = map_controls.choose_tool(workspace), _file_name(view) + "_uncertainty" * view.uncertainty
        drag: dict[str, Any] = {} if tool == "Zoom" else {"on_select": "rerun", "selection_mode": "box"}
        key = "map" if tool == "Zoom" else f"map_{tool}_{workspace.generation}"
        shown = _figure(maps, name, partial(map_sheet, maps, view), view, key=key, **drag)
        if drag and shown and (outline := selection.outline_of(shown.selection)) is not None:
            map_controls.mark(workspace, tool, outline)
    with histogram:
        if QUANTITIES[view.quantity].group == "displacement" and maps.has(view.quantity, view.site):
            draw = partial(directions_sheet, maps, view.site)
            _figure(
                maps, f"directions_{SITE_NAMES[view.site]}", draw, key="directions", config={"displayModeBar": False}
            )
    with remarks:
        for note in filter(None, [words.against_truth(maps, view.quantity, view.site), *words.cautions(view.quantity)]):
            st.caption(note)
        with st.expander("What else the maps show"):
            for sentence in further_sentences(maps):
                st.markdown(sentence)
            for note in (*words.map_notes(maps), words.INTERVALS, words.CONVENTIONS):
                st.caption(plain(note))
    return maps, view


def _file_name(view: MapView) -> str:
    return f"{view.quantity}_{SITE_NAMES[view.site]}"


def _figure(
    maps: Maps,
    name: str,
    draw: Callable[[], Sheet],
    choices: Hashable = None,
    numbers: Callable[[], pd.DataFrame] | None = None,
    **options: Any,
) -> Any:
    """With its downloads. Returns Streamlit's selection, if that was asked for."""
    dragging = "on_select" in options
    try:
        figure = _kept(
            maps, (name, choices, dragging), lambda: on_screen(draw(), dragging, width=900 if is_a_strip(maps) else 700)
        )
    except InputError as error:
        st.info(plain(str(error)), icon=":material/info:")
        return None
    shown = chart(figure, name.replace("_", " "), **options)
    with st.container(horizontal=True, horizontal_alignment="center"):
        button = partial(st.download_button, on_click="ignore", icon=":material/download:", type="tertiary")
        for kind, mime in FORMATS.items():
            build = partial(lambda kind: printed(draw(), kind), kind)
            button(kind.upper(), build, f"{name}.{kind}", mime, f"{name}_{kind}", _FORMAT_HELP[kind])
        if numbers:
            button("CSV", lambda: csv_bytes(numbers(), 7), f"{name}.csv", "text/csv")
    return shown


def domains(maps: Maps, view: MapView) -> None:
    if QUANTITIES[view.quantity].group == "displacement" and maps.domain_count:
        st.header("Domains", anchor=False)
        st.table(tables.domains_table(maps), hide_index=True, border="horizontal")
        st.caption(_DOMAINS_NOTE)


def defects(workspace: Workspace, maps: Maps) -> None:
    if not maps.point_defects():
        return
    st.header("Point defects", anchor=False)
    st.dataframe(tables.shown_defects(maps), hide_index=True, width="content")
    with st.container(horizontal=True, vertical_alignment="center"):
        if st.button("Use them as a region", disabled=DEFECTS in maps.settings.regions):
            map_controls.add_region(workspace, DEFECTS)
        st.caption("They are ringed on the map. For another site, the region is the columns nearest to them.")


def profile(maps: Maps, view: MapView) -> None:
    st.header("Profile", anchor=False)
    courses: dict[str, Course] = {"Along the line": maps.settings.line} if maps.settings.line else {}
    courses |= {f"Plane by plane, {words.heading_of(maps, vector)}": vector for vector in (1, 2)}
    # Across a spacing's own planes is where a film shows.
    first = list(courses)[
        -1 if view.quantity in ("spacing_2", "cell_strain_yy", "cell_ratio") and len(courses) == 2 else 0
    ]
    key = f"course_{maps.settings.line}_{first}_{list(courses)}"
    chosen = st.segmented_control(
        "Course", list(courses), default=first, required=True, key=key, label_visibility="collapsed"
    )
    draw = partial(profile_sheet, maps, view.quantity, view.site, courses[chosen])
    numbers = partial(tables.profiles_table, maps, view.quantity, view.site, courses[chosen])
    _figure(maps, f"profile_{_file_name(view)}", draw, courses[chosen], numbers, key="profile")


def means(maps: Maps, view: MapView) -> None:
    st.header("Means", anchor=False)
    st.table(
        tables.regions_table(maps, tables.averaged(view.quantity), view.site), hide_index=True, border="horizontal"
    )
    st.caption(_MEANS_NOTE + " Choose Regions above the map to compare parts of it." * (not maps.settings.regions))
