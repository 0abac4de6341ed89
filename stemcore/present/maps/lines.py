"""What `stemcore map` prints."""

import numpy as np

from stemcore.maps.averages import mean_of
from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.field import Z_95
from stemcore.present.maps.finding import further_sentences, map_finding
from stemcore.present.maps.tables import SUMMARISED, regions_table
from stemcore.present.maps.words import INTERVALS, map_notes, two_digits, unit_of, with_interval


def map_lines(maps: CrystalMaps) -> list[str]:
    """The finding is the first."""
    sites = range(len(maps.survey.sites))
    lines = [map_finding(maps), *(f"Also: {sentence}" for sentence in further_sentences(maps))]
    lines += [f"Note: {note}" for note in (*map_notes(maps), INTERVALS)]
    lines += [f"{maps.survey.columns.describe(for_maps=True)}.", *(_site_line(maps, site) for site in sites)]
    if maps.settings.regions:
        lines += [regions_table(maps, SUMMARISED, site, plain_fits=False).to_string(index=False) for site in sites]
    return lines


def _site_line(maps: CrystalMaps, site: int) -> str:
    heights, found = maps.averaged("height", site), maps.survey.measurement
    mean = with_interval(mean_of(heights, heights.defined), unit_of(maps, "height"))
    error = found.errors.take(maps.survey.sites[site].places, axis=1).std(axis=0)[:, :2]
    precision = two_digits(Z_95 * float(np.median(error)), unit_of(maps, "displacement"))
    return f"  {maps.settings.name_of(site)}: a mean height of {mean}; one column's place is known to ± {precision}."
