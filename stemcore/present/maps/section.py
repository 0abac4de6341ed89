"""The maps' part of a report."""

import contextlib
from collections.abc import Iterable

from stemcore.checks.records import Check
from stemcore.data.columns import A, B
from stemcore.maps.crystal import Course, CrystalMaps
from stemcore.present.html import checks_html, figure_html, table_html, tag
from stemcore.present.maps import words
from stemcore.present.maps.finding import further_sentences, map_finding
from stemcore.present.maps.graphs import directions_sheet, profile_sheet
from stemcore.present.maps.order import mode_sheet, modes_table, searched_modes
from stemcore.present.maps.pictures import MapView, leading_view, map_sheet
from stemcore.present.maps.screen import on_screen
from stemcore.present.maps.sheet import Sheet
from stemcore.present.maps.tables import SUMMARISED, domains_table, regions_table, shown_defects
from stemcore.runtime.errors import InputError

_LATTICE = (
    "spacing_1",
    "spacing_2",
    "ratio",
    "strain_xx",
    "strain_yy",
    "strain_xy",
    "rotation_deg",
)
_READ_FROM_COLUMNS = ("count", "staggered_tilt_deg", "separation")
_MOST_HOVERS = 5000  # columns; the numbers of more would swell the file, and are in maps.csv
_HALF_WIDTH = 480  # px


def maps_opening(maps: CrystalMaps, checks: Iterable[Check]) -> list[str]:
    """The finding, one figure and the checks."""
    figure = on_screen(map_sheet(maps, leading_view(maps)), hover=maps.survey.columns.n_a <= _MOST_HOVERS)
    return [tag("p", map_finding(maps), "finding"), figure_html(figure), *checks_html(checks)]


def maps_details(maps: CrystalMaps) -> dict[str, list[str]]:
    """Under their titles."""
    hover, sites = maps.survey.columns.n_a <= _MOST_HOVERS, range(len(maps.survey.sites))

    def grid(sheets: list[Sheet]) -> str:
        figures = (figure_html(on_screen(sheet, hover=hover, width=_HALF_WIDTH)) for sheet in sheets)
        return f'<div class="figures">{"".join(figures)}</div>'

    def mapped(*views: MapView) -> list[Sheet]:
        sheets = []
        for view in views:
            with contextlib.suppress(InputError):  # a honeycomb has no checkerboard
                sheets.append(map_sheet(maps, view))
        return sheets

    def profiles(*asked: tuple[str, int, Course]) -> list[Sheet]:
        sheets = []
        for name, site, along in asked:
            with contextlib.suppress(InputError):
                sheets.append(profile_sheet(maps, name, site, along))
        return sheets

    said = (*further_sentences(maps), *words.map_notes(maps), words.INTERVALS, words.CONVENTIONS)
    details = {"What else the maps show": [tag("p", sentence) for sentence in said]}
    if maps.point_defects():
        details["Point defects"] = [table_html(shown_defects(maps))]
    if maps.domain_count:
        is_texture = (pattern := maps.pattern("displacement", A)) and pattern.kind == "texture"
        views = [MapView(), MapView(uncertainty=True), *map(MapView, ("curl", "divergence") if is_texture else ())]
        sheets = [*mapped(*(view for view in views if view != leading_view(maps))), directions_sheet(maps, A)]
        details["Displacement"] = [tag("p", words.MISTILT), table_html(domains_table(maps)), grid(sheets)]
    cell = maps.survey.cell_site
    lattice = mapped(*(MapView(name, cell) for name in _LATTICE))
    details["Spacing and strain"] = [tag("p", words.CALIBRATION), grid(lattice)]
    details["Brightness"] = [grid(mapped(*(MapView("height", site) for site in sites), MapView("order")))]
    read = [(name, site) for name in _READ_FROM_COLUMNS for site in sites if maps.has(name, site)]
    varying = [site for site in sites if any(spread.is_real for spread in maps.survey.shapes(site).spreads)]
    read += [(name, site) for name in ("ellipticity", "width") for site in varying]
    read += [("displacement", site) for site in sites[B + 1 : B + 3]]
    if read:
        details["Bonds, shapes and atoms"] = [grid(mapped(*(MapView(*own) for own in read)))]
    if modes := searched_modes(maps):
        details["Periodic modes"] = [table_html(modes_table(maps, modes)), grid([mode_sheet(maps, *modes[0])])]
    shown: list[tuple[str, int, Course]] = [("displacement", A, 1), ("displacement", A, 2)]
    shown += [("spacing_1", cell, 1), ("spacing_2", cell, 2)]
    shown += [(name, site, vector) for name, site in read if name == "staggered_tilt_deg" for vector in (1, 2)]
    if line := maps.settings.line:
        shown += [(name, A, line) for name in ("displacement", "strain_xx", "strain_yy", "height")]
    means = [table_html(regions_table(maps, SUMMARISED if site in (A, cell) else ("height",), site)) for site in sites]
    return details | {"Means and profiles": [*means, grid(profiles(*shown))]}
