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
from stemcore.present.maps.pixel_maps import PIXEL_MAPS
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
    """Return the HTML of the finding, one figure and the checks."""
    figure = on_screen(map_sheet(maps, leading_view(maps)), hover=_has_hovers(maps))
    return [tag("p", map_finding(maps), "finding"), figure_html(figure), *checks_html(checks)]


def maps_details(maps: CrystalMaps) -> dict[str, list[str]]:
    """Return the HTML of each further part, by its title."""
    sites = range(len(maps.survey.sites))
    said = (*further_sentences(maps), words.INTERVALS, words.CONVENTIONS)
    details = {"What else the maps show": [tag("p", sentence) for sentence in said]}
    if maps.point_defects():
        details["Point defects"] = [table_html(shown_defects(maps))]
    if maps.domain_count:
        details["Displacement"] = _displacement_html(maps)
    lattice = [MapView(name, maps.survey.corner_site(maps.settings)) for name in _LATTICE]
    details["Spacing and strain"] = [_grid(maps, _map_sheets(maps, lattice))]
    brightness = [*(MapView("height", site) for site in sites), MapView("order")]
    details["Brightness"] = [_grid(maps, _map_sheets(maps, brightness))]
    if views := _single_column_views(maps):
        details["Bonds, shapes and atoms"] = [_grid(maps, _map_sheets(maps, views))]
    if modes := searched_modes(maps):
        details["Periodic modes"] = [table_html(modes_table(maps, modes)), _grid(maps, [mode_sheet(maps, *modes[0])])]
    details["Means and profiles"] = [*_means_html(maps), _grid(maps, _profile_sheets(maps))]
    definitions = [tag("p", f"{own.title}: {words.uncapitalised(own.definition)}") for own in PIXEL_MAPS.values()]
    fit = [map_sheet(maps, MapView(name)) for name in PIXEL_MAPS]
    details["Model image and residual"] = [*definitions, _grid(maps, fit)]
    return details


def _has_hovers(maps: CrystalMaps) -> bool:
    return maps.survey.columns.n_a <= _MOST_HOVERS


def _grid(maps: CrystalMaps, sheets: list[Sheet]) -> str:
    figures = (figure_html(on_screen(sheet, hover=_has_hovers(maps), width=_HALF_WIDTH)) for sheet in sheets)
    return f'<div class="figures">{"".join(figures)}</div>'


def _map_sheets(maps: CrystalMaps, views: list[MapView]) -> list[Sheet]:
    """Draw those of the maps that this crystal has. A honeycomb, for one, has no checkerboard."""
    return [map_sheet(maps, view) for view in views if maps.has(view.quantity, view.site)]


def _displacement_html(maps: CrystalMaps) -> list[str]:
    views = [MapView(), MapView(uncertainty=True)]
    pattern = maps.pattern("displacement", A)
    if pattern and pattern.kind == "texture":
        views += [MapView("curl"), MapView("divergence")]
    views = [view for view in views if view != leading_view(maps)]
    sheets = [*_map_sheets(maps, views), directions_sheet(maps, A)]
    return [table_html(domains_table(maps)), _grid(maps, sheets)]


def _single_column_views(maps: CrystalMaps) -> list[MapView]:
    sites = range(len(maps.survey.sites))
    views = [MapView(name, site) for name in _READ_FROM_COLUMNS for site in sites if maps.has(name, site)]
    varying = [site for site in sites if any(maps.survey.shapes(site).varying)]
    views += [MapView(name, site) for name in ("ellipticity", "width") for site in varying]
    views += [MapView("displacement", site) for site in sites[B + 1 : B + 3]]
    return views


def _means_html(maps: CrystalMaps) -> list[str]:
    main_sites = (A, maps.survey.corner_site(maps.settings))
    return [
        table_html(regions_table(maps, SUMMARISED if site in main_sites else ("height",), site))
        for site in range(len(maps.survey.sites))
    ]


def _profile_sheets(maps: CrystalMaps) -> list[Sheet]:
    corner_site = maps.survey.corner_site(maps.settings)
    profiles: list[tuple[str, int, Course]] = [
        ("displacement", A, 1),
        ("displacement", A, 2),
        ("spacing_1", corner_site, 1),
        ("spacing_2", corner_site, 2),
    ]
    if len(maps.survey.sites) > B and maps.has("staggered_tilt_deg", B):
        profiles += [("staggered_tilt_deg", B, 1), ("staggered_tilt_deg", B, 2)]
    if line := maps.settings.line:
        profiles += [(name, A, line) for name in ("displacement", "strain_xx", "strain_yy", "height")]
    sheets = []
    for name, site, along in profiles:
        with contextlib.suppress(InputError):  # it has fewer than two points
            sheets.append(profile_sheet(maps, name, site, along))
    return sheets
