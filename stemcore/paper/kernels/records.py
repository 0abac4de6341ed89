"""The records that the kernels share. Their arrays are changed in place."""

from typing import Any, NamedTuple

import numpy as np

from stemcore.runtime.arrays import Floats, Ints

Record = Any  # one element of a structured array; kernels read its fields as attributes

# Places in `theta`, the vector of global parameters. Those from PSI on are pairs, A then B; ALPHA0 is x then y.
# Where the priors tie a pair together, both places hold the same value.
ALPHA0 = 0
ALPHA1, SIGMA_A, R, RHO, SIGMA_B, BETA0 = range(2, 8)
PSI, SIGMA, R_PIX, RHO_PIX, MU_BETA, SIGMA_BETA = range(8, 20, 2)
SLOPE_LOG_ODDS = 20  # not a parameter: the conditional log odds that alpha1 is not zero
THETA_SIZE = 21

# Blocks of parameters that have a tuned proposal. Where A and B windows share their noise, A_NOISE moves both.
PROCESS, A_NOISE, B_NOISE, SHAPE, A_SPREAD, B_SPREAD, SLOPE, B_SCATTER, A_SCATTER = range(9)
NOISE_BLOCKS = (A_NOISE, B_NOISE)
LARGEST_BLOCK = 5
PREDICTORS = 2

# Places in a site's `totals`, which are sums over its windows: YᵀQY, YᵀQ1, 1ᵀQ1, log det Q⁻¹ and the number of pixels.
PIXELS_PIXELS, PIXELS_ONES, ONES_ONES, LOG_DET, PIXEL_COUNT = range(5)

# Places in a row of a site's `columns`, of its `overlaps`, and of its `anchors`.
X, Y, AMPLITUDE = range(3)
WITH_PIXELS, WITH_ONES, WITH_ITSELF = range(3)
POINT, GRADIENT, CURVATURE = range(3)


class Priors(NamedTuple):
    """The model's priors.

    Normal ones are (mean, sd), log-normal ones the same for the logarithm, and inverse gamma ones (shape, rate).
    """

    shared_intercept: bool
    shared_noise: bool
    alpha0_sd: float
    alpha1_sd: float
    alpha1_inclusion: float  # prior probability that alpha1 is not exactly zero
    beta0: tuple[float, float]
    psi: tuple[float, float]
    rho: tuple[float, float]
    rho_pix: tuple[float, float]
    position_variance: tuple[float, float]  # sigma_A² and sigma_B²
    pixel_variance: tuple[float, float]
    mu_beta: tuple[tuple[float, float], tuple[float, float]]
    beta_variance: tuple[tuple[float, float], tuple[float, float]]


class Site(NamedTuple):
    """The n windows of one site type, folded into four blocks of K values (see `data_layer`)."""

    pitch: float  # image pixels from one window pixel to the next
    centres: Floats  # (n, 2)
    pixels: Floats  # (n, K, 4)
    trend: Floats  # (n,) added to mu_beta in each amplitude's prior mean
    precision: Floats  # (K, K, 4) Q, the inverse of the pixel correlation
    weighted: Floats  # (n, K, 4) QY
    totals: Floats  # (5,)
    columns: Floats  # (n, 3) x, y, amplitude
    overlaps: Floats  # (n, 3) XᵀQY, XᵀQ1, XᵀQX for the column's kernel X
    anchors: Floats  # (n, 3, 3) a fixed point, and the window's log-likelihood gradient and curvature there


class Links(NamedTuple):
    """Which columns are neighbours."""

    b_of_a: Ints  # (n_A, k) each A column's neighbours, at most 4
    a_of_b: Ints  # (n_B, 4) the reverse, padded at the end with -1
    b_grid: Floats  # (n_B, 2) ideal positions
    pairs: Ints  # (n, 2) A columns that share a B neighbour; the first n_A pair each with itself
    pairs_of_b: Ints  # (n_B, 4, 4) rows of `pairs`


class Factor(NamedTuple):
    """The matrix U, where UᵀU is the inverse of the process correlation. Row i of `weights` is column i of U."""

    dense: bool
    weights: Floats  # dense: (n_A, n_A), used from the diagonal on; sparse: (n_A, m)
    children: Ints  # sparse: (n_A, m) the row of U that each weight is in


class Process(NamedTuple):
    """The process layer's correlation. The sparse form conditions each column on a stencil of m - 1 earlier ones."""

    factor: Factor
    spacing: float  # between nearest A columns
    log_det: Floats  # (1,) of the current correlation
    distances: Floats  # the distinct distances
    lags: Ints  # places in `distances`; dense: (n_A, n_A); sparse: (m, m) within the stencil
    parents: Ints  # sparse: (n_A, m) the stencil's columns, itself last; itself also where one is missing
    patterns: Floats  # sparse: (p / 4, m, 4) the distinct sets of stencil places that are present, as 0 or 1
    pattern_of: Ints  # sparse: (n_A,)
    root: Floats  # of the current correlation; dense: (n_A, n_A) Cholesky factor; sparse: (p, m) rows of U
    trial: Floats  # the same for the last proposal


class Chain(NamedTuple):
    """The whole state of one Markov chain of the hierarchical model."""

    theta: Floats
    sites: tuple[Site, Site]
    links: Links
    process: Process
    whitened: Floats  # (n_A, 4) U times the process residuals in x and y
    pair_precision: Floats  # UᵀU at `links.pairs`
    priors: Priors
    proposals: Any  # PROPOSAL for each block
    column_step: Any  # one COLUMN_STEP


_TRACKED = 1 + PREDICTORS + LARGEST_BLOCK
PROPOSAL = np.dtype(
    [
        ("dimension", np.int64),
        ("origin", np.float64, LARGEST_BLOCK),
        ("gain", np.float64, (1 + PREDICTORS, LARGEST_BLOCK)),  # the centre is origin + (1, predictors) @ gain
        ("scale", np.float64, (LARGEST_BLOCK, LARGEST_BLOCK)),  # lower triangular
        ("angle", np.float64),  # near 0 is a random walk, a right angle draws afresh, and more overshoots
        ("widest_angle", np.float64),
        ("tuning_rate", np.float64),  # 0 after warm-up
        ("moments", np.float64, (_TRACKED, _TRACKED)),  # products of (1, predictors, point - origin) in warm-up
        ("tried", np.int64),  # since warm-up
        ("accepted", np.int64),
        # The last step taken:
        ("predictors", np.float64, PREDICTORS),
        ("centre", np.float64, LARGEST_BLOCK),
        ("current", np.float64, LARGEST_BLOCK),
        ("candidate", np.float64, LARGEST_BLOCK),
        ("log_ratio", np.float64),
    ]
)

COLUMN_STEP = np.dtype(
    [
        ("precision", np.float64, (3, 3)),  # of the Gaussian that stands in for the column's conditional
        ("gradient", np.float64, 3),  # of its log density at the anchor
        ("walk", np.int64),  # 1 if the step was centred on the current value instead
        ("candidate", np.float64, 3),
        ("log_ratio", np.float64),
        ("tried", np.int64, 2),  # since warm-up, for A and for B
        ("accepted", np.int64, 2),
    ]
)
