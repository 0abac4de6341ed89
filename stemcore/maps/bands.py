"""A run of lattice planes that differs from the rest, as a film or a layer does."""

from typing import NamedTuple

import numpy as np

from stemcore.maps.averages import Mean, difference_of, mean_of, planes, slice_weights
from stemcore.maps.field import Field
from stemcore.maps.sublattice import Sublattice

_EXPLAINED = 0.6  # of the variance between planes
_CLEAR = 4.0  # sds: the run is the best of very many
_FEWEST_PLANES = 2  # inside and outside; one odd plane is more likely the frame's edge


class Band(NamedTuple):
    across: int  # the lattice vector that crosses the planes
    planes: int
    all_planes: int
    middle: tuple[float, float]  # px
    change: Mean  # from the other planes, as a share of their mean


def find_band(own: Sublattice, field: Field, across: int, smallest: float) -> Band | None:
    """Of a positive quantity, if it differs by at least this share. Of two sides, it is the higher one."""
    weights = slice_weights(field, planes(own, across))
    counts, means = np.diff(weights.indptr), weights @ field.values
    first, stop = np.triu_indices(len(counts) + 1, _FEWEST_PLANES)
    first, stop = (ends[stop - first <= len(counts) - _FEWEST_PLANES] for ends in (first, stop))
    if len(first) == 0:
        return None
    centred = means - np.average(means, weights=counts)
    sums, totals = (np.append(0, np.cumsum(values)) for values in (counts * centred, counts))
    inside = totals[stop] - totals[first]
    explained = (sums[stop] - sums[first]) ** 2 * totals[-1] / (inside * (totals[-1] - inside))
    best = int(explained.argmax())
    chosen = (np.arange(len(counts)) >= first[best]) & (np.arange(len(counts)) < stop[best])
    if (chosen[0] or chosen[-1]) and centred[chosen] @ counts[chosen] < 0:
        chosen = ~chosen
    band, rest = (weights.T @ part > 0 for part in (chosen, ~chosen))
    step, level = difference_of(field, rest, band), mean_of(field, rest).value
    # Real disorder makes planes differ too, by chance.
    doubt = max(step.sd, np.sqrt(sum(field.values[part].var() / part.sum() for part in (band, rest))))
    is_clear = abs(step.value) > max(_CLEAR * doubt, smallest * level) and level > 0
    if not is_clear or explained[best] < _EXPLAINED * counts @ centred**2:
        return None
    x, y = own.points[band].mean(axis=0).tolist()
    return Band(across, int(chosen.sum()), len(counts), (x, y), step.scaled(1 / level))
