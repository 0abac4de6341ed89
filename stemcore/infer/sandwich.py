"""How much wider a slope's posterior must be, for what the sparse form cannot see.

A cell's few neighbours miss the slow waves of a smooth, noisy residual, and the errors that distant columns share, by
a scan row or through the learned shapes. A slope is nearly a weighted sum of the residuals. So its sd is scaled by that
sum's sd under the whole covariance, over its sd under the sparse one: the sandwich estimate (White 1982).
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft, sparse

from stemcore.infer.covariances import FieldParts, pooled_errors
from stemcore.infer.density import CONFOUNDING_SD, COVARIATE, FLOOR, RESPONSE, SHARES_OF_DIFFERENCE, Density, Parameters
from stemcore.infer.layout import Layout
from stemcore.infer.variables import Variable
from stemcore.runtime.arrays import Floats, Ints

_GAP = 8  # cells that are left between grains
_SPECTRUM_DRAWS = 16


class _Torus:
    """The cells, on a grid so large that no step between two of them wraps round."""

    def __init__(self, cells: Ints) -> None:
        places = []
        for indices in cells.T:
            distinct, place_of = np.unique(indices, return_inverse=True)
            gaps = np.minimum(np.diff(distinct, prepend=distinct[0]), _GAP)
            places.append(np.cumsum(gaps)[place_of])
        self._places = tuple(places)
        self._shape = tuple(fft.next_fast_len(2 * int(own.max()) + _GAP) for own in places)
        axes = (np.rint(fft.fftfreq(side, 1 / side)).astype(int) for side in self._shape)
        self.lags = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)

    def _waves(self, values: Floats) -> np.ndarray:
        grid = np.zeros(self._shape)
        grid[self._places] = values
        return np.asarray(fft.rfft2(grid))

    def products(self, values: Floats) -> Floats:
        """Sum the values' products over the pairs of cells at each lag."""
        return np.asarray(fft.irfft2(np.abs(self._waves(values)) ** 2, self._shape))

    def filtered(self, variable: Variable, part: Floats, whole: Floats) -> Floats:
        """Estimate one part of a variable's true values by Wiener's filter, from its covariances and the whole's."""
        pairs = self.products(np.ones(len(variable.values)))
        wanted, signal = (np.maximum(fft.rfft2(covariances * pairs).real, 0) for covariances in (part, whole))
        noise = np.mean([np.abs(self._waves(draw)) ** 2 for draw in variable.errors[:_SPECTRUM_DRAWS]], axis=0)
        filtered = self._waves(variable.values) * np.minimum(wanted, signal) / (signal + noise + 1e-300)
        return np.asarray(fft.irfft2(filtered, self._shape)[self._places])


def _whitener(covariances: Floats, errors: Floats, layout: Layout) -> sparse.csr_array:
    """Make the sparse form's whitening matrix, for a residual with these covariances by lag and these errors' draws."""
    blocks = []
    for (members, rows), noise in zip(layout.patterns, pooled_errors(errors[..., None], layout), strict=True):
        lags = layout.steps[members, None] - layout.steps[members]
        covariance = covariances[lags[..., 0], lags[..., 1]] + noise + FLOOR * np.eye(len(members))
        precision_row = np.linalg.inv(covariance)[-1]  # the cell itself comes last
        entries = np.tile(precision_row / np.sqrt(precision_row[-1]), len(rows))
        row_starts = len(members) * np.arange(len(rows) + 1)
        blocks.append(sparse.csr_array((entries, rows.ravel(), row_starts), (len(rows), errors.shape[1])))
    return sparse.vstack(blocks, "csr")


def _regression_terms(
    part: Sequence[Variable], fields: list[FieldParts], torus: _Torus, density: Density, at: Parameters
) -> list[Floats]:
    """List what the response is in effect regressed on: a constant, the covariates, and perhaps a smooth part."""
    totals = np.sum(fields, axis=1)
    terms = [np.ones(len(part[RESPONSE].values)), *(variable.values for variable in part[COVARIATE:])]
    for place, loadings in zip(density.modelled[COVARIATE:], at.loadings[0, COVARIATE:], strict=True):
        whole = np.tensordot(loadings**2, totals, 1)
        terms[place] = torus.filtered(part[place], whole, whole)
        if place == COVARIATE and density.is_confounded:
            terms.append(torus.filtered(part[place], fields[COVARIATE].smooth, whole))
    return terms


def sandwich_factors(
    parts: Sequence[Sequence[Variable]], cells: Ints, layout: Layout, density: Density, at: Parameters, slopes: Floats
) -> Floats:
    """Give the factor by which each covariate's slope must be widened, `at` one typical point.

    Where the parts' slopes differ, the factor of their difference comes last.
    """
    torus = _Torus(cells)
    assumed_variances = np.zeros(len(slopes))
    field_variances = np.zeros(len(slopes))
    slope_errors = []  # of each part, for each draw of the measurement's errors
    for part, modelled, share in zip(parts, density.parts, SHARES_OF_DIFFERENCE, strict=False):
        fields = [field.on_torus(torus.lags, shape) for field, shape in zip(modelled.fields, at.shapes, strict=True)]
        residual_covariances = fields[RESPONSE].nugget + fields[RESPONSE].smooth
        own_slopes = slopes.copy()
        own_slopes[0] += share * at.difference[0]
        covariates = zip(own_slopes, part[COVARIATE:], strict=True)
        residual_errors = part[RESPONSE].errors - sum(slope * variable.errors for slope, variable in covariates)
        whitener = _whitener(residual_covariances, residual_errors, layout)
        terms = _regression_terms(part, fields, torus, density, at)
        priors = np.eye(len(terms))[len(part) :] / CONFOUNDING_SD
        solved = np.linalg.pinv(np.vstack([whitener @ np.transpose(terms), priors]))
        whitened_weights = solved[COVARIATE : len(part), : len(cells)]
        weights = whitened_weights @ whitener  # each slope is this weighted sum of the residuals
        assumed_variances += np.sum(whitened_weights**2, axis=1)
        field_variances += [np.sum(torus.products(of_slope) * residual_covariances) for of_slope in weights]
        slope_errors.append(residual_errors @ weights.T)
    error_variances = np.mean(sum(slope_errors) ** 2, axis=0)
    ratios = (field_variances + error_variances) / assumed_variances
    if density.slopes_differ:
        first, second = slope_errors
        of_difference = np.mean((first - second)[:, 0] ** 2)
        ratios = np.append(ratios, (field_variances[0] + of_difference) / assumed_variances[0])
    return np.asarray(np.sqrt(ratios))
