"""Cut a wide frame into strips. Elimination costs the cube of a strip's width, so strips keep the whole cost linear."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from stemcore.measure.kernels.records import X
from stemcore.measure.scan import Scan
from stemcore.runtime.arrays import Floats

# Lengths are in spacings, the root of the area that one column has.
_WIDEST = 38.0  # frame that is fitted in one piece
_STRIP = 24.0
_BLEND = 5.0  # over which neighbours are blended
_MARGIN = 1.5  # beyond that, which is fitted but not used


class Cut(NamedTuple):
    """Where a strip starts and stops along the rows; see `Strip`."""

    span: tuple[int, int]
    shown: tuple[int, int]


def cuts(whole: Scan) -> list[Cut]:
    """Cut the scan into overlapping strips that hold equally many columns."""
    length = whole.pixels.shape[1]
    count = 1 if length <= _WIDEST * whole.spacing else math.ceil(length / (_STRIP * whole.spacing))
    joins = np.quantile(whole.starts[: whole.count, X], np.arange(1, count) / count)
    overlap = (_BLEND / 2 + _MARGIN) * whole.spacing
    found = []
    for left, right in itertools.pairwise([0, *map(int, joins), length]):
        start = int((left - overlap) / whole.pitch) * whole.pitch  # so that all strips are binned alike
        found.append(Cut(span=(max(0, start), min(length, int(right + overlap))), shown=(left, right)))
    return found


def blend_weights(x: Floats, shown: tuple[int, int], whole: Scan) -> Floats:
    """Return a strip's weights at these places. They fall off slowly, so that its errors in the rows leave no seam."""
    left, right = shown
    blend = _BLEND * whole.spacing
    weights = np.ones(len(x))
    if left > 0:
        weights *= np.clip(0.5 + (x - left) / blend, 0, 1)
    if right < whole.pixels.shape[1]:
        weights *= np.clip(0.5 + (right - x) / blend, 0, 1)
    return weights
