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
from stemcore.maps.pixels import fitted_pixels
from stemcore.maps.quantities import QUANTITIES
from stemcore.maps.settings import DEFECTS, MapSettings
from stemcore.present.checklist import notes_on_maps
from stemcore.present.maps import tables, words
from stemcore.present.maps.finding import further_sentences, map_finding
from stemcore.present.maps.graphs import directions_sheet, profile_sheet
from stemcore.present.maps.pictures import MapView, is_a_strip, map_sheet
from stemcore.present.maps.printed import DOTS_AN_INCH, FORMATS, printed
from stemcore.present.maps.screen import on_screen
from stemcore.present.maps.sheet import Sheet
from stemcore.present.units import long_unit
from stemcore.runtime.arrays import Floats
from stemcore.runtime.errors import InputError
from stemcore.runtime.files import csv_bytes
from stemcore.runtime.memory import remembered
from stemcore.store.images import tiff_bytes
from stemcore.ui import locating, map_controls
from stemcore.ui.checklist import show_checks
from stemcore.ui.parts.canvas import Mark, Picture, Tool, show_canvas
from stemcore.ui.parts.downloads import download
from stemcore.ui.session.tools import mark_maps, set_region
from stemcore.ui.session.workspace import Workspace
from stemcore.ui.widgets import acting, chart, show_job
from stemcore.ui.wording import plain

_REFERENCE = Tool("Reference", "rectangle", "Drag round crystal that you know; strain is measured against it.")
_LINE = Tool("Line", "line", "Drag from its start to its end; the profile appears below.")
_REGION = Tool("Region", "rectangle", "Drag one for its mean, and a second for their difference.")
_OUTLINE = Tool("Outline", "polygon", "Drag round a region of any shape.")
_TOOLS = (_REFERENCE, _LINE, _REGION, _OUTLINE)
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
    """Start the maps if there are none, and end the page with their progress until there are."""
    try:
        workspace.start_mapping()
    except InputError as error:
        st.error(plain(str(error)), icon=":material/error:")
        st.stop()
    job = workspace.runner.job("map")
    if job and workspace.maps is None:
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
    """Build a figure once for these maps and their choices."""
    return remembered(maps.survey.measurement, (key, maps.survey.calibration, maps.settings, maps.pixel_size_nm), build)


def show_map(workspace: Workspace) -> tuple[CrystalMaps, MapView]:
    """Show the picture beside its finding, or under it if it needs the whole width."""
    assert workspace.maps is not None
    if is_a_strip(workspace.maps):
        finding = st.container()
        picture = st.container()
        controls, remarks = st.columns(2, gap="medium")
        checks = remarks
    else:
        picture, side = st.columns([3, 2], gap="medium")
        finding = side.container()
        controls = side.container()
        remarks = side.container()
        checks = finding
    with controls:
        view = map_controls.choose_view(workspace, workspace.maps)
        view = map_controls.choose_options(workspace, view, len(workspace.maps.survey.sites[view.site].points))
        with st.container(horizontal=True):
            map_controls.choose_crystal(workspace)
            view = map_controls.choose_look(view)
    maps = workspace.maps  # with the choices that were just made
    with picture:
        _show_picture(workspace, maps, view)
    finding.markdown(f"###### {map_finding(maps)}", anchors=False)
    with checks:
        show_checks(map_checks(maps), maps.image, maps.survey.columns)
    with remarks:
        _show_remarks(maps, view)
    return maps, view


def _show_remarks(maps: CrystalMaps, view: MapView) -> None:
    if not view.shows_pixels:
        if against_truth := words.against_truth(maps, view.quantity, view.site):
            st.caption(against_truth)
        for caution in words.cautions(view.quantity, bool(maps.settings.lattice_constant)):
            st.caption(caution)
    with st.expander("What else the maps show"):
        for sentence in further_sentences(maps):
            st.markdown(sentence)
        notes = [check.text for check in notes_on_maps(maps)]
        for note in (*notes, words.INTERVALS, words.CONVENTIONS):
            st.caption(plain(note))


def _show_picture(workspace: Workspace, maps: CrystalMaps, view: MapView) -> None:
    # The browser draws the line and the regions, so that moving them does not draw the map again.
    unmarked = replace(maps, settings=replace(maps.settings, line=None, regions=()))
    try:
        sheet = _kept(unmarked, view, partial(map_sheet, unmarked, view, live=True))
    except InputError as error:
        st.info(plain(str(error)), icon=":material/info:")
        return
    name = f"{_file_name(view)}_uncertainty" if view.uncertainty else _file_name(view)
    cell = cell_size(maps.survey.sites[A].vectors)
    identity = f"{workspace.opening} {maps.image.shape}"
    picture = Picture(identity, name, sheet, long_unit(maps.pixel_size_nm), 0.7 * cell)
    show_canvas(picture, _TOOLS, _marks(maps.settings, cell), partial(mark_maps, workspace), key="map")
    draw = partial(map_sheet, maps, view)
    if view.shows_pixels:
        downloads(name, draw, pixels=lambda: getattr(fitted_pixels(maps.image, maps.survey), view.quantity))
    else:
        downloads(name, draw, partial(tables.map_table, maps, view.quantity, view.site))


def _marks(settings: MapSettings, cell: float) -> list[Mark]:
    marks = []
    if settings.reference:
        marks.append(Mark(_REFERENCE.name, 0, "Reference", _REFERENCE.shape, settings.reference))
    if settings.line:
        marks.append(Mark(_LINE.name, 0, "Line", _LINE.shape, settings.line, LINE_HALF_WIDTH * cell))
    for place, area in enumerate(settings.regions):
        if area != DEFECTS:
            tool = _OUTLINE if len(area) > 4 else _REGION
            marks.append(Mark(tool.name, place, f"Region {place + 1}", tool.shape, area))
    return marks


def _file_name(view: MapView) -> str:
    return view.quantity if view.shows_pixels else f"{view.quantity}_{SITE_NAMES[view.site]}"


def figure(
    maps: CrystalMaps, name: str, draw: Callable[[], Sheet], choices: Hashable = None, wide: int = 900, **options: Any
) -> bool:
    """Show a figure, or why it cannot be drawn. Return whether it was drawn."""
    try:
        chart(_kept(maps, (name, choices), lambda: on_screen(draw(), width=wide)), name.replace("_", " "), **options)
    except InputError as error:
        st.info(plain(str(error)), icon=":material/info:")
        return False
    return True


def downloads(
    name: str,
    draw: Callable[[], Sheet] | None,
    numbers: Callable[[], pd.DataFrame] | None = None,
    pixels: Callable[[], Floats] | None = None,
) -> None:
    """Offer a figure in each format, and its numbers or its pixels."""
    with st.container(horizontal=True, horizontal_alignment="center"):
        if draw:
            for kind, mime in FORMATS.items():
                build = partial(_printed, draw, kind)
                download(kind.upper(), build, f"{name}.{kind}", mime, help=_FORMAT_HELP[kind], type="tertiary")
        if numbers:
            download("CSV", lambda: csv_bytes(numbers(), 7), f"{name}.csv", "text/csv", type="tertiary")
        if pixels:
            download("TIFF", lambda: tiff_bytes(pixels()), f"{name}.tif", "image/tiff", type="tertiary")


def _printed(draw: Callable[[], Sheet], kind: str) -> bytes:
    return printed(draw(), kind)


def domains(maps: CrystalMaps, view: MapView) -> None:
    """Show the directions of displacement, and for A the domains too."""
    if QUANTITIES[view.quantity].group != "displacement" or not maps.has(view.quantity, view.site):
        return
    if view.site == A:
        st.header("Domains", anchor=False)
        listed, histogram = st.columns([3, 1], gap="medium")
        listed.table(tables.domains_table(maps), hide_index=True, border="horizontal")
        listed.caption(_DOMAINS_NOTE)
    else:
        st.header("Directions", anchor=False)
        histogram = st.container()
    name = f"directions_{SITE_NAMES[view.site]}"
    draw = partial(directions_sheet, maps, view.site)
    with histogram:
        if figure(maps, name, draw, key="directions", config={"displayModeBar": False}):
            downloads(name, draw, partial(tables.map_table, maps, "displacement", view.site))


def defects(workspace: Workspace, maps: CrystalMaps) -> None:
    if not maps.point_defects():
        return
    st.header("Point defects", anchor=False)
    st.dataframe(tables.shown_defects(maps), hide_index=True, width="content")
    regions = maps.settings.regions
    with st.container(horizontal=True, vertical_alignment="center"):
        if DEFECTS in regions:
            if st.button("Drop them as a region"):
                with acting(workspace):
                    workspace.change_maps(regions=tuple(area for area in regions if area != DEFECTS))
        elif st.button("Use them as a region"):
            with acting(workspace):
                set_region(workspace, DEFECTS)
        st.caption("They are ringed on the map. For another site, the region is the columns nearest to them.")


def profile(maps: CrystalMaps, view: MapView) -> None:
    st.header("Profile", anchor=False)
    course = _choose_course(maps, view)
    name = f"profile_{_file_name(view)}"
    draw = partial(profile_sheet, maps, view.quantity, view.site, course)
    if figure(maps, name, draw, course, key="profile"):
        downloads(name, draw, partial(tables.profiles_table, maps, view.quantity, view.site, course))


def _choose_course(maps: CrystalMaps, view: MapView) -> Course:
    line = maps.settings.line
    by_planes = {vector: f"Plane by plane, {words.heading_of(maps, vector)}" for vector in (1, 2)}
    courses: dict[str, Course] = {label: vector for vector, label in by_planes.items()}
    if line:
        first = "Along the line"
        courses = {first: line, **courses}
    elif view.quantity in ("spacing_2", "strain_yy", "ratio"):
        first = by_planes[2]  # across a spacing's own planes is where a film shows
    else:
        first = by_planes[1]
    key = f"course_{line}_{first}_{list(courses)}"
    chosen = st.segmented_control(
        "Course", list(courses), default=first, required=True, key=key, label_visibility="collapsed"
    )
    return courses[chosen]


def means(maps: CrystalMaps, view: MapView) -> None:
    st.header("Means", anchor=False)
    rows = tables.regions_table(maps, tables.averaged(view.quantity), view.site)
    st.table(rows, hide_index=True, border="horizontal")
    downloads(f"means_{_file_name(view)}", None, partial(tables.means_table, maps, view.quantity, view.site))
    note = _MEANS_NOTE
    if not maps.settings.regions:
        note += " Choose Region above the map to compare parts of it."
    st.caption(note)
