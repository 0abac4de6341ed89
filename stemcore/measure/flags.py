"""Why a column's measurement is not to be trusted."""

import functools
from enum import IntFlag

import numpy as np

from stemcore.runtime.arrays import Flags, Ints

_MOST = 0.5  # of a site's columns: a flag that more have describes the image, and singles none out


class Flag(IntFlag):
    """A reason to distrust a column. Saved analyses store these numbers: add to them, and never renumber."""

    SATURATED = 1  # the detector was at its limit within the column's core
    POOR_FIT = 2  # the pixels round it are unlike those round the others, as under contamination
    EDGE = 4  # the frame's edge or a gap takes much of its intensity
    CROWDED = 8  # another column is too near for the two to be resolved


SPOILED = int(Flag.SATURATED | Flag.POOR_FIT)  # the errors of these are larger than the fit makes them
MEANINGS = {
    Flag.SATURATED: "saturated",
    Flag.POOR_FIT: "poorly fitted",
    Flag.EDGE: "at the edge",
    Flag.CROWDED: "crowded",
}


def widespread(flags: Ints, site: Ints) -> Ints:
    """Return, for each site, the flags that most of its columns have."""
    counts = np.bincount(site)
    common = np.zeros(len(counts), int)
    for flag in Flag:
        flagged = np.bincount(site, weights=(flags & flag) > 0)
        common[flagged > _MOST * counts] |= flag.value
    return common


def left_out(flags: Ints, site: Ints) -> Flags:
    """Mark the columns that means and regressions do without: those with a flag that is not widespread."""
    return (flags & ~widespread(flags, site)[site]) > 0


@functools.cache
def flag_names(flags: int) -> str:
    """Name a column's flags as files do: in lower case, with spaces between."""
    return " ".join(str(flag.name).lower() for flag in Flag(flags))
