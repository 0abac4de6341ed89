"""The Maps page."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd
import streamlit as st

from stemcore.checks.maps import map_checks
from stemcore.data.columns import SITE_NAMES, A
from stemcore.locate.geometry import cell_size
from stemcore.maps.averages import LINE_HALF_WIDTH
from stemcore.maps.crystal import Course, CrystalMaps
from stemcore.maps.quantities import QUANTITIES
from stemcore.maps.settings import DEFECTS
from stemcore.present.checklist import notes_on_maps
from stemcore.present.maps import tables, words
from stemcore.present.maps.finding import further_sentences, map_finding
from stemcore.present.maps.graphs import directions_sheet, profile_sheet
from stemcore.present.maps.pictures import MapView, is_a_strip, map_sheet
from stemcore.present.maps.printed import DOTS_AN_INCH, FORMATS, printed
from stemcore.present.maps.screen import on_screen
from stemcore.present.maps.sheet import Sheet
from stemcore.present.units import long_unit
from stemcore.runtime.errors import InputError
from stemcore.runtime.files import csv_bytes
from stemcore.runtime.memory import remembered
from stemcore.ui import locating, map_controls
from stemcore.ui.checklist import show_checks
from stemcore.ui.parts.canvas import Mark, Picture, Tool, show_canvas
from stemcore.ui.parts.downloads import download
from stemcore.ui.session.tools import mark_maps, set_region
from stemcore.ui.session.workspace import Workspace
from stemcore.ui.widgets import acting, chart, show_job
from stemcore.ui.wording import plain

_TOOLS = (
    Tool("Reference", "rectangle", "Drag round crystal that you know; strain is measured against it."),
    Tool("Line", "line", "Drag from its start to its end; the profile appears below."),
    Tool("Region", "rectangle", "Drag one for its mean, and a second for their difference."),
    Tool("Outline", "polygon", "Drag round a region of any shape."),
)
_SHORT_WAIT = 0.4  # seconds: columns that were measured before need no progress bar
_FORMAT_HELP = {
    "svg": "Every shape and word can be edited.",
    "pdf": "Shapes and words stay sharp.",
    "png": f"At {DOTS_AN_INCH} dots an inch.",
}
_DOMAINS_NOTE = (
    "Means leave out the cells that touch a wall; each ± is a 95% interval. Parts count as domains only where they "
    "differ by several times the scatter within them, so small or faint ones show in the map and not here."
)
_MEANS_NOTE = (
    "Each ± is the 95% interval of the mean of these very columns, and allows for the errors that they share and for "
    "scatter that may be the microscope's. Means and profiles are of the unsmoothed values. Plain Gaussian fits take "
    "one column at a time, and ignore its neighbours' tails and the scan."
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
            locating.show_picture(workspace)
    elif st.button("Make the maps", type="primary"):
        with acting(workspace):
            workspace.start_mapping(again=True)
    st.stop()


def _kept(maps: CrystalMaps, key: Hashable, build: Callable[[], Any]) -> Any:
    return remembered(maps.survey.measurement, (key, maps.survey.calibration, maps.settings, maps.pixel_size_nm), build)


def show_map(workspace: Workspace) -> tuple[CrystalMaps, MapView]:
    """The picture is beside its finding, or under it if it needs the whole width."""
    assert workspace.maps is not None
    if is_a_strip(workspace.maps):
        finding, picture, (controls, remarks) = st.container(), st.container(), st.columns(2, gap="medium")
    else:
        picture, side = st.columns([3, 2], gap="medium")
        finding, controls, remarks = side.container(), side.container(), side.container()
    with controls:
        view = map_controls.choose_view(workspace, workspace.maps)
        view = map_controls.choose_options(workspace, view, len(workspace.maps.survey.sites[view.site].points))
        with st.container(horizontal=True):
            map_controls.choose_crystal(workspace)
            view = map_controls.choose_look(view)
    maps = workspace.maps
    with picture:
        _show_picture(workspace, maps, view)
    finding.markdown(f"###### {map_finding(maps)}", anchors=False)
    with remarks if is_a_strip(maps) else finding:
        show_checks(map_checks(maps), maps.image, maps.survey.columns)
    with remarks:
        for note in filter(
            None,
            [
                words.against_truth(maps, view.quantity, view.site),
                *words.cautions(view.quantity, bool(maps.settings.lattice_constant)),
            ],
        ):
            st.caption(note)
        with st.expander("What else the maps show"):
            for sentence in further_sentences(maps):
                st.markdown(sentence)
            for note in (*(check.text for check in notes_on_maps(maps)), words.INTERVALS, words.CONVENTIONS):
                st.caption(plain(note))
    return maps, view


def _show_picture(workspace: Workspace, maps: CrystalMaps, view: MapView) -> None:
    name, settings = _file_name(view) + "_uncertainty" * view.uncertainty, maps.settings
    unmarked, cell = (
        replace(maps, settings=replace(settings, line=None, regions=())),
        cell_size(maps.survey.sites[A].vectors),
    )
    try:
        sheet = _kept(unmarked, view, partial(map_sheet, unmarked, view, live=True))
    except InputError as error:
        st.info(plain(str(error)), icon=":material/info:")
        return
    marks = [Mark("Reference", 0, "Reference", "rectangle", settings.reference)] if settings.reference else []
    marks += [Mark("Line", 0, "Line", "line", settings.line, LINE_HALF_WIDTH * cell)] if settings.line else []
    for place, area in enumerate(settings.regions):
        if area != DEFECTS:
            tool = _TOOLS[-1 if len(area) > 4 else -2]
            marks.append(Mark(tool.name, place, f"Region {place + 1}", tool.shape, area))
    identity = f"{workspace.opening} {maps.image.shape}"
    picture = Picture(identity, name, sheet, long_unit(maps.pixel_size_nm), 0.7 * cell)
    show_canvas(picture, _TOOLS, marks, partial(mark_maps, workspace), key="map")
    downloads(name, partial(map_sheet, maps, view), partial(tables.map_table, maps, view.quantity, view.site))


def _file_name(view: MapView) -> str:
    return f"{view.quantity}_{SITE_NAMES[view.site]}"


def figure(
    maps: CrystalMaps, name: str, draw: Callable[[], Sheet], choices: Hashable = None, wide: int = 900, **options: Any
) -> bool:
    """Returns whether there is one."""
    try:
        chart(_kept(maps, (name, choices), lambda: on_screen(draw(), width=wide)), name.replace("_", " "), **options)
    except InputError as error:
        st.info(plain(str(error)), icon=":material/info:")
        return False
    return True


def downloads(name: str, draw: Callable[[], Sheet] | None, numbers: Callable[[], pd.DataFrame] | None = None) -> None:
    with st.container(horizontal=True, horizontal_alignment="center"):
        for kind, mime in FORMATS.items() if draw else ():
            build = partial(lambda kind, draw: printed(draw(), kind), kind, draw)
            download(kind.upper(), build, f"{name}.{kind}", mime, help=_FORMAT_HELP[kind], type="tertiary")
        if numbers:
            download("CSV", lambda: csv_bytes(numbers(), 7), f"{name}.csv", "text/csv", type="tertiary")


def domains(maps: CrystalMaps, view: MapView) -> None:
    """They are A's, so another site has only its directions."""
    if QUANTITIES[view.quantity].group != "displacement" or not maps.has(view.quantity, view.site):
        return
    st.header("Domains" if view.site == A else "Directions", anchor=False)
    listed, histogram = st.columns([3, 1], gap="medium") if view.site == A else (None, st.container())
    if listed:
        listed.table(tables.domains_table(maps), hide_index=True, border="horizontal")
        listed.caption(_DOMAINS_NOTE)
    with histogram:
        name, draw = f"directions_{SITE_NAMES[view.site]}", partial(directions_sheet, maps, view.site)
        if figure(maps, name, draw, key="directions", config={"displayModeBar": False}):
            downloads(name, draw, partial(tables.map_table, maps, "displacement", view.site))


def defects(workspace: Workspace, maps: CrystalMaps) -> None:
    if not maps.point_defects():
        return
    st.header("Point defects", anchor=False)
    st.dataframe(tables.shown_defects(maps), hide_index=True, width="content")
    with st.container(horizontal=True, vertical_alignment="center"):
        regions = maps.settings.regions
        if st.button("Drop them as a region" if DEFECTS in regions else "Use them as a region"):
            with acting(workspace):
                others = tuple(area for area in regions if area != DEFECTS)
                workspace.change_maps(regions=others) if DEFECTS in regions else set_region(workspace, DEFECTS)
        st.caption("They are ringed on the map. For another site, the region is the columns nearest to them.")


def profile(maps: CrystalMaps, view: MapView) -> None:
    st.header("Profile", anchor=False)
    courses: dict[str, Course] = {"Along the line": maps.settings.line} if maps.settings.line else {}
    courses |= {f"Plane by plane, {words.heading_of(maps, vector)}": vector for vector in (1, 2)}
    # Across a spacing's own planes is where a film shows.
    first = list(courses)[-1 if view.quantity in ("spacing_2", "strain_yy", "ratio") and len(courses) == 2 else 0]
    key = f"course_{maps.settings.line}_{first}_{list(courses)}"
    chosen = st.segmented_control(
        "Course", list(courses), default=first, required=True, key=key, label_visibility="collapsed"
    )
    draw = partial(profile_sheet, maps, view.quantity, view.site, courses[chosen])
    numbers = partial(tables.profiles_table, maps, view.quantity, view.site, courses[chosen])
    if figure(maps, name := f"profile_{_file_name(view)}", draw, courses[chosen], key="profile"):
        downloads(name, draw, numbers)


def means(maps: CrystalMaps, view: MapView) -> None:
    st.header("Means", anchor=False)
    st.table(
        tables.regions_table(maps, tables.averaged(view.quantity), view.site), hide_index=True, border="horizontal"
    )
    downloads(f"means_{_file_name(view)}", None, partial(tables.means_table, maps, view.quantity, view.site))
    st.caption(_MEANS_NOTE + " Choose Region above the map to compare parts of it." * (not maps.settings.regions))
