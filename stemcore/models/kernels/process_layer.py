"""The A columns' displacements (equations 4 to 6) and the factor of their spatial correlation."""

import numpy as np

from stemcore.arrays import Floats, Ints
from stemcore.jit import inner_kernel, kernel, leaf_kernel
from stemcore.models.kernels import lapack
from stemcore.models.kernels.records import ALPHA0, ALPHA1, Factor, Process

# A design has three pairs of rows, each x then y: ones, the weighted centre's offset, and the displacement.
ONES, OFFSET, DISPLACEMENT = 0, 2, 4


@kernel
def make_design(a_columns: Floats, b_columns: Floats, b_of_a: Ints) -> Floats:
    """(6, n_A). The third value of each B column is its weight."""
    design = np.empty((6, len(a_columns)))
    for i in range(len(a_columns)):
        for axis in range(2):
            plain = moment = weight = 0.0
            for k in range(b_of_a.shape[1]):
                j = np.uint64(b_of_a[i, k])
                plain += b_columns[j, axis]
                moment += b_columns[j, axis] * b_columns[j, 2]
                weight += b_columns[j, 2]
            centre = plain / b_of_a.shape[1]
            design[ONES + axis, i] = 1.0
            design[OFFSET + axis, i] = moment / weight - centre
            design[DISPLACEMENT + axis, i] = a_columns[i, axis] - centre
    return design


@leaf_kernel
def column_dot(factor: Factor, i: int, vectors: Floats, row: int) -> tuple[float, float]:
    """Column i of U times the two vectors from `row` on."""
    weights, column, x_row, y_row = factor.weights, np.uint64(i), np.uint64(row), np.uint64(row + 1)
    x = y = 0.0
    if factor.dense:
        for k in range(column, np.uint64(weights.shape[1])):
            x += weights[column, k] * vectors[x_row, k]
            y += weights[column, k] * vectors[y_row, k]
    else:
        for k in range(np.uint64(weights.shape[1])):
            x += weights[column, k] * vectors[x_row, factor.children[column, k]]
            y += weights[column, k] * vectors[y_row, factor.children[column, k]]
    return x, y


@leaf_kernel
def column_add(factor: Factor, i: int, amounts: tuple[float, float], vectors: Floats, row: int) -> None:
    """Add multiples of column i of U to the two vectors from `row` on."""
    weights, column, x_row, y_row = factor.weights, np.uint64(i), np.uint64(row), np.uint64(row + 1)
    if factor.dense:
        for k in range(column, np.uint64(weights.shape[1])):
            vectors[x_row, k] += amounts[0] * weights[column, k]
        for k in range(column, np.uint64(weights.shape[1])):
            vectors[y_row, k] += amounts[1] * weights[column, k]
    else:
        for k in range(np.uint64(weights.shape[1])):
            weight, child = weights[column, k], factor.children[column, k]
            vectors[x_row, child] += amounts[0] * weight
            vectors[y_row, child] += amounts[1] * weight


@kernel
def whiten(factor: Factor, vectors: Floats, out: Floats) -> None:
    for row in range(len(out)):
        for i in range(out.shape[1]):
            out[row, i] = 0.0
    for row in range(0, len(vectors), 2):
        for i in range(vectors.shape[1]):
            column_add(factor, i, (vectors[row, i], vectors[row + 1, i]), out, row)


@kernel
def residuals(design: Floats, theta: Floats) -> Floats:
    """(2, n_A) of equation 6. A whitened design gives whitened residuals."""
    out = np.empty((2, design.shape[1]))
    for axis in range(2):
        for i in range(design.shape[1]):
            expected = theta[ALPHA0 + axis] * design[ONES + axis, i] + theta[ALPHA1] * design[OFFSET + axis, i]
            out[axis, i] = design[DISPLACEMENT + axis, i] - expected
    return out


@kernel
def factorise(process: Process, r: float, rho: float) -> float:
    """Factor the correlation at (r, rho) into `trial`. Returns its log determinant, or NaN."""
    correlation = np.empty(len(process.distances))
    for lag in range(len(correlation)):
        correlation[lag] = r * np.exp(-process.distances[lag] / rho) if process.distances[lag] > 0 else 1.0
    if not process.factor.dense:
        return _factorise_stencils(process, correlation)
    trial, lags = process.trial, process.lags
    for i in range(np.uint64(len(trial))):
        for k in range(i, np.uint64(len(trial))):
            trial[i, k] = correlation[lags[i, k]]
    return lapack.cholesky(trial)


@inner_kernel
def _factorise_stencils(process: Process, correlation: Floats) -> float:
    """Vecchia's approximation: a row of U is the last row of the inverse Cholesky factor of one stencil.

    The stencils are too small for LAPACK to repay its overhead.
    """
    size, trial, lags = len(process.lags), process.trial, process.lags
    local, places, solved = np.empty((size, size)), np.empty(size, np.uint32), np.empty(size)
    log_dets = np.empty(len(trial))
    for pattern in range(len(trial)):
        count = 0
        for p in range(size):
            trial[pattern, p], places[count] = 0.0, p
            count += process.patterns[pattern, p]
        for p in range(np.uint64(count)):
            remainder = 1.0
            for q in range(p):
                value = correlation[lags[places[p], places[q]]]
                for k in range(q):
                    value -= local[p, k] * local[q, k]
                local[p, q] = value * local[q, q]
                remainder -= local[p, q] ** 2
            local[p, p] = 1 / np.sqrt(remainder)  # the diagonal is held as its reciprocal
        for p in range(count - 1, -1, -1):
            value = 1.0 if p == count - 1 else 0.0
            for q in range(p + 1, count):
                value -= local[q, p] * solved[q]
            trial[pattern, places[p]] = solved[p] = value * local[p, p]
        log_dets[pattern] = -2 * np.log(solved[count - 1])
    log_det = 0.0
    for i in range(len(process.pattern_of)):
        log_det += log_dets[process.pattern_of[i]]
    return log_det


@kernel
def whiten_by_trial(process: Process, vectors: Floats) -> Floats:
    """Whiten with the last factorisation, without the cost of adopting it."""
    trial, whitened = process.trial, vectors.copy()
    cholesky = Factor(process.factor.dense, trial, process.factor.children)
    for row in range(0, len(vectors), 2):
        for i in range(vectors.shape[1]):
            if process.factor.dense:
                x, y = whitened[row, i] / trial[i, i], whitened[row + 1, i] / trial[i, i]
                column_add(cholesky, i, (-x, -y), whitened, row)
            else:
                x = y = 0.0
                for p in range(np.uint64(trial.shape[1])):
                    weight, parent = trial[process.pattern_of[np.uint64(i)], p], process.parents[np.uint64(i), p]
                    x += weight * vectors[np.uint64(row), parent]
                    y += weight * vectors[np.uint64(row + 1), parent]
            whitened[row, i], whitened[row + 1, i] = x, y
    return whitened


@kernel
def adopt_trial(process: Process) -> None:
    """Make the last factorisation the current factor."""
    factor = process.factor
    if factor.dense:
        lapack.copy(process.trial.ravel(), factor.weights.ravel())
        lapack.invert_factor(factor.weights)
        return
    last = factor.weights.shape[1] - 1
    for i in range(len(factor.weights)):
        for p in range(last + 1):
            child = factor.children[i, p]
            factor.weights[i, p] = process.trial[process.pattern_of[child], p] if child != i or p == last else 0.0


@kernel
def fill_pair_precision(factor: Factor, pairs: Ints, out: Floats) -> None:
    """The few entries of UᵀU that single-column moves need. Pairs (i, k) have i <= k, and come in runs of one i."""
    weights, children = factor.weights, factor.children
    spread, held = np.zeros(len(weights)), np.uint32(0)
    for pair in range(np.uint64(len(pairs))):
        i, k = pairs[pair, 0], pairs[pair, 1]
        total = 0.0
        if factor.dense or i == k:
            for p in range(np.uint64(k if factor.dense else 0), np.uint64(weights.shape[1])):
                total += weights[i, p] * weights[k, p]
        else:
            if i != held or pair == len(weights):
                for p in range(np.uint64(weights.shape[1])):
                    spread[children[held, p]] = 0.0
                # A missing child points back at the column, with weight zero; its own weight comes last.
                for p in range(np.uint64(weights.shape[1])):
                    spread[children[i, p]] = weights[i, p]
                held = i
            for p in range(np.uint64(weights.shape[1])):
                total += weights[k, p] * spread[children[k, p]]
        out[pair] = total
