"""What `stemcore map` prints."""

import numpy as np

from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.field import Z_95
from stemcore.maps.quantities import POSITION
from stemcore.present.maps.finding import further_sentences, map_finding
from stemcore.present.maps.tables import SUMMARISED, regions_table
from stemcore.present.maps.words import INTERVALS, frame_mean, two_digits, unit_of


def map_lines(maps: CrystalMaps) -> list[str]:
    """List the lines to print, with the finding first."""
    sites = range(len(maps.survey.sites))
    lines = [map_finding(maps), *(f"Also: {sentence}" for sentence in further_sentences(maps))]
    lines.append(f"Note: {INTERVALS}")
    lines += [f"{maps.survey.columns.describe(for_maps=True)}.", *(_site_line(maps, site) for site in sites)]
    if maps.settings.regions:
        lines += [regions_table(maps, SUMMARISED, site, plain_fits=False).to_string(index=False) for site in sites]
    return lines


def _site_line(maps: CrystalMaps, site: int) -> str:
    mean = frame_mean(maps, "height", site)
    sds = maps.survey.squared.errors[:, maps.survey.sites[site].places, POSITION].std(axis=0)
    precision = two_digits(Z_95 * float(np.median(sds)), unit_of(maps, "displacement"))
    return f"  {maps.settings.name_of(site)}: a mean height of {mean}; one column's place is known to ± {precision}."
