"""Why a column's measurement is not to be trusted."""

import functools
from enum import IntFlag

import numpy as np

from stemcore.runtime.arrays import Flags, Ints

_MOST = 0.5  # of a site's columns: a flag that more have describes the image, and singles none out


class Flag(IntFlag):
    """Saved analyses store these numbers: add to them, and never renumber. In files they are in lower case."""

    SATURATED = 1  # the detector was at its limit within the column's core
    POOR_FIT = 2  # the pixels round it are unlike those round the others, as under contamination
    EDGE = 4  # the frame's edge or a gap takes much of its light
    CROWDED = 8  # another column is too near for the two to be resolved


SPOILED = int(Flag.SATURATED | Flag.POOR_FIT)  # the errors of these are larger than the fit makes them
MEANINGS = {
    Flag.SATURATED: "saturated",
    Flag.POOR_FIT: "poorly fitted",
    Flag.EDGE: "at the edge",
    Flag.CROWDED: "crowded",
}


def widespread(flags: Ints, site: Ints) -> Ints:
    """For each site, the flags that most of its columns have."""
    counts = np.bincount(site)
    return np.asarray(sum(int(flag) * (np.bincount(site, flags & flag > 0) > _MOST * counts) for flag in Flag))


def left_out(flags: Ints, site: Ints) -> Flags:
    """The columns that means and slopes do without."""
    return np.asarray(flags & ~widespread(flags, site)[site] > 0)


@functools.cache
def flag_names(flags: int) -> str:
    return " ".join(str(flag.name).lower() for flag in Flag(flags))
