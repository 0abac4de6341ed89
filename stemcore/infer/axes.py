"""The slope that x and y share, from their own two slopes.

A crystal's dependence holds along both axes. The scan treats them differently, and real frames of pure compounds show
slopes along one alone. So these accounts of the two slopes are weighed by their likelihood:

    alike      they are equal, and that is the shared slope
    unlike     they differ, and the shared slope is their mean
    one axis   one of them is zero, and so is the shared slope

Whatever makes them differ may also move both, so under each account the shared slope has a further normal error, whose
sd is half their difference. A frame that is too small to tell the accounts apart leaves each with its prior share.

The chains give the two slopes a flat prior. Their likelihood rests on many columns, and is taken to be normal.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, softmax

from stemcore.runtime.arrays import Floats

_ALIKE, _UNLIKE, _X_ONLY, _Y_ONLY = range(4)
_PRIOR_SHARES = (1 / 2, 1 / 4, 1 / 8, 1 / 8)
_DIFFERENCE_SD = 0.2  # where they are unlike: about the size of a real alpha1
_DIFFERENCE = np.array([1.0, -1.0])


class Accounts(NamedTuple):
    """What a frame says of the slopes along x and y under a flat prior, and so of each account."""

    means: Floats
    covariance: Floats

    @property
    def _difference_variance(self) -> float:
        return float(_DIFFERENCE @ self.covariance @ _DIFFERENCE)

    @property
    def shares(self) -> Floats:
        """The accounts' posterior probabilities. Each leaves one slope free, so that slope's flat prior cancels."""
        difference = _DIFFERENCE @ self.means
        x, y = self.means
        x_variance, y_variance = np.diag(self.covariance)
        variances = [self._difference_variance, self._difference_variance + _DIFFERENCE_SD**2, y_variance, x_variance]
        log_likelihoods = -(np.square([difference, difference, y, x]) / variances + np.log(variances)) / 2
        return np.asarray(softmax(np.log(_PRIOR_SHARES) + log_likelihoods))

    @property
    def least_density_at_zero(self) -> float:
        """A lower bound on the shared slope's posterior density at zero, from the accounts of one axis alone."""
        sds = np.sqrt(self.means**2 + np.diag(self.covariance)) / 2
        return float(np.sum(self.shares[_X_ONLY:] / sds) / np.sqrt(2 * np.pi))

    def shared_slope(self, slopes: Floats, normals: Floats) -> Floats:
        """Turn draws (points, 2) of the two slopes into draws of the shared one, with as many standard normals."""
        for_account, for_error = normals.T
        accounts = np.searchsorted(np.cumsum(self.shares)[:-1], ndtr(for_account))
        # In the order of the accounts: what each constrains, and the share of its variance that the constraint leaves.
        contrasts = np.array([_DIFFERENCE, _DIFFERENCE, (0, 1), (1, 0)])[accounts]
        kept = np.where(accounts == _UNLIKE, _DIFFERENCE_SD**2 / (_DIFFERENCE_SD**2 + self._difference_variance), 0)
        free = np.sum(contrasts * slopes, axis=1)
        expected = contrasts @ self.means
        constrained = kept * expected + np.sqrt(kept) * (free - expected)
        covariances = contrasts @ self.covariance
        regressions = covariances / np.sum(covariances * contrasts, axis=1, keepdims=True)
        x, y = (slopes + regressions * (constrained - free)[:, None]).T
        centres = np.where(accounts < _X_ONLY, (x + y) / 2, 0)
        return np.asarray(centres + for_error * (x - y) / 2)
