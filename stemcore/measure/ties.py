"""Tie the columns that another detector has measured to where it found them.

Both images then have one set of heavy positions, and so one scan: what moves those columns here is the rows'. Contrast
differs between detectors, so each site may lie a little apart in the two, and each column by as much as they show.
"""

from typing import NamedTuple

import numpy as np

from stemcore.runtime.arrays import Flags, Floats, Ints, robust_sd

# Along the last axis of what is known of a column's x and y.
OWN_SD = 0  # infinite where nothing is known
ERRORS = slice(1, None)
_FEWEST = 8  # columns of a site, from which to tell how far apart it lies


class Ties(NamedTuple):
    """A prior on each column's x and y."""

    means: Floats  # (n, 2)
    sds: Floats  # infinite for a column that is free
    errors: Floats  # (n, 2, draws) of the means


def mirrored(known: Floats, signs: Ints) -> Floats:
    """Return what is known of the columns, once the axes whose sign is −1 are reversed."""
    return np.concatenate([known[..., [OWN_SD]], known[..., ERRORS] * signs[:, None]], axis=-1)


def learn_ties(known: Floats, there: Floats, here: Floats, errors: Floats, site: Ints, is_measured: Flags) -> Ties:
    """Compare the columns' positions `there` with those `here`, which were fitted freely, with these `errors`."""
    means = there.copy()
    sds = np.full(there.shape, np.inf)
    mean_errors = known[..., ERRORS].copy()
    rng = np.random.default_rng(1)
    for kind in np.unique(site):
        own = (site == kind) & is_measured & np.isfinite(known[:, 0, OWN_SD])
        if own.sum() < _FEWEST:
            continue
        apart = here[own] - there[own]
        by_chance = errors[own].var(axis=0).mean(axis=1) + mean_errors[own].var(axis=0).mean(axis=1)
        unlike = np.sqrt(np.maximum(robust_sd(apart, axis=0) ** 2 - by_chance, 0))
        means[own] += np.median(apart, axis=0)
        sds[own] = np.hypot(known[own, :, OWN_SD], unlike)
        mean_errors[own] += unlike[:, None] * rng.standard_normal(mean_errors[own].shape)
    return Ties(means, sds, mean_errors)
