"""Keep the skirts from resting on the finest details of the mean cell.

In a perfect lattice a wide skirt differs from a level background by parts in a thousand. Hundreds of columns measure
the mean cell better than that, but the model is not so exact, and the skirts would follow its faults. The reliable
evidence for a skirt is that a brighter column has a brighter one.
"""

from typing import NamedTuple

import numpy as np

from stemcore.measure.kernels.records import HEIGHT
from stemcore.measure.model import FrameModel
from stemcore.runtime.arrays import Flags, Floats

# Columns that the mean cell counts as: one column's noise over the root of this is about the model's fault.
_WORTH = 20
# Contamination that passes for height doubles the noise that the fit knows of. So where this share of the heights'
# variance is known to be noise, the rest may be too.
_MOSTLY_NOISE = 0.4
_MISFIT_FREEDOMS = 10  # that a site's misfit is spread over: a mean cell has few Fourier terms
_OUTLIER = 4.0  # sds: a vacancy or a dopant keeps its own height


class Trust(NamedTuple):
    """What the evidence on the shapes is weighed by."""

    columns: int
    misfit: float  # the chi-square of the mean cell beyond chance, for each site
    superlattice_misfit: float  # the same of what repeats over several cells
    variation: float  # the heights' variance within their sites, over their mean square


class JacobianHeights(NamedTuple):
    """The heights at which the Jacobian by the shapes is evaluated, for each column."""

    denoised: Floats  # its own, less its likely noise, which is no evidence of a skirt
    site_mean: Floats  # for the mean cell's lanes

    @classmethod
    def as_they_are(cls, model: FrameModel) -> "JacobianHeights":
        """Take a starting model's heights, which are alike within each site and so have no noise."""
        return cls(model.columns[:, HEIGHT], model.columns[:, HEIGHT])


def jacobian_heights(model: FrameModel, errors: Floats, is_measured: Flags) -> JacobianHeights:
    """Shrink the measured heights towards their site's mean, given (n, draws) of their errors."""
    denoised = model.columns[:, HEIGHT].copy()
    site_mean = denoised.copy()
    for site in np.unique(model.site[is_measured]):
        own = (model.site == site) & is_measured
        heights = model.columns[own, HEIGHT]
        noise_variance = errors[own].var(axis=0).mean()
        noise_share = noise_variance / (heights.var() + 1e-300)
        shrinkage = np.interp(noise_share, (0, _MOSTLY_NOISE / 2, _MOSTLY_NOISE), (0, _MOSTLY_NOISE / 2, 1))
        limit = _OUTLIER * np.sqrt(noise_variance)
        denoised[own] -= shrinkage * np.clip(heights - heights.mean(), -limit, limit)
        site_mean[own] = heights.mean()
        # A column at or beyond the edge takes up whatever lies there, and keeps only a height that is surely its own.
        outer = (model.site == site) & ~is_measured
        limits = _OUTLIER * errors[outer].std(axis=1)
        denoised[outer] -= np.clip(denoised[outer] - heights.mean(), -limits, limits)
        site_mean[outer] = denoised[outer]
    return JacobianHeights(denoised, site_mean)


class Weighed(NamedTuple):
    """The normal equations of the shapes' own parameters: a square matrix, and then its right-hand side."""

    in_full: Floats
    cautious: Floats  # with the round part of the mean cell counted as a few columns


def weighed(equations: Floats, is_own: Flags, is_round: Flags, trust: Trust) -> Weighed:
    """Weigh the evidence on the shapes by how well they can fit at all, as a quasi-likelihood does.

    `equations` are by all the Jacobian's lanes. Those that are not the shapes' own change all of a site's columns
    alike. `is_round` marks the own ones that have such a lane.
    """
    mean_cell = np.flatnonzero(~is_own)
    inverse = np.linalg.pinv(equations[mean_cell][:, mean_cell], 1e-7, hermitian=True)
    round_part = np.delete(equations[is_own][:, mean_cell] @ inverse @ equations[mean_cell], mean_cell, axis=1)
    rest = np.delete(equations[is_own], mean_cell, axis=1) - round_part
    of_variation = rest * np.outer(is_round, np.append(is_round, True))
    angular_part = rest * np.outer(~is_round, np.append(~is_round, True))

    overdispersion = 1 + (trust.misfit + trust.superlattice_misfit) / _MISFIT_FREEDOMS
    varying_misfit = trust.variation * trust.misfit + trust.superlattice_misfit
    both = angular_part / overdispersion + of_variation / (1 + varying_misfit / _MISFIT_FREEDOMS)
    cautious_weight = min(_WORTH / trust.columns, 1 / overdispersion)
    return Weighed(both + round_part / overdispersion, both + round_part * cautious_weight)
