"""The maps' part of a report."""

import contextlib
from collections.abc import Iterable

from stemcore.checks.records import Check
from stemcore.data.columns import A
from stemcore.maps.crystal import Course, CrystalMaps
from stemcore.maps.quantities import COMPONENTS, QUANTITIES
from stemcore.present.html import checks_html, figure_html, table_html, tag
from stemcore.present.maps import words
from stemcore.present.maps.graphs import directions_sheet, profile_sheet
from stemcore.present.maps.pictures import MapView, map_sheet
from stemcore.present.maps.screen import on_screen
from stemcore.present.maps.sheet import Sheet
from stemcore.present.maps.tables import domains_table, regions_table
from stemcore.runtime.errors import InputError

_LATTICE = tuple(name for name, quantity in QUANTITIES.items() if quantity.group in ("spacing", "strain"))
_MOST_HOVERS = 5000  # columns; the numbers of more would swell the file, and are in maps.csv
_HALF_WIDTH = 480  # px


def maps_section(maps: CrystalMaps, checks: Iterable[Check]) -> list[str]:
    hover = maps.survey.columns.n_a <= _MOST_HOVERS

    def grid(sheets: list[Sheet]) -> str:
        figures = (figure_html(on_screen(sheet, hover=hover, width=_HALF_WIDTH)) for sheet in sheets)
        return f'<div class="figures">{"".join(figures)}</div>'

    def mapped(*views: MapView) -> list[Sheet]:
        sheets = []
        for view in views:
            with contextlib.suppress(InputError):  # a honeycomb has no checkerboard
                sheets.append(map_sheet(maps, view))
        return sheets

    def profiles(*pairs: tuple[str, Course]) -> list[Sheet]:
        sheets = []
        for name, along in pairs:
            with contextlib.suppress(InputError):
                sheets.append(profile_sheet(maps, name, A, along))
        return sheets

    headline, *rest = words.finding_sentences(maps)
    parts = [tag("p", headline, "finding"), tag("p", " ".join(rest))]
    parts += [*checks_html(checks), tag("p", words.CONVENTIONS)]
    if maps.domain_count:
        parts += [figure_html(on_screen(map_sheet(maps, MapView()), hover=hover)), table_html(domains_table(maps))]
        parts.append(grid([*mapped(MapView(uncertainty=True)), directions_sheet(maps, A)]))
        parts += [tag("p", caution) for caution in [words.MISTILT] if caution not in rest]
    parts += [tag("h3", "Spacing and strain"), tag("p", words.CALIBRATION), grid(mapped(*map(MapView, _LATTICE)))]
    brightness = mapped(*(MapView("height", site) for site in range(len(maps.survey.sites))), MapView("order"))
    parts += [tag("h3", "Brightness"), grid(brightness), tag("h3", "Means and profiles")]
    parts.append(table_html(regions_table(maps, (*COMPONENTS, *_LATTICE, "height", "neighbour_height", "order"), A)))
    shown: list[tuple[str, Course]] = [(name, k) for k in (1, 2) for name in ("displacement", f"spacing_{k}")]
    if line := maps.settings.line:
        shown += [(name, line) for name in ("displacement", "strain_xx", "strain_yy", "height")]
    return [*parts, grid(profiles(*shown))]
