"""The background's trend, which has no prior."""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from stemcore.measure.model import FrameModel
from stemcore.runtime.arrays import Flags, Floats

_TREND_DEGREE = 3
_HALO_WIDTHS = (1.2, 3.0)  # knots


def trend_terms(model: FrameModel, measured: Flags) -> Floats:
    """(knots, terms): a polynomial, and the crystal's outline blurred.

    Where a crystal ends, so does the light of its far tails, which would otherwise be put down to a heavier skirt.
    """
    shape, degree = model.knots.shape, _TREND_DEGREE
    down, across = (np.polynomial.legendre.legvander(np.linspace(-1, 1, count), degree).T for count in shape)
    terms = [np.outer(down[i], across[k]) for i in range(degree + 1) for k in range(degree + 1 - i)]
    knots = np.indices(shape).reshape(2, -1).T
    distances = KDTree(model.columns[measured, 1::-1] / model.knot_spacing + 0.5).query(knots)[0].reshape(shape)
    # The lattice itself must not show in the outline, so it is grown past the columns' spacing and shrunk again.
    inside = ndimage.distance_transform_edt(np.pad(distances < 2, 2))[2:-2, 2:-2] > 1
    terms += [ndimage.gaussian_filter(inside * 1.0, width, mode="constant") for width in _HALO_WIDTHS]
    return np.array(terms).reshape(len(terms), -1).T
