"""Every update, against the plain log posterior: acceptance ratios exactly, conditionals by their distribution."""

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import expit, logsumexp

from stemcore.paper.chains import make_schedule
from stemcore.paper.kernels import records, sweeps
from stemcore.paper.kernels.column_moves import MEMORY
from stemcore.paper.kernels.process_layer import VALUES, make_design
from stemcore.paper.kernels.proposal import DEGREES_OF_FREEDOM
from stemcore.paper.kernels.records import (
    ALPHA0,
    ALPHA1,
    BETA0,
    MU_BETA,
    PSI,
    R_PIX,
    RHO,
    RHO_PIX,
    SIGMA,
    SIGMA_A,
    SIGMA_B,
    SIGMA_BETA,
    SLOPE_LOG_ODDS,
    R,
)
from tests.reference import TOYS, run, state_of
from tests.seeds import seeded

pytestmark = pytest.mark.statistical

EXACT = {"abs": 1e-6}
FALSE_ALARM = 1e-4  # for each test of a distribution


@pytest.fixture(params=TOYS, scope="module")
def toy(request):
    return TOYS[request.param]


class Case:
    """A draw from the prior with its data, and the package's chain at that draw."""

    def __init__(self, toy, seed):
        self.toy = toy
        self.rng = np.random.default_rng(seeded(seed))
        state = toy.draw_prior(self.rng)
        self.data = toy.draw_data(state, self.rng)
        self.chain = toy.chain(state, self.data)

    def step(self, *update):
        before = state_of(self.chain)
        run(self.chain, [update], self.rng)
        return before

    def log_posterior(self, state):
        return self.toy.log_posterior(state, self.data)

    def noise_groups(self):
        return [range(2)] if self.toy.priors.shared_noise else [range(1), range(1, 2)]

    def intercepts(self):
        return [[ALPHA0, ALPHA0 + 1]] if self.toy.priors.shared_intercept else [[ALPHA0], [ALPHA0 + 1]]

    def without_intercepts(self, state):
        """The log posterior is a parabola in each intercept, so three points integrate it."""
        state = state.with_theta(alpha0=([ALPHA0, ALPHA0 + 1], 0))
        middle = self.log_posterior(state)
        total = middle
        for places in self.intercepts():
            ahead, behind = (self.log_posterior(state.with_theta(alpha0=(places, x))) for x in (1, -1))
            curvature = 2 * middle - ahead - behind
            total += (ahead - behind) ** 2 / (8 * curvature) - np.log(curvature) / 2
        return total


def block_step(chain, block):
    """The last step's two points, and log q(back) - log q(forth) for a step that keeps the t distribution."""
    proposal = chain.proposals[block]
    size = proposal["dimension"]
    scale = proposal["scale"][:size, :size]
    t = stats.multivariate_t(proposal["centre"][:size], scale @ scale.T, df=DEGREES_OF_FREEDOM)
    current = proposal["current"][:size]
    candidate = proposal["candidate"][:size]
    return current, candidate, t.logpdf(current) - t.logpdf(candidate)


def assert_follows(draws, log_density, low, high):
    grid = np.linspace(low, high, 120)
    values = np.array([log_density(x) for x in grid])
    cumulative = integrate.cumulative_simpson(np.exp(values - values.max()), x=grid, initial=0)
    assert stats.kstest(draws, lambda x: np.interp(x, grid, cumulative / cumulative[-1])).pvalue > FALSE_ALARM


def around(draws):
    return draws.mean() - 6 * draws.std(), draws.mean() + 6 * draws.std()


@pytest.mark.parametrize("site", [0, 1])
def test_column_ratio(toy, site):
    case = Case(toy, 1)
    kinds = set()
    kicks = []
    count = len(case.chain.sites[site].columns)
    for j in np.arange(60) * 5 % count:
        before = case.step((sweeps.A_COLUMNS, sweeps.B_COLUMNS)[site], j, j + 1)
        step = case.chain.column_step[0].copy()
        after = before.copy()
        after.columns[site][j] = step["candidate"]
        expected = case.log_posterior(after) - case.log_posterior(before)
        if not step["walk"]:
            covariance = np.linalg.inv(step["precision"])
            proposal = stats.multivariate_normal(
                case.chain.sites[site].anchors[j, 0] + covariance @ step["gradient"], covariance
            )
            expected += proposal.logpdf(before.columns[site][j]) - proposal.logpdf(step["candidate"])
            kick = step["candidate"] - proposal.mean - MEMORY * (before.columns[site][j] - proposal.mean)
            kicks.append(kick @ step["precision"] @ kick / (1 - MEMORY**2))
        assert step["log_ratio"] == pytest.approx(expected, **EXACT)
        kinds.add(step["walk"])

        # That ratio holds only if the Gaussian does not depend on the column's own value.
        case.step((sweeps.A_COLUMNS, sweeps.B_COLUMNS)[site], j, j + 1)
        assert case.chain.column_step[0]["precision"] == pytest.approx(step["precision"], **EXACT)
        assert case.chain.column_step[0]["gradient"] == pytest.approx(step["gradient"], **EXACT)
    assert kinds == {0, 1}
    assert stats.kstest(kicks, stats.chi2(3).cdf).pvalue > FALSE_ALARM


def with_a_scatter(toy, state, anchors, change):
    theta = state.theta
    new = state.copy()
    near = np.exp(-np.linalg.norm(toy.vectors, axis=1).min() / theta[RHO])

    def coordinates(r, sd):
        return np.array([np.log(1 + (1 / r - 1) / (1 - near)), np.log(sd * np.sqrt(1 - r * near))])

    def log_stretch(r, sd):
        """Of (r, sigma_A²) by the coordinates."""
        return np.log(2 * sd**2 * 2e-7 / (coordinates(r - 1e-7, sd) - coordinates(r + 1e-7, sd))[0])

    goal = coordinates(*theta[[R, SIGMA_A]]) + change
    if goal[0] <= 0:
        return None, np.nan
    new.theta[R] = 1 / (1 + np.expm1(goal[0]) * (1 - near))
    new.theta[SIGMA_A] = np.exp(goal[1]) / np.sqrt(1 - new.theta[R] * near)
    log_jacobian = log_stretch(*new.theta[[R, SIGMA_A]]) - log_stretch(*theta[[R, SIGMA_A]])
    expected = toy.expected_a(theta, state.columns[1])

    def conditional(at, covariance, i):
        """Column i's mean and sd, given the columns before it and the parabola that stands in for its window."""
        weights = np.linalg.solve(covariance[:i, :i], covariance[:i, i])
        mean = expected[i] + weights @ (at.columns[0][:i, :2] - expected[:i])
        prior = 1 / (covariance[i, i] - weights @ covariance[:i, i])
        point, gradient, curvature = anchors[i, :, :2]
        return (prior * mean + curvature * point + gradient) / (prior + curvature), (prior + curvature) ** -0.5

    before = toy.process_covariance(theta)
    after = toy.process_covariance(new.theta)
    for i in range(len(expected)):
        old_mean, old_sd = conditional(state, before, i)
        mean, sd = conditional(new, after, i)
        new.columns[0][i, :2] = mean + sd / old_sd * (state.columns[0][i, :2] - old_mean)
        log_jacobian += np.log(sd / old_sd).sum()
    return new, log_jacobian


def carried(toy, block, state, anchors, change):
    """The state that a joint move leads to, and the log Jacobian of that map on the reference's scales."""
    new = state.copy()
    theta = new.theta
    a, b = new.columns
    if block == records.SHAPE:
        theta[BETA0] += change[0]
        theta[PSI : PSI + 2] *= np.exp(change[1:3])
        theta[MU_BETA : MU_BETA + 2] += change[3:]
        a[:, 2] += change[3]
        b[:, 2] += change[4]
        return new, change[1:3].sum()
    if block == records.A_SCATTER:
        return with_a_scatter(toy, state, anchors, change)
    growth = np.exp(change[0])
    if block == records.B_SCATTER:
        theta[SIGMA_B] *= growth
        b[:, :2] = toy.ideal[1] + growth * (b[:, :2] - toy.ideal[1])
        return new, (2 + b[:, :2].size) * change[0]
    site = int(block != records.A_SPREAD)
    linear = block != records.SLOPE
    growth = 1 + change[0] / theta[SIGMA_BETA + site] if linear else growth
    if growth <= 0:
        return None, np.nan
    means = theta[MU_BETA + site] + toy.trends(site)
    theta[SIGMA_BETA + site] *= growth
    new.columns[site][:, 2] = means + growth * (new.columns[site][:, 2] - means)
    power = len(means) + (1 if linear else 2)
    if block == records.SLOPE and theta[ALPHA1] != 0:
        theta[ALPHA1] /= growth
        power -= 1
    return new, power * np.log(growth)


def checked_move(case, block, before, after, log_jacobian):
    """Check the last joint move's ratio and, if it was accepted, where it led. Returns whether it was."""
    expected = case.log_posterior(after) - case.log_posterior(before) + log_jacobian + block_step(case.chain, block)[2]
    assert case.chain.proposals[block]["log_ratio"] == pytest.approx(expected, **EXACT)
    if np.array_equal(case.chain.theta, before.theta):
        return False
    assert case.chain.theta == pytest.approx(after.theta)
    assert np.vstack(state_of(case.chain).columns) == pytest.approx(np.vstack(after.columns))
    return True


@pytest.mark.parametrize("block", range(records.SHAPE, records.A_SCATTER + 1))
def test_joint_move_ratio(toy, block):
    accepted = 0
    for seed in range(8):
        case = Case(toy, seed)
        case.chain.proposals["angle"][block] = 0.3
        predictors = []
        for _ in range(3):
            before = case.step(sweeps.JOINT, block, 0)
            current, candidate, _ = block_step(case.chain, block)
            after, log_jacobian = carried(toy, block, before, case.chain.sites[0].anchors, candidate - current)
            if after is None:
                assert case.chain.theta.tolist() == before.theta.tolist()
                continue
            accepted += checked_move(case, block, before, after, log_jacobian)
            predictors.append(case.chain.proposals[block]["predictors"].copy())
        assert all(predictor == pytest.approx(predictors[0]) for predictor in predictors)
    assert accepted


def with_noise(case, state, sites, point):
    """The state that a noise move leads to, and the log Jacobian of that map on the reference's scales."""
    toy = case.toy
    places = np.array(sites)
    r_pix = expit(point[0] + min(toy.pitch / np.exp(point[1]), 7))
    rho_pix = np.exp(point[1])
    new = state.with_theta(r=(R_PIX + places, r_pix), rho=(RHO_PIX + places, rho_pix))

    def log_det(theta):
        return sum(len(case.data[site]) * np.linalg.slogdet(toy.pixel_covariance(theta, site))[1] for site in sites)

    def amplitudes(theta, site):
        """Their conditional means and sds, leaving out the process layer."""
        unit = state.with_theta(background=(BETA0, 0))
        unit.columns[site][:, 2] = 1
        kernels = toy.window_means(unit, site)
        weighted = np.linalg.solve(toy.pixel_covariance(theta, site), kernels.T).T
        prior = 1 / theta[SIGMA_BETA + site] ** 2
        precision = (weighted * kernels).sum(axis=1) + prior
        pull = (weighted * (case.data[site] - theta[BETA0])).sum(axis=1)
        return (pull + prior * (theta[MU_BETA + site] + toy.trends(site))) / precision, precision**-0.5

    def stretch(theta):
        return np.log(theta[R_PIX] * (1 - theta[R_PIX]) * theta[RHO_PIX] * theta[SIGMA] ** 2)

    pixels = sum(case.data[site].size for site in sites)
    new.theta[SIGMA + places] *= np.exp((log_det(state.theta) - log_det(new.theta)) / (2 * pixels))
    log_jacobian = stretch(new.theta[sites.start :]) - stretch(state.theta[sites.start :])
    for site in sites:
        old_means, old_sds = amplitudes(state.theta, site)
        means, sds = amplitudes(new.theta, site)
        new.columns[site][:, 2] = means + sds / old_sds * (state.columns[site][:, 2] - old_means)
        log_jacobian += np.log(sds / old_sds).sum()
    return new, log_jacobian


def test_noise_ratio(toy):
    case = Case(toy, 2)
    for sites in case.noise_groups():
        block = records.NOISE_BLOCKS[sites.start]
        predictors = []
        accepted = 0
        for _ in range(25):
            before = case.step(sweeps.JOINT, block, 0)
            current, candidate, _ = block_step(case.chain, block)
            assert with_noise(case, before, sites, current)[0].theta == pytest.approx(before.theta)
            accepted += checked_move(case, block, before, *with_noise(case, before, sites, candidate))
            predictors.append(case.chain.proposals[block]["predictors"].copy())
        assert predictors[-1] == pytest.approx(predictors[0])
        assert accepted


def test_process_correlation_ratio(toy):
    case = Case(toy, 3)
    checked = 0
    spacing = np.linalg.norm(toy.vectors, axis=1).min()
    prior_shape, prior_rate = toy.priors.position_variance

    nudge = np.array([1e-6, 0])

    def share(point):
        return 1 / (1 + np.expm1(point[0]) * (1 - np.exp(-spacing / np.exp(point[1]))))

    def weight(state, point, variance):
        """The density of the proposal's coordinates, over that of the variance's own proposal."""
        state = state.with_theta(all=([R, RHO, SIGMA_A], [share(point), np.exp(point[1]), 1]))
        precision = np.linalg.inv(toy.process_covariance(state.theta))
        residuals = state.columns[0][:, :2] - toy.expected_a(state.theta, state.columns[1]) + state.theta[:2]
        means = precision.sum(axis=0) @ residuals / precision.sum()
        residuals -= means.mean() if toy.priors.shared_intercept else means
        shape = prior_shape + len(residuals) - len(case.intercepts()) / 2
        proposal = stats.invgamma(shape, scale=prior_rate + np.trace(residuals.T @ precision @ residuals) / 2)
        stretch = (share(point - nudge) - share(point + nudge)) / 2e-6 * np.exp(point[1])
        state.theta[SIGMA_A] = np.sqrt(variance)
        return case.without_intercepts(state) + np.log(stretch) - proposal.logpdf(variance)

    for _ in range(25):
        before = case.step(sweeps.PROCESS_LAYER, 1, 0)
        current, candidate, correction = block_step(case.chain, records.PROCESS)
        proposal = case.chain.proposals[records.PROCESS]
        assert (share(current), np.exp(current[1])) == pytest.approx(before.theta[[R, RHO]])
        if candidate[0] <= 0:
            assert case.chain.theta[R] == before.theta[R]
            continue
        expected = weight(before, candidate, proposal["candidate"][2]) - weight(
            before, current, before.theta[SIGMA_A] ** 2
        )
        assert proposal["log_ratio"] == pytest.approx(expected + correction, abs=1e-5)
        checked += 1
    assert checked > 10


def test_process_predictor_ignores_what_its_move_changes(toy):
    case = Case(toy, 3)
    predictors = []
    state = state_of(case.chain)
    for values in ([0, 0, 0.3, 0.5, 9], [0.4, 0.4, 0.6, 0.9, 30]):
        chain = toy.chain(state.with_theta(all=([ALPHA0, ALPHA0 + 1, SIGMA_A, R, RHO], values)), case.data)
        run(chain, [(sweeps.PROCESS_LAYER, 1, 0)], case.rng)
        predictors.append(chain.proposals[records.PROCESS]["predictors"])
    assert predictors[0] == pytest.approx(predictors[1])


def test_amplitude_means_follow_their_conditionals(toy):
    case = Case(toy, 4)
    state = state_of(case.chain)
    draws = run(case.chain, [(sweeps.AMPLITUDE_MEANS, 0, 0)], case.rng, 20_000)
    for place in (MU_BETA, MU_BETA + 1):
        assert_follows(
            draws[:, place],
            lambda x, at=place: case.log_posterior(state.with_theta(mean=(at, x))),
            *around(draws[:, place]),
        )


def test_spreads_follow_their_conditionals(toy):
    case = Case(toy, 5)
    state = state_of(case.chain)
    draws = run(case.chain, [(sweeps.SPREADS, 0, 0)], case.rng, 20_000)
    for places in ([SIGMA_BETA], [SIGMA_BETA + 1], [SIGMA_B], *(SIGMA + np.array(at) for at in case.noise_groups())):
        assert (draws[:, places[0]] == draws[:, places[-1]]).all()
        logs = np.log(draws[:, places[0]])
        assert_follows(
            logs, lambda x, at=places: case.log_posterior(state.with_theta(sd=(at, np.exp(x)))) + 2 * x, *around(logs)
        )


def test_coefficients_and_sigma_a_follow_their_conditionals(toy):
    case = Case(toy, 6)
    state = state_of(case.chain)
    grid = np.linspace(-3, 3, 121) + 1e-9
    values = np.array([case.without_intercepts(state.with_theta(slope=(ALPHA1, x))) for x in grid])
    cumulative = integrate.cumulative_simpson(np.exp(values - values.max()), x=grid, initial=0)
    cumulative /= cumulative[-1]

    # The slope is over-relaxed, so each step starts from its conditional and must end there.
    draws = []
    starts = np.interp(case.rng.random(4000), cumulative, grid)
    for slope in starts:
        case.chain.theta[:] = state.with_theta(slope=(ALPHA1, slope)).theta
        draws.append(run(case.chain, [(sweeps.PROCESS_LAYER, 0, 0)], case.rng)[0])
    draws = np.array(draws)
    included = draws[:, ALPHA1] != 0
    assert stats.kstest(draws[included, ALPHA1], lambda x: np.interp(x, grid, cumulative)).pvalue > FALSE_ALARM
    if toy.priors.alpha1_inclusion < 1:
        log_odds = (
            logsumexp(values) + np.log(grid[1] - grid[0]) - case.without_intercepts(state.with_theta(slope=(ALPHA1, 0)))
        )
        assert draws[0, SLOPE_LOG_ODDS] == pytest.approx(log_odds, abs=1e-4)
        assert stats.binomtest(included.sum(), len(draws), expit(log_odds)).pvalue > FALSE_ALARM

    scores = []
    uniforms = []
    for theta in draws[:150]:
        drawn = state.with_theta(alpha=([ALPHA0, ALPHA0 + 1, ALPHA1], theta[:3]))
        for places in case.intercepts():
            low, middle, high = (case.log_posterior(drawn.with_theta(alpha0=(places, x))) for x in (-1, 0, 1))
            curvature = 2 * middle - low - high
            scores.append((theta[places[0]] - (high - low) / (2 * curvature)) * np.sqrt(curvature))
        low, middle, high = (case.log_posterior(drawn.with_theta(sd=(SIGMA_A, np.exp(x / 2)))) + x for x in (-1, 0, 1))
        rate = (2 * middle - low - high) / (np.e + 1 / np.e - 2)
        uniforms.append(stats.invgamma.cdf(theta[SIGMA_A] ** 2, (low - high) / 2 + rate * np.sinh(1), scale=rate))
    assert stats.kstest(scores, "norm").pvalue > FALSE_ALARM
    assert stats.kstest(uniforms, "uniform").pvalue > FALSE_ALARM


def test_caches_match_a_fresh_chain_after_every_update(toy):
    case = Case(toy, 7)
    for update in np.tile(make_schedule(case.chain), (6, 1)):
        case.step(*update)
        fresh = toy.chain(state_of(case.chain), case.data)
        assert case.chain.whitened == pytest.approx(fresh.whitened, **EXACT)
        assert case.chain.pair_precision == pytest.approx(fresh.pair_precision, **EXACT)
        assert case.chain.process.log_det == pytest.approx(fresh.process.log_det, **EXACT)
        for kept, made in zip(case.chain.sites, fresh.sites, strict=True):
            assert kept.overlaps == pytest.approx(made.overlaps, **EXACT)
            assert kept.totals == pytest.approx(made.totals, **EXACT)


def test_design_is_offset_and_displacement(toy):
    state = toy.draw_prior(np.random.default_rng(seeded(8)))
    design = make_design(*state.columns, toy.layout[0].b_of_a)
    plain, weighted = (
        toy.expected_a(state.with_theta(alpha=([0, 1, 2], [0, 0, x])).theta, state.columns[1]) for x in (0, 1)
    )
    assert pytest.approx(np.hstack([weighted - plain, state.columns[0][:, :2] - plain])) == design[VALUES]
