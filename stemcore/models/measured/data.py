"""The measurement's errors in the form that the sampler takes: alike at every cell, but for each height's own size.

The draws of the errors are pooled over the lattice, which makes their covariances at each step precise.
"""

import numpy as np
from scipy import fft, optimize, sparse

from stemcore.data.columns import A, B, Columns
from stemcore.locate.geometry import shortest_edge
from stemcore.models import correlation
from stemcore.models.kernels.measured import Measured, Rows
from stemcore.models.kernels.process_layer import factor_correlation
from stemcore.models.kernels.records import Process
from stemcore.models.measured.regressors import Regressors
from stemcore.models.trends import fit_surface
from stemcore.runtime.arrays import Floats, Ints

_LEAST_OWN = 0.02  # of an error's variance, that is taken to be shared with no other column
_MOST_POOLED = 400_000  # errors
_RANGES = (1.0, 3.0, 9.0)  # cells, of the true heights' correlation
_CORRELATED = 5.0  # nats that such a correlation must gain


def lattice_covariances(values: Floats, cells: Ints, steps: Ints) -> Floats:
    """At each step, from draws (draws, n). Pairs that leave the lattice count as zero, which keeps it a covariance."""
    values, cells = values[: max(4, _MOST_POOLED // len(cells))], cells - cells.min(axis=0)
    shape = tuple(cells.max(axis=0) + np.abs(steps).max(axis=0) + 1)
    grids = np.zeros((len(values), *shape))
    grids[:, cells[:, 0], cells[:, 1]] = values
    covariances = fft.irfft2(np.mean(np.abs(fft.rfft2(grids)) ** 2, axis=0), shape)[tuple(steps.T)] / len(cells)
    return np.asarray(covariances * np.where(steps.any(axis=1), 1 - _LEAST_OWN, 1))


def _independent(steps: Ints) -> Floats:
    return np.where(np.any(steps, axis=1), 0.0, 1.0)


def _whitener(template: Process, correlations: Floats) -> sparse.csr_array:
    """U, where UᵀU is the inverse of this correlation."""
    root = correlation.factored_by(template, lambda process: factor_correlation(process, correlations)).root
    count, size = template.parents.shape
    places = np.repeat(np.arange(count), size), template.parents.ravel().astype(np.int64)
    whitener = sparse.csr_array((root[template.pattern_of].ravel(), places), (count, count))
    whitener.eliminate_zeros()
    return whitener


def _as_rows(whitener: sparse.csr_array) -> Rows:
    matrix = sparse.csr_array(whitener.T @ whitener)
    return Rows(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), matrix.data, matrix.diagonal())


def _true_correlation(template: Process, steps: Ints, standard: Floats, errors: Floats, unit: float) -> Floats:
    """Of the true heights, by maximum likelihood: none, smooth, or alternating as in an ordered crystal.

    `standard` are the heights about their trend, over their errors' sds. Thickness makes heights alike over many
    cells. Taken for independent, that would pass for differences between neighbours.
    """
    own, distances = _independent(steps), template.distances / unit
    excess = max(float(np.mean(standard**2)) - 1, 0.1)

    def deviance(shape: Floats, share: float, variance: float) -> float:
        total = variance * (share * shape + (1 - share) * own) + errors
        whitener = _whitener(template, total / (variance + 1))
        squares = np.sum((whitener @ standard) ** 2) / (variance + 1)
        return float(squares + len(standard) * np.log(variance + 1) - 2 * np.log(whitener.diagonal()).sum())

    best, least = own, min(deviance(own, 0, excess * scale) for scale in (0.8, 1, 1.25)) - 2 * _CORRELATED
    for signs in (1, (-1.0) ** steps.sum(axis=1)):
        shapes = [signs * np.exp(-distances / length) for length in _RANGES]
        tried = [(deviance(shape, share, excess), place) for place, shape in enumerate(shapes) for share in (0.2, 0.7)]
        if min(tried)[0] < least + _CORRELATED:
            shape = shapes[min(tried)[1]]
            found = optimize.minimize(
                lambda at, shape=shape: deviance(shape, at[0], excess * np.exp(at[1])),
                [0.5, 0.0],
                method="L-BFGS-B",
                bounds=[(0, 0.98), (-2, 2)],
                options={"maxfun": 40},
            )
            if found.fun < least:
                best, least = found.x[0] * shape + (1 - found.x[0]) * own, found.fun
    return np.asarray(best)


def measured_data(found: Regressors, columns: Columns, dense: bool, smooth_trends: bool) -> Measured:
    vectors, around = columns.lattice_vectors_px, columns.neighbours
    a_cells, b_cells = (columns.cells[columns.rows[site]] for site in (A, B))
    template, steps = correlation.lay_out(b_cells, vectors, dense=False), correlation.lag_steps(b_cells, vectors, False)
    errors = lattice_covariances(found.height_errors / found.height_sds, b_cells, steps)
    errors /= errors.max()
    trend: Floats = np.zeros(columns.n_b)
    true = _independent(steps)
    if smooth_trends:
        points = columns.positions[columns.rows[B]]
        trend = fit_surface(points, found.heights)(points)
        standard = (found.heights - trend - found.heights.mean()) / np.median(found.height_sds)
        true = _true_correlation(template, steps, standard, errors, shortest_edge(vectors))

    drawn = slice(max(4, _MOST_POOLED // columns.n_a))
    moves = found.displacement_errors[drawn] - found.displacement_errors[drawn].mean(axis=1, keepdims=True)
    neighbours = found.height_errors[drawn][:, around]
    leak = np.linalg.lstsq(neighbours.reshape(-1, around.shape[1]), moves.reshape(-1, 2), rcond=None)[0]
    others = np.vstack(np.moveaxis(moves - neighbours @ leak, -1, 0))
    other_errors = lattice_covariances(others, a_cells, correlation.lag_steps(a_cells, vectors, dense))
    return Measured(
        heights=found.heights.copy(),
        error_precision=_as_rows(_whitener(template, errors) @ sparse.diags_array(1 / found.height_sds)),
        trend=trend,
        prior_precision=_as_rows(_whitener(template, true)),
        displacements=np.array(found.displacements, order="C"),
        effects=np.concatenate([found.weights, np.broadcast_to(leak, found.weights.shape)], axis=-1),
        other_errors=other_errors,
        other_variance=float(other_errors.max()),
    )
