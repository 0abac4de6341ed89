"""Every update of the model on a measurement, against its log posterior written out with dense matrices."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import sparse, stats

from stemcore.models import correlation
from stemcore.models.kernels import measured
from stemcore.models.kernels.measured import MEAN, SPREAD, Measured, Rows
from stemcore.models.kernels.proposal import DEGREES_OF_FREEDOM
from stemcore.models.kernels.records import ALPHA0, ALPHA1, RHO, SIGMA_A, THETA_SIZE, R
from stemcore.models.measured.chain import SCHEDULE, new_state
from tests.models.test_updates import EXACT, FALSE_ALARM, around, assert_follows
from tests.reference import MENDED, PRIORS, SQUARE, Toy, exponential, normal_rows

LATTICES = {
    "dense": Toy(),
    "sparse": Toy(MENDED, side=7, dense=False),
    "slab and spike, honeycomb": Toy(PRIORS._replace(alpha1_inclusion=0.5), steps=SQUARE[:3]),
}


def as_rows(covariance):
    matrix = sparse.csr_array(np.linalg.inv(covariance))
    return Rows(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), matrix.data, matrix.diagonal())


def other_errors(steps):
    """Alike along a scan row, as no isotropic covariance is."""
    return 0.03 * 0.5 ** np.abs(steps[..., 0]) * 0.1 ** np.abs(steps[..., 1])


@dataclass
class Model:
    toy: Toy

    def __post_init__(self):
        rng, (a_points, b_points) = np.random.default_rng(0), self.toy.ideal
        sds = rng.uniform(0.8, 1.6, len(b_points))
        self.errors, self.prior = (
            exponential(b_points, 0.5, 15.0) * np.outer(sds, sds),
            exponential(b_points, 0.3, 25.0),
        )
        self.trend = 0.03 * (b_points[:, 0] - b_points[:, 0].mean())
        self.weights = (b_points[self.toy.neighbours] - a_points[:, None]) / 30
        self.leak = rng.normal(0, 0.04, (len(self.toy.steps), 2))

    def residual_covariance(self, theta):
        cells = self.toy.cells[0]
        full = theta[SIGMA_A] ** 2 * exponential(self.toy.ideal[0], theta[R], theta[RHO]) + other_errors(
            cells[:, None] - cells
        )
        return full if self.toy.dense else self.toy.as_vecchias(full)

    def expected(self, theta, heights, seen):
        offsets = (self.weights * heights[self.toy.neighbours][..., None]).sum(axis=1)
        return theta[ALPHA0 : ALPHA0 + 2] + theta[ALPHA1] * offsets + (seen - heights)[self.toy.neighbours] @ self.leak

    def log_posterior(self, theta, heights, data):
        """As a density of the variances, and of everything else on its natural scale."""
        priors, (seen, displacements) = self.toy.priors, data
        total = stats.norm.logpdf(theta[: 1 if priors.shared_intercept else 2], 0, priors.alpha0_sd).sum()
        total += stats.norm.logpdf(theta[ALPHA1], 0, priors.alpha1_sd) + stats.norm.logpdf(
            theta[MEAN], *priors.mu_beta[1]
        )
        for sd, (shape, rate) in ((theta[SIGMA_A], priors.position_variance), (theta[SPREAD], priors.beta_variance[1])):
            total += stats.invgamma.logpdf(sd**2, shape, scale=rate)
        total += stats.lognorm.logpdf(theta[RHO], priors.rho[1], scale=np.exp(priors.rho[0]))
        total += normal_rows((heights - theta[MEAN] - self.trend)[None], theta[SPREAD] ** 2 * self.prior)
        total += normal_rows((seen - heights)[None], self.errors)
        return total + normal_rows(
            (displacements - self.expected(theta, heights, seen)).T, self.residual_covariance(theta)
        )

    def draw_prior(self, rng):
        theta = self.toy.draw_prior(rng).theta
        kicks = np.linalg.cholesky(self.prior) @ rng.standard_normal(len(self.trend))
        return theta, theta[MEAN] + self.trend + theta[SPREAD] * kicks

    def draw_data(self, theta, heights, rng):
        seen = heights + np.linalg.cholesky(self.errors) @ rng.standard_normal(len(heights))
        residuals = np.linalg.cholesky(self.residual_covariance(theta)) @ rng.standard_normal((len(self.weights), 2))
        return seen, self.expected(theta, heights, seen) + residuals

    def state(self, theta, heights, data, leak=1.0):
        toy, effects = (
            self.toy,
            np.concatenate([self.weights, np.broadcast_to(leak * self.leak, self.weights.shape)], -1),
        )
        others = other_errors(correlation.lag_steps(toy.cells[0], toy.vectors, toy.dense))
        given = Measured(data[0], as_rows(self.errors), self.trend, as_rows(self.prior), data[1], effects, others, 0.03)
        guess = np.array([1.5, 3.6, -1.4]), np.diag([0.5, 0.4, 0.1])
        state = new_state(given, (*toy.layout, toy.priors), theta, heights, guess)
        state.proposals["tuning_rate"] = 0
        return state


@pytest.fixture(params=LATTICES, scope="module")
def model(request):
    return Model(LATTICES[request.param])


def case(model, seed):
    rng = np.random.default_rng(seed)
    theta, heights = model.draw_prior(rng)
    data = model.draw_data(theta, heights, rng)
    return rng, theta, heights, data, model.state(theta, heights, data)


def run(state, schedule, rng, draws=1):
    thetas, heights = np.empty((draws, THETA_SIZE)), np.empty((draws, len(state.heights)))
    measured.run_measured(rng, state, np.array(schedule), thetas, heights)
    return thetas, heights


def changed(theta, places, values):
    theta = theta.copy()
    theta[places] = values
    return theta


def parabola(log_density):
    """The mean and precision of a normal density, and the log of its integral up to a constant."""
    low, middle, high = (log_density(x) for x in (-1.0, 0.0, 1.0))
    precision = 2 * middle - low - high
    mean = (high - low) / (2 * precision)
    return mean, precision, middle + precision * mean**2 / 2 - np.log(precision) / 2


def test_each_height_takes_the_step_that_its_conditional_asks_for(model):
    _, theta, heights, data, state = case(model, 1)
    kicks = np.random.default_rng(5).standard_normal(len(heights))
    after = run(state, [measured.HEIGHTS], np.random.default_rng(5))[1][0]
    for j, kick in enumerate(kicks):
        mean, precision, _ = parabola(
            lambda x, j=j: model.log_posterior(theta, heights + x * (np.arange(len(kicks)) == j), data)
        )
        heights[j] += (1 - measured.MEMORY) * mean + kick * np.sqrt((1 - measured.MEMORY**2) / precision)
    assert after == pytest.approx(heights, **EXACT)


def test_the_heights_prior_follows_its_conditionals(model):
    rng, theta, heights, data, state = case(model, 2)
    draws = []
    for _ in range(3000):
        state.theta[:] = theta
        draws.append(run(state, [measured.HEIGHT_PRIOR], rng)[0][0])
    logs = np.log([draw[SPREAD] for draw in draws])
    assert_follows(
        logs, lambda x: model.log_posterior(changed(theta, SPREAD, np.exp(x)), heights, data) + 2 * x, *around(logs)
    )
    scores = []
    for draw in draws[:200]:
        mean, precision, _ = parabola(
            lambda x, at=draw: model.log_posterior(changed(at, MEAN, at[MEAN] + x), heights, data)
        )
        scores.append(mean * np.sqrt(precision))
    assert stats.kstest(scores, "norm").pvalue > FALSE_ALARM


@pytest.mark.parametrize("which", [measured.SLIDE_MEAN, measured.SLIDE_SPREAD, measured.SLIDE_SLOPE])
def test_slide_ratio(model, which):
    accepted, scores = 0, []
    for seed in range(40):
        rng, theta, heights, data, state = case(model, seed)
        run(state, [which], rng)
        step, distances = state.slides[which]["step"], heights - theta[MEAN] - model.trend
        growth = 1.0 if which == measured.SLIDE_MEAN else 1 + step / theta[SPREAD]
        direction = np.ones(len(heights)) if which == measured.SLIDE_MEAN else distances / theta[SPREAD]
        mean, precision, _ = parabola(
            lambda x, gaps=data[0] - heights, way=direction: normal_rows((gaps - x * way)[None], model.errors)
        )
        scores.append((step - mean) * np.sqrt(precision))
        if growth <= 0:
            assert state.theta.tolist() == theta.tolist()
            continue
        shrinks = which == measured.SLIDE_SLOPE and theta[ALPHA1] != 0
        new = changed(theta, [SPREAD, ALPHA1], [growth * theta[SPREAD], theta[ALPHA1] / growth**shrinks])
        new[MEAN] += step * (which == measured.SLIDE_MEAN)
        expected = model.log_posterior(new, heights + step * direction, data) - model.log_posterior(
            theta, heights, data
        )
        expected += (1 + len(heights) - shrinks) * np.log(growth) + precision * ((step - mean) ** 2 - mean**2) / 2
        assert state.slides[which]["log_ratio"] == pytest.approx(expected, **EXACT)
        if state.slides[which]["accepted"]:
            accepted += 1
            assert np.append(state.theta, state.heights) == pytest.approx(np.append(new, heights + step * direction))
    assert accepted
    assert stats.kstest(scores, "norm").pvalue > FALSE_ALARM


def test_residual_ratio(model):
    spacing, checked = np.linalg.norm(model.toy.vectors, axis=1).min(), 0

    def values(point):
        near = np.exp(-spacing / np.exp(point[1]))
        r = 1 / (1 + np.expm1(point[0]) * (1 - near))
        return np.array([r, np.exp(point[1]), np.exp(2 * point[2]) / (1 - r * near)])

    for seed in range(15):
        rng, theta, heights, data, state = case(model, seed)
        run(state, [measured.RESIDUAL], rng)
        proposal = state.proposals[0]
        current, candidate = proposal["current"][:3], proposal["candidate"][:3]
        assert values(current) == pytest.approx([theta[R], theta[RHO], theta[SIGMA_A] ** 2])
        if candidate[0] <= 0:
            continue

        def density(point, theta=theta, heights=heights, data=data):
            at = changed(theta, [ALPHA0, ALPHA0 + 1, R, RHO, SIGMA_A], [0, 0, *values(point) ** (1, 1, 0.5)])
            total = middle = model.log_posterior(at, heights, data)
            for places in [[0, 1]] if model.toy.priors.shared_intercept else [[0], [1]]:
                total += (
                    parabola(lambda x, on=places: model.log_posterior(changed(at, on, x), heights, data))[2] - middle
                )
            stretch = [(values(point + step) - values(point - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
            t = stats.multivariate_t(proposal["centre"][:3], proposal["scale"][:3, :3] ** 2, df=DEGREES_OF_FREEDOM)  # noqa: B023
            return total + np.linalg.slogdet(stretch)[1] - t.logpdf(point)

        assert proposal["log_ratio"] == pytest.approx(density(candidate) - density(current), abs=1e-5)
        checked += 1
    assert checked > 8


def test_caches_match_a_fresh_state_after_every_update(model):
    rng, _, _, data, state = case(model, 3)
    for update in np.tile(SCHEDULE, 4):
        run(state, [update], rng)
        fresh = model.state(state.theta, state.heights, data)
        assert state.whitened == pytest.approx(fresh.whitened, **EXACT)
        assert state.pair_precision == pytest.approx(fresh.pair_precision, **EXACT)
        assert state.process.log_det == pytest.approx(fresh.process.log_det, **EXACT)


def smallest_p_value(model, leak):
    """Geweke's test: drawing data and sampling in turn must leave the prior as it is."""
    rng, ends = np.random.default_rng(0), []
    for _ in range(400):
        theta, heights = model.draw_prior(rng)
        for turn in range(4):
            data = model.draw_data(theta, heights, rng)
            if turn in (0, 3):
                spread = np.var(heights - model.trend) / theta[SPREAD] ** 2
                ends.append([*theta[: RHO + 1], theta[MEAN], theta[SPREAD], spread, theta[ALPHA1] == 0])
            (*_, theta), (*_, heights) = run(model.state(theta, heights, data, leak), SCHEDULE, rng, 4)
    ranks = stats.rankdata(ends, axis=0) / len(ends) - 0.5
    changes = np.hstack([values[1::2] - values[::2] for values in (ranks, ranks**2)])
    changes = changes[:, changes.any(axis=0)]
    return stats.ttest_1samp(changes, 0).pvalue.min() * changes.shape[1]


@pytest.mark.parametrize("name", ["dense", "slab and spike, honeycomb"])
def test_the_sampler_keeps_the_joint_distribution(name):
    assert smallest_p_value(Model(LATTICES[name]), 1.0) > 1e-3


def test_a_wrong_leak_is_caught():
    assert smallest_p_value(Model(LATTICES["dense"]), -3.0) < 1e-3
