"""Keep the skirts from resting on the finest details of the mean cell.

In a perfect lattice a wide skirt differs from a level background by parts in a thousand. Hundreds of columns measure
the mean cell better than that, but the model is not so exact, and the skirts would follow its faults. The sound
evidence for a skirt is that a brighter column has a brighter one.
"""

import numpy as np

from stemcore.measure.model import FrameModel
from stemcore.runtime.arrays import Flags, Floats

# Columns that the mean cell counts as: one column's noise over the root of this is about the model's fault.
_WORTH = 20
# Contamination that passes for height doubles the noise that the fit knows of. So where this share of the heights'
# variance is known to be noise, the rest may be too.
_MOSTLY_NOISE = 0.4
_OUTLIER = 4.0  # sds: a vacancy or a dopant keeps its own height


def slope_heights(model: FrameModel, errors: Floats, outsiders: Flags) -> Floats:
    """(n, 2): each height less its likely noise, which is no evidence of a skirt; and its site's mean height.

    `errors` are (n, draws).
    """
    heights = model.columns[:, [2, 2]].copy()
    for site in np.unique(model.site[~outsiders]):
        at = (model.site == site) & ~outsiders
        mean, noise = heights[at, 0].mean(), errors[at].var(axis=0).mean()
        share, limit = noise / (heights[at, 0].var() + 1e-300), _OUTLIER * np.sqrt(noise)
        heights[at, 0] -= (share if share < _MOSTLY_NOISE else 1) * np.clip(heights[at, 0] - mean, -limit, limit)
        heights[at, 1] = mean
    return heights


def discounted(equations: Floats, own: Flags, columns: int) -> Floats:
    """The normal equations of the shapes' `own` parameters, with most of what the others could explain taken out.

    `equations` are a square matrix followed by its right-hand sides. The others change all of a site's columns alike.
    """
    others, kept = np.flatnonzero(~own), np.append(own, np.ones(equations.shape[1] - len(own), bool))
    explained = equations[own][:, others] @ np.linalg.pinv(equations[others][:, others], 1e-7, hermitian=True)
    return np.asarray((equations[own] - max(1 - _WORTH / columns, 0) * explained @ equations[others])[:, kept])
