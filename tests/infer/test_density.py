"""The model of any question, against a plain dense posterior that shares no code with it."""

from typing import NamedTuple

import numpy as np
import pytest
from scipy import linalg, stats
from scipy.spatial.distance import cdist
from scipy.special import softmax

from stemcore.data.columns import find_cells
from stemcore.infer.chains import Chains
from stemcore.infer.covariances import FieldShape, pooled_errors
from stemcore.infer.density import FLOOR, Density, Parameters
from stemcore.infer.layout import Layout, lay_out
from stemcore.infer.posterior import summarise
from stemcore.infer.sandwich import sandwich_factors
from stemcore.infer.slope_prior import under_prior
from stemcore.infer.variables import Variable
from tests.seeds import seeded

pytestmark = pytest.mark.statistical

VECTORS = np.array([[1.0, 0.0], [0.2, 1.1]])
ALONE = np.pad([[1.0]], 4)
AVERAGED = np.pad(np.outer([0.5, 1, 0.5], [0.5, 1, 0.5]), 3)
SHARED = np.array([[0.2, 0.08, 0.03], [0.08, 0.25, -0.05], [0.03, -0.05, 0.15]])


class Estimate(NamedTuple):
    mean: float
    sd: float
    error: float  # of the mean


class Toy:
    """Errors are shared between the variables and between cells. `noisy` says which covariates have any."""

    def __init__(self, shape, noisy, is_brightness=False, seed=0):
        self.is_brightness = is_brightness
        rng = np.random.default_rng(seeded(seed))
        self.cells = np.indices(shape[::-1]).reshape(2, -1).T[:, ::-1]
        self.modelled = [0, *(k + 1 for k in np.flatnonzero(noisy))]
        count = len(self.cells)
        self.correlations = (ALONE, AVERAGED, ALONE)
        self.errors = self.error_covariance(self.cells)
        lattice = rng.standard_normal((shape[1] + 1, shape[0] + 1))
        held = rng.standard_normal(count)
        covariate = (lattice[1:, 1:] + lattice[1:, :-1] + lattice[:-1, 1:] + lattice[:-1, :-1]).ravel() / 2 + 0.4 * held
        true = [0.7 * covariate - 0.3 * held + 0.4 * rng.standard_normal(count), covariate, held]
        self.values = np.column_stack(true[: 1 + len(noisy)])
        self.values[:, self.modelled] += rng.multivariate_normal(np.zeros(len(self.errors)), self.errors).reshape(
            count, -1
        )

    def error_covariance(self, cells):
        return np.kron(np.exp(-cdist(cells, cells) / 0.6), SHARED[np.ix_(self.modelled, self.modelled)])

    def variables(self):
        return [
            Variable(
                values,
                np.full((1, 1), float(place in self.modelled)),
                self.correlations[place],
                False,
                self.is_brightness,
            )
            for place, values in enumerate(self.values.T)
        ]

    def density(self, layout, *others):
        """Each of the `others` is a further part, with a slope of its own."""
        errors = [self.error_covariance(layout.steps[steps]) for steps, _ in layout.patterns]
        return Density([toy.variables() for toy in (self, *others)], layout, errors, slopes_differ=bool(others))

    def whole_layout(self):
        """Every cell is conditioned on all before it, so nothing is approximated."""
        steps = np.unique([b - a for k, a in enumerate(self.cells) for b in self.cells[:k]], axis=0)
        steps = np.vstack([steps, [0, 0]])
        rows = find_cells(self.cells, self.cells[:, None] + steps)
        return Layout(steps, VECTORS, [(np.flatnonzero(own >= 0), own[None, own >= 0]) for own in rows], rows[:0])

    def dense(self, point, further_pull=0.0, prior_share=1.0):
        """The log posterior, or one part's share of it; and the mean and variance of the slope, given the point."""
        count = len(self.modelled)
        n = len(self.cells)
        further = 0
        if self.is_brightness:
            further = point[-1]
            point = point[:-1]
        sizes, rises, logs, scores, pulls = np.split(point, count * np.arange(1, 5))
        ranges = np.exp(logs)
        powers = 1 + 0.99 * stats.norm.cdf(scores)
        near, far = (1 - np.exp(-((apart / ranges) ** powers)) for apart in (1, 3))
        if min(sizes) <= 0 or min(rises) <= 0 or any(rises**2 >= far / near - 1) or min(ranges) <= 0.7:
            return -np.inf, 0, 0
        if self.is_brightness and ranges[1] <= 2.5:
            return -np.inf, 0, 0
        shares = rises**2 / (far / near - 1)
        prior = (
            -(np.sum(sizes**2) + np.sum(pulls**2)) / 18 - np.sum((logs - np.log(4)) ** 2) / 2 - np.sum(scores**2) / 2
        )
        slopes = np.zeros((count, count))
        slopes[np.triu_indices(count, 1)] = pulls / sizes[np.triu_indices(count, 1)[1]]
        if further_pull:
            slopes[0, 1] += further_pull / sizes[1]
        loadings = np.linalg.inv(np.eye(count) - slopes)
        covariance = self.errors + FLOOR * np.eye(n * count)
        for k, place in enumerate(self.modelled):
            own = 0
            smooth = 0
            for step in np.argwhere(self.correlations[place]):
                apart = cdist(self.cells @ VECTORS, (self.cells + step - 4) @ VECTORS)
                weight = self.correlations[place][tuple(step)] * sizes[k] ** 2
                own = own + np.where(apart < 1e-9, weight * (1 - shares[k]), 0)
                smooth = smooth + weight * shares[k] / near[k] * np.exp(-((apart / ranges[k]) ** powers[k]))
            broad = loadings[:, k].copy()
            if k == 1:
                broad[0] += further
            covariance = covariance + np.kron(own, np.outer(loadings[:, k], loadings[:, k]))
            covariance = covariance + np.kron(smooth, np.outer(broad, broad))
        exact = np.delete(self.values, self.modelled, axis=1)
        design = np.kron(np.column_stack([np.ones(n), exact]), np.eye(count))
        root = linalg.cholesky(covariance, True)
        design, data = (
            linalg.solve_triangular(root, part, lower=True) for part in (design, self.values[:, self.modelled].ravel())
        )
        spread = np.linalg.inv(design.T @ design)
        fitted = spread @ design.T @ data
        likelihood = (
            -np.log(np.diag(root)).sum() + (np.linalg.slogdet(spread)[1] - np.sum((data - design @ fitted) ** 2)) / 2
        )
        log = prior_share * (prior - further**2 / 8 + np.log(shares / rises).sum()) + likelihood
        if 1 in self.modelled:
            return log, slopes[0, 1], 0
        contrast = np.concatenate([np.zeros(count), (np.eye(count) - slopes)[0], np.zeros(len(fitted) - 2 * count)])
        return log, contrast @ fitted, contrast @ spread @ contrast

    def slopes_by_importance(self, guide, count, sparse):
        """Weigh the slope by the dense posterior, then by the `sparse` one. `guide` only says where to look."""
        proposal = stats.multivariate_t(guide.mean(axis=0), 1.2 * np.cov(guide.T), 6, seed=seeded(1))
        points = proposal.rvs(count)
        dense_logs, means, variances = np.transpose([self.dense(point) for point in points])
        estimates = []
        for logs in (dense_logs, sparse.log(points)):
            weights = softmax(logs - proposal.logpdf(points))
            mean = weights @ means
            sd = np.sqrt(weights @ ((means - mean) ** 2 + variances))
            estimates.append(Estimate(mean, sd, error=np.linalg.norm(weights * (means - mean))))
        return estimates


KINDS = [(True,), (False,), (True, True), (True, False), (False, True)]


@pytest.mark.parametrize(
    ("noisy", "is_brightness"), [*((noisy, False) for noisy in KINDS), ((True,), True), ((True, True), True)]
)
def test_the_density_is_the_dense_one(noisy, is_brightness):
    toy = Toy((4, 3), noisy, is_brightness)
    rng = np.random.default_rng(seeded(1))
    density = toy.density(toy.whole_layout())
    points = density.start() + 0.3 * rng.standard_normal((40, density.size))
    points[0, 0] = -0.1  # a negative size, so that at least one point is outside the bounds
    ours = density.log(points)
    theirs = np.array([toy.dense(point)[0] for point in points])
    inside = np.isfinite(theirs)
    assert np.array_equal(np.isfinite(ours), inside) and 10 < inside.sum() < 40
    assert np.ptp(ours[inside] - theirs[inside]) < 1e-7 < np.ptp(theirs[inside])
    point = points[inside][0]
    _, mean, variance = toy.dense(point)
    slopes = density.draw_coefficients(np.tile(point, (1000, 1)), rng).slopes[:, 0]
    assert slopes.mean() == pytest.approx(mean, abs=4 * np.sqrt(variance / 1000) + 1e-9)
    assert slopes.var() == pytest.approx(variance, rel=4 * np.sqrt(2 / 1000), abs=1e-12)


@pytest.mark.parametrize("noisy", [(True,), (True, True)])
def test_the_density_of_two_slopes_is_the_dense_one(noisy):
    x, y = (Toy((4, 3), noisy, seed=seed) for seed in (0, 1))
    rng = np.random.default_rng(seeded(1))
    density = x.density(x.whole_layout(), y)
    points = density.start() + 0.3 * rng.standard_normal((40, density.size))
    along_x, along_y = (
        np.array([toy.dense(point[:-1], share * point[-1], prior_share=0.5) for point in points])
        for toy, share in ((x, 0.5), (y, -0.5))
    )
    theirs = along_x[:, 0] + along_y[:, 0] - points[:, -1] ** 2 / 18
    inside = np.isfinite(theirs)
    assert inside.sum() > 10 and np.ptp(density.log(points[inside]) - theirs[inside]) < 1e-7 < np.ptp(theirs[inside])
    drawn = density.draw_coefficients(points[inside], rng)
    assert drawn.slopes[:, 0] == pytest.approx((along_x[inside, 1] + along_y[inside, 1]) / 2)
    assert drawn.difference == pytest.approx(along_x[inside, 1] - along_y[inside, 1])


@pytest.mark.parametrize(("noisy", "is_brightness"), [((True,), False), ((True,), True), ((False, True), False)])
def test_the_sampled_slope_is_the_dense_posteriors(noisy, is_brightness):
    """With the sparse form that users get, on a lattice too large for it to be exact."""
    toy = Toy((8, 8), noisy, is_brightness)
    rng = np.random.default_rng(seeded(2))
    density = toy.density(lay_out(toy.cells, VECTORS))
    chains = Chains(density.log, density.start(), 4, rng)
    chains.advance(700)
    points = chains.draws.reshape(-1, density.size)
    ours = summarise(density.draw_coefficients(points, rng).slopes[:, 0].reshape(-1, 4).T)
    dense, sparse = toy.slopes_by_importance(points, 3000, density)
    assert abs(ours.mean - sparse.mean) < 4 * np.hypot(sparse.error, ours.sd / np.sqrt(ours.ess_bulk))
    assert abs(np.log(ours.sd / dense.sd)) < 4 * np.hypot(dense.error / dense.sd, 1 / np.sqrt(ours.ess_tail))
    # The sparse form is an approximation. Half an sd would lower a 95% interval's coverage to 92%.
    assert abs(ours.mean - dense.mean) < dense.sd / 2


def misses(chains):
    """Give the misses, in Monte Carlo errors, of the first two moments of the skewed density's uniform scores.

    The values' own moments rest on a tail that is visited too seldom for their Monte Carlo errors to be estimated.
    """
    chains.advance(3000)
    uniforms = stats.gamma.cdf(chains.draws[..., 0].T, 2)
    summaries = {power: summarise(uniforms**power) for power in (1, 2)}
    return [abs(own.mean - 1 / (1 + power)) / own.sd * np.sqrt(own.ess_bulk) for power, own in summaries.items()]


def skewed(points):
    return stats.gamma.logpdf(points[:, 0], 2) + stats.norm.logpdf(points[:, 1], points[:, 0] ** 2 / 4)


def test_the_chains_keep_their_target_and_a_wrong_weight_would_show(monkeypatch):
    assert max(misses(Chains(skewed, np.ones(2), 4, np.random.default_rng(seeded(0))))) < 4
    wrong = Chains(skewed, np.ones(2), 4, np.random.default_rng(seeded(0)))
    monkeypatch.setattr(type(wrong._proposal), "log", lambda self, points: np.zeros(len(points)))
    assert max(misses(wrong)) > 8


def test_pooled_errors_are_the_covariance_that_they_were_drawn_from():
    toy = Toy((14, 14), (True,))
    drawn = np.random.default_rng(seeded(0)).multivariate_normal(np.zeros(len(toy.errors)), toy.errors, 400)
    layout = lay_out(toy.cells, VECTORS)
    for (steps, rows), found in zip(layout.patterns, pooled_errors(drawn.reshape(400, -1, 2), layout), strict=True):
        # Taking off each draw's mean lowers every entry by under 0.004.
        assert np.abs(found - toy.error_covariance(layout.steps[steps])).max() < 0.004 + 5 * 0.35 / np.sqrt(
            200 * len(rows)
        )


def test_every_cell_of_a_ragged_crystal_counts_once():
    cells = np.argwhere(np.random.default_rng(seeded(0)).random((30, 30)) < 0.8)[:, ::-1]
    layout = lay_out(cells, VECTORS)
    assert sorted(np.concatenate([rows[:, -1] for _, rows in layout.patterns])) == list(range(len(cells)))
    for steps, rows in layout.patterns:
        assert (rows >= 0).all() and np.array_equal(cells[rows], cells[rows[:, -1:]] + layout.steps[steps])


def widening_and_scatter(shared):
    """Of an exact, smooth covariate's slope: the factor; and the true sd of the sparse fit over the sd that it states.

    The residual is smooth and noisy. `shared` is the sd of an error that follows the covariate all over the frame.
    """
    rng = np.random.default_rng(seeded(0))
    cells = np.indices((16, 16)).reshape(2, -1).T
    layout = lay_out(cells, VECTORS)
    alone = np.eye(len(cells))
    field = np.exp(-cdist(cells @ VECTORS, cells @ VECTORS, "sqeuclidean") / 16)
    covariate = np.cos(2 * np.pi * cells / 16).sum(axis=1)  # slow waves, which a cell's few neighbours miss
    errors = 0.5 * rng.standard_normal((4000, len(cells))) + shared * rng.standard_normal((4000, 1)) * covariate
    part = [Variable(0 * covariate, errors, ALONE), Variable(covariate, 0 * errors[:1], ALONE)]
    shape = FieldShape(*np.reshape([0, np.sqrt(1 - np.exp(-1 / 16)), 4, 2], (4, 1)))
    at = Parameters([shape], np.ones((1, 1, 1)), np.zeros(1), np.zeros(1))
    factor = sandwich_factors([part], cells, layout, Density([part], layout), at, np.zeros(1))[0]

    precision = 0
    for (_, rows), noise in zip(layout.patterns, pooled_errors(errors[..., None], layout), strict=True):
        weights = np.linalg.inv(field[np.ix_(rows[0], rows[0])] + noise)[-1]
        precision = precision + (weights @ alone[rows]).T @ (weights @ alone[rows]) / weights[-1]
    design = np.column_stack([np.ones(len(cells)), covariate])
    stated = np.linalg.inv(design.T @ precision @ design)
    sums = (stated @ design.T @ precision)[1]
    return factor, np.sqrt(
        sums @ (field + 0.25 * alone + shared**2 * np.outer(covariate, covariate)) @ sums / stated[1, 1]
    )


@pytest.mark.parametrize("shared", [0.0, 0.3])
def test_the_widening_is_what_the_sparse_form_leaves_out(shared):
    factor, scatter = widening_and_scatter(shared)
    allowed = 4 / np.sqrt(2 * 4000)
    assert factor == pytest.approx(scatter, rel=allowed) and scatter > 1 + 2 * allowed


@pytest.mark.parametrize("sign", [1, -1])
def test_errors_that_tilt_the_axes_alike_widen_their_mean_and_opposite_ones_their_difference(sign):
    rng = np.random.default_rng(seeded(0))
    cells = np.indices((20, 20)).reshape(2, -1).T
    layout = lay_out(cells, VECTORS)
    tilts = 0.2 * rng.standard_normal((400, 1))
    parts = []
    for tilt in (tilts, sign * tilts):
        covariate = rng.standard_normal(len(cells))
        response_errors, covariate_errors = 0.01 * rng.standard_normal((2, 400, len(cells)))
        response = Variable(0 * covariate, response_errors + tilt * covariate, ALONE)
        parts.append([response, Variable(covariate, covariate_errors, ALONE)])
    shape = FieldShape(*np.reshape([1.0, 0, 4, 1], (4, 1)))
    at = Parameters([shape, shape], np.eye(2)[None], np.zeros(1), np.zeros(1))
    factors = sandwich_factors(parts, cells, layout, Density(parts, layout, slopes_differ=True), at, np.zeros(1))
    # The sparse form takes the tilts for noise of each cell. They truly move each slope by their own size.
    assumed = 1 + np.mean(tilts**2)
    tilted = np.sqrt((1 + 2 * len(cells) * np.mean(tilts**2)) / assumed)
    assert factors[::sign] == pytest.approx([tilted, 1 / np.sqrt(assumed)], rel=4 / np.sqrt(4 * len(cells)))


@pytest.mark.parametrize(("estimate", "prior_sd"), [(0.05, 10.0), (0.02, 0.03)])
def test_the_slopes_prior_agrees_with_quadrature(estimate, prior_sd):
    rng = np.random.default_rng(seeded(0))
    slopes = np.linspace(-0.3, 0.3, 6001)
    draws = estimate + 0.02 * rng.permutation(stats.norm.ppf((np.arange(8000) + 0.5) / 8000)).reshape(4, -1)
    weights = stats.norm.pdf(estimate, slopes, 0.02) * stats.norm.pdf(slopes, 0, prior_sd) * (slopes[1] - slopes[0])
    factor = weights.sum() / stats.norm.pdf(estimate, 0, 0.02)
    mean = np.average(slopes, weights=weights)
    plain, selected = (under_prior(draws, prior_sd, may_be_zero, rng) for may_be_zero in (False, True))
    assert plain.draws.mean() == pytest.approx(mean, rel=1e-3)
    assert plain.draws.var() == pytest.approx(np.average((slopes - mean) ** 2, weights=weights), rel=1e-3)
    assert np.exp(selected.log_odds[0, 0]) == pytest.approx(factor, rel=1e-3)
    assert np.mean(selected.draws != 0) == pytest.approx(factor / (1 + factor), abs=4 * 0.5 / np.sqrt(8000))


def test_steps_that_are_taken_at_once_are_those_taken_in_turn():
    together, in_turn = (Chains(skewed, np.ones(2), 4, np.random.default_rng(seeded(0))) for _ in range(2))
    together.advance(200)
    for _ in range(200):
        in_turn.advance(1)
    assert together.draws == pytest.approx(in_turn.draws, abs=1e-12)
    assert together.acceptance == in_turn.acceptance
