"""How much of the measured differences between neighbouring B columns is real. alpha1 rests on these alone."""

import weakref
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stemcore.data.columns import B
from stemcore.models.kernels.process_layer import DISPLACEMENT, VALUES
from stemcore.models.kernels.records import SIGMA
from stemcore.models.measured.regressors import measured_regressors
from stemcore.models.problem import make_problem
from stemcore.models.result import Result
from stemcore.models.trends import fit_surface
from stemcore.runtime.arrays import Floats
from stemcore.runtime.threads import single_threaded_blas

# Noise at the columns' own scale is mostly fitted away, so its size is inferred, and can be out by a quarter.
_LEAST_SHARE = 0.25
MOSTLY_REAL = 0.5  # below this, the correction for noise is larger than the slope that it corrects
# The scan and contamination change a column's height and place together, with opposite signs. What is left of the two
# has been seen to be misjudged by half.
_SHARED_DOUBT = 0.5
_SIGNIFICANT = 3.0  # standard errors


class Reliability(NamedTuple):
    share: float  # of the offsets' measured variance; 1 is free of noise
    error: float  # its standard error where it is 0
    regressors: Floats  # (n_A, 4) the offsets and displacements as they were measured
    spurious: float = 0.0  # the slope that would come of misjudging the errors which those two share

    def supports(self, slope: float) -> bool:
        """Where the offsets are mostly noise, correcting for that may change a slope's size, but not create it."""
        shown = self.share >= MOSTLY_REAL or np.sign(slope) * plain_score(self.regressors) > 2
        return bool(shown and self.share > max(_LEAST_SHARE, _SIGNIFICANT * self.error))


def plain_score(regressors: Floats) -> float:
    """The least-squares slope in standard errors. Neighbours' differences are used, so smooth patterns drop out."""
    offsets, displacements = np.hsplit(np.diff(regressors, axis=0), 2)
    correlation = np.sum(offsets * displacements) / (np.linalg.norm(offsets) * np.linalg.norm(displacements) + 1e-300)
    # Differencing leaves about two independent values in three.
    return float(correlation * np.sqrt(2 / 3 * offsets.size / max(1 - correlation**2, 1e-12)))


_known: weakref.WeakKeyDictionary[Result, Reliability] = weakref.WeakKeyDictionary()


def reliability_of(result: Result) -> Reliability:
    """From the data, with no prior. Thickness, which changes all neighbours together, does not count."""
    if result not in _known:
        with single_threaded_blas():
            regressors, seen, noise, shared = _measured(result) if result.measurement else _in_windows(result)
        # Neighbouring offsets share columns, so they are worth about three values for every four B columns.
        error = np.sqrt(2 / (0.75 * result.windows.columns.n_b))
        share = np.clip(1 - noise / max(seen.var(axis=0).sum(), 1e-300), 0, 1)
        spurious = _SHARED_DOUBT * shared / max(share * seen.var(axis=0).sum(), 1e-300)
        _known[result] = Reliability(float(share), float(error), regressors, float(spurious))
    return _known[result]


def _measured(result: Result) -> tuple[Floats, Floats, float, float]:
    """The regressors; the offsets that count; their noise's variance; and how much of it the displacements share."""
    assert result.measurement is not None
    columns = result.windows.columns
    found, points = measured_regressors(result.measurement, columns), columns.positions[columns.rows[B]]
    # A wedge of thickness gives every cell an offset, and a larger one where it is thin.
    trend = fit_surface(points, found.heights)(points)
    local = found.offsets - np.einsum("nkp,nk->np", found.weights, trend[columns.neighbours])
    noise = found.offset_errors.var(axis=1).sum(axis=1).mean()
    centred = found.offset_errors - found.offset_errors.mean(axis=1, keepdims=True)
    shared = np.abs(np.mean(centred * found.displacement_errors, axis=(0, 1))).sum()
    return np.hstack([found.offsets, found.displacements]), local, float(noise), float(shared)


def _in_windows(result: Result) -> tuple[Floats, Floats, float, float]:
    problem = make_problem(result.windows, replace(result.settings, models=("hierarchical",), covariance="sparse"))
    site, around = problem.sites[B], problem.links.b_of_a
    steps = problem.links.b_grid[around] - problem.links.b_grid[around].mean(axis=1, keepdims=True)
    variances = problem.theta[SIGMA + B] ** 2 / site.overlaps[:, 2]
    steps /= around.shape[1] * site.columns[:, 2].mean()
    offsets = np.einsum("nkp,nk->np", steps, site.columns[around, 2])
    noise = np.einsum("nkp,nk->", steps**2, variances[around]) / len(around)
    return np.hstack([offsets, problem.design[VALUES, :, DISPLACEMENT:]]), offsets, float(noise), 0.0
