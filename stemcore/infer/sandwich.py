"""How much wider a slope's posterior must be, for what the sparse form cannot see.

A cell's few neighbours miss the slow waves of a smooth, noisy residual, and the errors that distant columns share, by
a scan row or through the learned shapes. A slope is nearly a weighted sum of the residuals. So its sd is scaled by that
sum's sd under the whole covariance, over its sd under the sparse one: the sandwich estimate (White 1982).
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft, sparse

from stemcore.infer.covariances import pooled_errors
from stemcore.infer.density import CONFOUNDING_SD, FLOOR, Density, Parameters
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
            distinct, own = np.unique(indices, return_inverse=True)
            places.append(np.cumsum(np.minimum(np.diff(distinct, prepend=distinct[0]), _GAP))[own])
        self._places = tuple(places)
        self._shape = tuple(fft.next_fast_len(2 * int(own.max()) + _GAP) for own in places)
        axes = (np.rint(fft.fftfreq(side, 1 / side)).astype(int) for side in self._shape)
        self.lags = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)

    def _waves(self, values: Floats) -> np.ndarray:
        grid = np.zeros(self._shape)
        grid[self._places] = values
        return np.asarray(fft.rfft2(grid))

    def products(self, values: Floats) -> Floats:
        """Summed over the pairs of cells at each lag."""
        return np.asarray(fft.irfft2(np.abs(self._waves(values)) ** 2, self._shape))

    def likely(self, variable: Variable, part: Floats, whole: Floats) -> Floats:
        """Roughly one part of its true values, by Wiener's filter, from the covariances of that and of the whole."""
        pairs = self.products(np.ones(len(variable.values)))
        wanted, signal = (np.maximum(fft.rfft2(covariances * pairs).real, 0) for covariances in (part, whole))
        noise = np.mean([np.abs(self._waves(draw)) ** 2 for draw in variable.errors[:_SPECTRUM_DRAWS]], axis=0)
        filtered = self._waves(variable.values) * np.minimum(wanted, signal) / (signal + noise + 1e-300)
        return np.asarray(fft.irfft2(filtered, self._shape)[self._places])


def _whitener(covariances: Floats, errors: Floats, layout: Layout) -> sparse.csr_array:
    """Of a residual with these covariances at each lag, and these draws of its errors."""
    blocks = []
    for (members, rows), noise in zip(layout.patterns, pooled_errors(errors[..., None], layout), strict=True):
        lags = layout.steps[members, None] - layout.steps[members]
        last = np.linalg.inv(covariances[lags[..., 0], lags[..., 1]] + noise + FLOOR * np.eye(len(members)))[-1]
        entries = np.tile(last / np.sqrt(last[-1]), len(rows)), rows.ravel(), len(members) * np.arange(len(rows) + 1)
        blocks.append(sparse.csr_array(entries, (len(rows), errors.shape[1])))
    return sparse.vstack(blocks, "csr")


def sandwich_factors(
    parts: Sequence[Sequence[Variable]], cells: Ints, layout: Layout, density: Density, at: Parameters, slopes: Floats
) -> Floats:
    """For each covariate, `at` one typical point."""
    torus, of_errors = _Torus(cells), []
    assumed = np.zeros(len(slopes))
    of_field = np.zeros(len(slopes))
    for part, modelled in zip(parts, density.parts, strict=True):
        fields = [field.on_torus(torus.lags, shape) for field, shape in zip(modelled.fields, at.shapes, strict=True)]
        totals = np.sum(fields, axis=1)
        errors = part[0].errors - sum(slope * own.errors for slope, own in zip(slopes, part[1:], strict=True))
        terms = [np.ones(len(cells)), *(own.values for own in part[1:])]
        for place, loadings in zip(density.modelled[1:], at.loadings[0, 1:], strict=True):
            whole = np.tensordot(loadings**2, totals, 1)
            terms[place] = torus.likely(part[place], whole, whole)
            if place == 1 and density.is_confounded:
                terms.append(torus.likely(part[place], fields[1].smooth, whole))
        whitener = _whitener(totals[0], errors, layout)
        priors = np.eye(len(terms))[len(part) :] / CONFOUNDING_SD
        solved = np.linalg.pinv(np.vstack([whitener @ np.transpose(terms), priors]))
        whitened = solved[1 : len(part), : len(cells)]
        weights = whitened @ whitener
        assumed += np.sum(whitened**2, axis=1)
        of_field += [np.sum(torus.products(own) * totals[0]) for own in weights]
        of_errors.append(errors @ weights.T)
    return np.asarray(np.sqrt((of_field + np.mean(sum(of_errors) ** 2, axis=0)) / assumed))
