"""Sentences on what is read from single columns: their shapes, their bonds and their atoms."""

import numpy as np

from stemcore.data.columns import SITE_NAMES, A, B
from stemcore.maps.averages import mean_of, profile_of
from stemcore.maps.counting import Counts
from stemcore.maps.crystal import CrystalMaps
from stemcore.present.maps.words import listed, two_digits, unit_of, with_interval

_TILTED = 0.5  # degrees, under which the scan's own shear can alternate as much
_CLEAR = 5.0  # sds, since the alternation was chosen as the best of three


def shapes_sentence(maps: CrystalMaps) -> str:
    """Empty unless they surely vary."""
    varying = [
        f"{SITE_NAMES[site]}'s {what}"
        for site in range(len(maps.survey.sites))
        for what, spread in zip(("widths", "ellipses"), maps.survey.shapes(site).spreads, strict=True)
        if spread.is_real
    ]
    return f"{listed(varying)} differ from column to column." if varying else ""


def tilt_sentence(maps: CrystalMaps) -> str:
    """Empty unless the octahedra are tilted."""
    name = "staggered_tilt_deg"
    if len(maps.survey.sites) <= B or not maps.has(name, B):
        return ""
    field, unit = maps.averaged(name, B), unit_of(maps, name)
    mean = mean_of(field, field.defined)
    if mean.value < max(_TILTED, _CLEAR * mean.sd):
        return ""
    text = f"The octahedra tilt by {with_interval(mean, unit)} on average, alternately one way and the other"
    for vector in (1, 2):
        planes = profile_of(field, maps.slices(B, vector))[1]
        values, sd = np.array([plane.value for plane in planes]), np.median([plane.sd for plane in planes])
        low, high = np.quantile(values, [0.1, 0.9])
        if high - low > max(2 * _TILTED, _CLEAR * sd):
            return f"{text}; from plane to plane that runs from {low:.1f}° to {high:.1f}°."
    return f"{text}."


def dumbbell_sentence(maps: CrystalMaps) -> str:
    if not maps.has("separation", A):
        return ""
    length, angle = (
        with_interval(mean_of(field := maps.averaged(name, A), field.defined), unit_of(maps, name))
        for name in ("separation", "pair_angle_deg")
    )
    return f"A and B form dumbbells, {length} long and at {angle}."


def counts_sentence(maps: CrystalMaps, site: int) -> str:
    counts, name = maps.survey.counts(site, maps.settings), SITE_NAMES[site]
    if not isinstance(counts, Counts):
        return f"The atoms in {name} columns cannot be counted, because {counts}."
    numbers, right = counts.likeliest, np.nanmean(counts.probabilities.max(axis=1))
    apart = two_digits(float(np.median(np.diff(counts.means))) / counts.sd, unit_of(maps, "count"))
    share = "nearly all" if right > 0.99 else f"about {right:.0%}"
    text = (
        f"{name} columns hold {np.nanmin(numbers):.0f} to {np.nanmax(numbers):.0f} atoms, {np.nansum(numbers):,.0f} in "
        f"all; the steps are {apart} sds apart, so {share} of the counts are right"
    )
    if maps.settings.thinnest:
        return f"{text}."
    return f"{text}, but for a number that may be missing from all of them unless the thinnest column is known."
