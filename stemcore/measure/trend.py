"""The background's trend, which has no prior."""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from stemcore.measure.kernels.records import XY
from stemcore.measure.model import FrameModel
from stemcore.runtime.arrays import Flags, Floats

_DEGREE = 3
_HALO_WIDTHS = (1.2, 3.0)  # knots


def trend_terms(model: FrameModel, is_measured: Flags) -> Floats:
    """Return the (knots, terms) of the trend: a polynomial, and the crystal's outline blurred.

    Where a crystal ends, so do its columns' far tails, which would otherwise be put down to a heavier skirt.
    """
    shape = model.knots.shape
    down, across = (np.polynomial.legendre.legvander(np.linspace(-1, 1, count), _DEGREE).T for count in shape)
    terms = [np.outer(down[i], across[k]) for i in range(_DEGREE + 1) for k in range(_DEGREE + 1 - i)]
    knots = np.indices(shape).reshape(2, -1).T
    distances, _ = KDTree(model.in_knots(model.columns[is_measured, XY])).query(knots)
    # The lattice itself must not show in the outline, so it is grown past the columns' spacing and shrunk again.
    grown = np.pad(distances.reshape(shape) < 2, 2)
    is_inside = ndimage.distance_transform_edt(grown)[2:-2, 2:-2] > 1
    terms += [ndimage.gaussian_filter(is_inside.astype(float), width, mode="constant") for width in _HALO_WIDTHS]
    return np.array(terms).reshape(len(terms), -1).T
