"""Sentences on what is read from single columns: their shapes, their bonds and their atoms."""

import numpy as np

from stemcore.data.columns import SITE_NAMES, A, B
from stemcore.maps.averages import mean_of, profile_of
from stemcore.maps.counting import Counts
from stemcore.maps.crystal import CrystalMaps
from stemcore.present.maps.words import frame_mean, listed, two_digits, unit_of, with_interval

_TILTED = 0.5  # degrees, under which the scan's own shear can alternate as much
_CLEAR = 5.0  # sds, since the alternation was chosen as the best of three


def shapes_sentence(maps: CrystalMaps) -> str:
    """Name the widths and ellipses that surely vary, if any do."""
    varying = [
        f"{SITE_NAMES[site]}'s {what}"
        for site in range(len(maps.survey.sites))
        for what, varies in zip(("widths", "ellipses"), maps.survey.shapes(site).varying, strict=True)
        if varies
    ]
    return f"{listed(varying)} differ from column to column." if varying else ""


def tilt_sentence(maps: CrystalMaps) -> str:
    """Give the octahedra's tilt, if they are tilted."""
    name = "staggered_tilt_deg"
    if len(maps.survey.sites) <= B or not maps.has(name, B):
        return ""
    field = maps.averaged(name, B)
    mean = mean_of(field, field.defined)
    if mean.value < max(_TILTED, _CLEAR * mean.sd):
        return ""
    tilt = with_interval(mean, unit_of(maps, name))
    text = f"The octahedra tilt by {tilt} on average, alternately one way and the other"
    for vector in (1, 2):
        _, planes = profile_of(field, maps.slices(B, vector))
        low, high = np.quantile([plane.value for plane in planes], [0.1, 0.9])
        sd = np.median([plane.sd for plane in planes])
        if high - low > max(2 * _TILTED, _CLEAR * sd):
            return f"{text}; from plane to plane that runs from {low:.1f}° to {high:.1f}°."
    return f"{text}."


def dumbbell_sentence(maps: CrystalMaps) -> str:
    if not maps.has("separation", A):
        return ""
    length = frame_mean(maps, "separation", A)
    angle = frame_mean(maps, "pair_angle_deg", A)
    return f"A and B form dumbbells, {length} long and at {angle}."


def counts_sentence(maps: CrystalMaps, site: int) -> str:
    """Say how many atoms a site's columns hold, or why they cannot be counted."""
    counts = maps.survey.counts(site, maps.settings)
    name = SITE_NAMES[site]
    if not isinstance(counts, Counts):
        return f"The atoms in {name} columns cannot be counted, because {counts}."
    numbers = counts.likeliest
    right = np.nanmean(counts.probabilities.max(axis=1))
    apart = two_digits(float(np.median(np.diff(counts.means))) / counts.sd, unit_of(maps, "count"))
    share = "nearly all" if right > 0.99 else f"about {right:.0%}"
    text = (
        f"{name} columns hold {np.nanmin(numbers):.0f} to {np.nanmax(numbers):.0f} atoms, {np.nansum(numbers):,.0f} in "
        f"all; the steps are {apart} sds apart, so {share} of the counts are right"
    )
    if maps.settings.thinnest:
        return f"{text}."
    return f"{text}, but for a number that may be missing from all of them unless the thinnest column is known."
