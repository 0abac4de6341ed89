"""The A columns' displacements (equations 4 to 6) and the factor of their spatial correlation.

Values of the A columns are held as (n_A, 4) arrays of lanes; residuals fill the first two, x and y.
"""

import numpy as np

from stemcore.paper.kernels import lapack
from stemcore.paper.kernels.blocks import copy, total
from stemcore.paper.kernels.proposal import log_normal
from stemcore.paper.kernels.records import (
    ALPHA0,
    ALPHA1,
    AMPLITUDE,
    Factor,
    Links,
    Priors,
    Process,
    X,
    Y,
)
from stemcore.runtime.arrays import Floats, Ints
from stemcore.runtime.jit import inner_kernel, kernel
from stemcore.runtime.lanes import WIDTH, Lanes, lanes, load, store, unpack

# A design is two such arrays: ones, and the values. Those are the weighted centre's offset, then the displacement.
ONES, VALUES = range(2)
OFFSET = 0  # the first of two lanes, x and y
DISPLACEMENT = 2


@kernel
def make_design(a_columns: Floats, b_columns: Floats, b_of_a: Ints) -> Floats:
    """Return the (2, n_A, 4) design of the regression. Each B column is weighted by its amplitude."""
    design = np.empty((2, len(a_columns), WIDTH))
    share = 1 / b_of_a.shape[1]
    for i in range(len(a_columns)):
        x = y = x_moment = y_moment = weight = 0.0
        for k in range(b_of_a.shape[1]):
            j = np.uint64(b_of_a[i, k])
            x += b_columns[j, X]
            y += b_columns[j, Y]
            weight += b_columns[j, AMPLITUDE]
            x_moment += b_columns[j, X] * b_columns[j, AMPLITUDE]
            y_moment += b_columns[j, Y] * b_columns[j, AMPLITUDE]
        points = lanes(x_moment / weight, y_moment / weight, a_columns[i, X], a_columns[i, Y])
        store(design, (ONES, i), lanes(1, 1, 1, 1))
        store(design, (VALUES, i), points - share * lanes(x, y, x, y))
    return design


@kernel
def residuals(design: Floats, theta: Floats) -> Floats:
    """Return the residuals of equation 6. A whitened design gives whitened residuals."""
    out = np.empty(design.shape[1:])
    intercepts = lanes(theta[ALPHA0], theta[ALPHA0 + 1], 0, 0)
    for i in range(len(out)):
        offset_x, offset_y, x, y = unpack(load(design, (VALUES, i)))
        expected = intercepts * load(design, (ONES, i)) + theta[ALPHA1] * lanes(offset_x, offset_y, 0, 0)
        store(out, (i,), lanes(x, y, 0, 0) - expected)
    return out


@inner_kernel
def roughness(values: Floats, links: Links) -> tuple[float, float, float]:
    """Return the log power after one, two and three high-pass filters, which tells the nugget. Overwrites `values`."""
    means = np.empty((len(links.a_of_b), WIDTH))
    powers = np.empty(3)
    zero = lanes(0, 0, 0, 0)
    degree = links.b_of_a.shape[1]
    for order in range(len(powers)):
        for j in range(len(means)):
            around = zero
            count = 0.0
            for k in range(WIDTH):
                if links.a_of_b[j, k] >= 0:
                    around += load(values, (links.a_of_b[j, k],))
                    count += 1
            store(means, (j,), around / count)
        squares = zero
        for i in range(len(values)):
            filtered = load(values, (i,))
            for k in range(degree):
                filtered -= load(means, (links.b_of_a[i, k],)) * (1 / degree)
            store(values, (i,), filtered)
            squares += filtered * filtered
        powers[order] = np.log(total(squares))
    return powers[0], powers[1], powers[2]


@inner_kernel
def nugget_coordinate(r: float, rho: float, spacing: float) -> float:
    """Return log(1 + nugget / spatial semivariance between neighbours), which the data fix almost whatever rho is."""
    return np.log1p((1 / r - 1) / -np.expm1(-spacing / rho))


@inner_kernel
def share_at(coordinate: float, rho: float, spacing: float) -> float:
    """Return r at this `nugget_coordinate`, or NaN where there is none."""
    r = 1 / (1 - np.expm1(coordinate) * np.expm1(-spacing / rho))
    return r if 0 < r < 1 else np.nan


@inner_kernel
def neighbours_differ(r: float, rho: float, spacing: float) -> float:
    """Return the root of the semivariance between neighbours, over sigma_A."""
    return np.sqrt(1 - r * np.exp(-spacing / rho))


@inner_kernel
def correlation_log_prior(r: float, rho: float, spacing: float, priors: Priors) -> float:
    """Return the log prior of r and rho, uniform and log-normal, in terms of the `nugget_coordinate` and log rho."""
    return np.log(r * (1 - r * np.exp(-spacing / rho))) + log_normal(np.log(rho), priors.rho)


@inner_kernel
def innovation_sd(process: Process, root: Floats, i: int) -> float:
    """Return the sd of column i given those before it, over sigma_A."""
    return root[i, i] if process.factor.dense else 1 / root[process.pattern_of[i], -1]


@inner_kernel
def column_term(factor: Factor, i: int, k: int, vectors: Floats) -> Lanes:
    """Return term k of the product of `vectors` and column i of U. The terms before `first_term` are zero."""
    column = np.uint64(i)
    place = np.uint64(k)
    child = place if factor.dense else factor.children[column, place]
    return factor.weights[column, place] * load(vectors, (child,))


@inner_kernel
def first_term(factor: Factor, i: int) -> int:
    return i if factor.dense else 0


@inner_kernel
def column_add(factor: Factor, i: int, amounts: Lanes, vectors: Floats) -> None:
    """Add multiples of column i of U."""
    column = np.uint64(i)
    for place in range(np.uint64(first_term(factor, i)), np.uint64(factor.weights.shape[1])):
        child = place if factor.dense else factor.children[column, place]
        store(vectors, (child,), load(vectors, (child,)) + factor.weights[column, place] * amounts)


@inner_kernel
def add_to_later(root: Floats, i: int, innovation: Lanes, vectors: Floats) -> None:
    """Add what column i's innovation predicts of each later column, under a dense root."""
    column = np.uint64(i)
    for k in range(column + np.uint64(1), np.uint64(len(vectors))):
        store(vectors, (k,), load(vectors, (k,)) + root[column, k] * innovation)


@inner_kernel
def whiten(process: Process, root: Floats, vectors: Floats, out: Floats) -> None:
    """Set out = U @ vectors, for the U of `root`, which is the process's own or its trial."""
    count = np.uint64(len(vectors))
    if process.factor.dense:
        copy(vectors, out)
        for i in range(count):
            solved = load(out, (i,)) / root[i, i]
            add_to_later(root, i, -1.0 * solved, out)
            store(out, (i,), solved)
        return
    for i in range(count):
        pattern = process.pattern_of[i]
        row = lanes(0, 0, 0, 0)
        for p in range(np.uint64(root.shape[1])):
            row += root[pattern, p] * load(vectors, (process.parents[i, p],))
        store(out, (i,), row)


@kernel
def whitened_design(process: Process, root: Floats, design: Floats) -> Floats:
    out = np.empty(design.shape)
    for part in range(len(design)):
        whiten(process, root, design[part], out[part])
    return out


@kernel
def factorise(process: Process, r: float, rho: float) -> float:
    """Factor the correlation at (r, rho) into `trial`. Returns its log determinant, or NaN."""
    correlation = np.empty(len(process.distances))
    for lag in range(len(correlation)):
        correlation[lag] = r * np.exp(-process.distances[lag] / rho) if process.distances[lag] > 0 else 1.0
    return factor_correlation(process, correlation)


@kernel
def factor_correlation(process: Process, correlation: Floats) -> float:
    """Factor a correlation, given at each of the process's lags, into `trial`. Returns its log determinant, or NaN."""
    if not process.factor.dense:
        return _factorise_stencils(process, correlation)
    trial = process.trial
    lags = process.lags
    for i in range(np.uint64(len(trial))):
        for k in range(i, np.uint64(len(trial))):
            trial[i, k] = correlation[lags[i, k]]
    return lapack.cholesky(trial)


@inner_kernel
def adopt_trial(process: Process, log_det: float) -> None:
    process.log_det[0] = log_det
    copy(process.trial, process.root)


@inner_kernel
def _regress_on_the_rest(matrix: Floats, count: int, weights: Floats) -> Lanes:
    """Fill the weights that give the last of `count` variables' residual on the others. Returns its variance."""
    for k in range(count - 1):
        share = 1.0 / load(matrix, (k, k))
        for p in range(k + 1, count):
            multiple = load(matrix, (p, k)) * share
            store(matrix, (k, p), multiple)
            for q in range(k + 1, p + 1):
                store(matrix, (p, q), load(matrix, (p, q)) - multiple * load(matrix, (q, k)))
    for p in range(count - 1, -1, -1):
        weight = lanes(1, 1, 1, 1) if p == count - 1 else lanes(0, 0, 0, 0)
        for q in range(count - 1, p, -1):
            weight -= load(matrix, (p, q)) * load(weights, (q,))
        store(weights, (p,), weight)
    return load(matrix, (count - 1, count - 1))


@inner_kernel
def _factorise_stencils(process: Process, correlation: Floats) -> float:
    """Factor by Vecchia's approximation: a row of U is one column's standardised residual on those of its stencil.

    Four patterns are solved at once. A place that some of them lack is, in those, a variable that relates to nothing.
    """
    size = len(process.lags)
    trial = process.trial
    lags = process.lags
    patterns = process.patterns
    local = np.empty((size, size, WIDTH))
    weights = np.empty((size, WIDTH))
    places = np.empty(size, np.uint32)
    log_dets = np.empty(len(trial))
    for group in range(len(patterns)):
        count = 0
        for p in range(size):
            if max(unpack(load(patterns, (group, p)))) > 0:
                places[count] = p
                count += 1
        for p in range(np.uint64(count)):
            present = load(patterns, (group, places[p]))
            for q in range(p):
                both = present * load(patterns, (group, places[q]))
                store(local, (p, q), correlation[lags[places[p], places[q]]] * both)
            store(local, (p, p), lanes(1, 1, 1, 1))
        for lane, variance in enumerate(unpack(_regress_on_the_rest(local, count, weights))):
            log_dets[WIDTH * group + lane] = np.log(variance)
            scale = 1 / np.sqrt(variance)
            for p in range(count):
                trial[WIDTH * group + lane, places[p]] = scale * weights[p, lane]
    log_det = 0.0
    for i in range(len(process.pattern_of)):
        log_det += log_dets[process.pattern_of[i]]
    return log_det


@kernel
def refresh_factor(process: Process, pairs: Ints, pair_precision: Floats) -> None:
    """From the process's `root`, lay U out by columns, as single-column moves need it."""
    factor = process.factor
    if factor.dense:
        copy(process.root, factor.weights)
        lapack.invert_factor(factor.weights)
    else:
        last = np.uint64(factor.weights.shape[1] - 1)
        for i in range(np.uint64(len(factor.weights))):
            for p in range(np.uint64(factor.weights.shape[1])):
                child = factor.children[i, p]
                factor.weights[i, p] = process.root[process.pattern_of[child], p] if child != i or p == last else 0.0
    _fill_pair_precision(factor, pairs, pair_precision)


@inner_kernel
def _fill_pair_precision(factor: Factor, pairs: Ints, out: Floats) -> None:
    """Fill the few entries of UᵀU that single-column moves need. Pairs (i, k) have i <= k, in runs of one i."""
    weights = factor.weights
    children = factor.children
    spread = np.zeros(len(weights))
    held = np.uint32(0)
    for pair in range(np.uint64(len(pairs))):
        i = pairs[pair, 0]
        k = pairs[pair, 1]
        product = 0.0
        if factor.dense or i == k:
            for p in range(np.uint64(k if factor.dense else 0), np.uint64(weights.shape[1])):
                product += weights[i, p] * weights[k, p]
        else:
            if i != held or pair == len(weights):
                for p in range(np.uint64(weights.shape[1])):
                    spread[children[held, p]] = 0.0
                # A missing child points back at the column, with weight zero; its own weight comes last.
                for p in range(np.uint64(weights.shape[1])):
                    spread[children[i, p]] = weights[i, p]
                held = i
            for p in range(np.uint64(weights.shape[1])):
                product += weights[k, p] * spread[children[k, p]]
        out[pair] = product
