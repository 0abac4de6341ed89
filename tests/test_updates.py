"""Every update, against the plain log posterior: acceptance ratios exactly, conditionals by their distribution."""

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import expit, logsumexp

from stemcore.models.chains import make_schedule
from stemcore.models.kernels import records, sweeps
from stemcore.models.kernels.process_layer import make_design
from stemcore.models.kernels.proposal import DEGREES_OF_FREEDOM
from stemcore.models.kernels.records import (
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

EXACT = {"abs": 1e-6}
FALSE_ALARM = 1e-4  # for each test of a distribution


@pytest.fixture(params=TOYS, scope="module")
def toy(request):
    return TOYS[request.param]


class Case:
    """A draw from the prior with its data, and the package's chain at that draw."""

    def __init__(self, toy, seed):
        self.toy, self.rng = toy, np.random.default_rng(seed)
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
        middle = total = self.log_posterior(state)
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
    current, candidate = proposal["current"][:size], proposal["candidate"][:size]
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
    case, kinds = Case(toy, 1), set()
    count = len(case.chain.sites[site].columns)
    for j in np.arange(60) * 5 % count:
        before = case.step((sweeps.A_COLUMNS, sweeps.B_COLUMNS)[site], j, j + 1)
        step, after = case.chain.column_step[0].copy(), before.copy()
        after.columns[site][j] = step["candidate"]
        expected = case.log_posterior(after) - case.log_posterior(before)
        if not step["walk"]:
            covariance = np.linalg.inv(step["precision"])
            proposal = stats.multivariate_normal(
                case.chain.sites[site].anchors[j, 0] + covariance @ step["gradient"], covariance
            )
            expected += proposal.logpdf(before.columns[site][j]) - proposal.logpdf(step["candidate"])
        assert step["log_ratio"] == pytest.approx(expected, **EXACT)
        kinds.add(step["walk"])

        # That ratio holds only if the Gaussian does not depend on the column's own value.
        case.step((sweeps.A_COLUMNS, sweeps.B_COLUMNS)[site], j, j + 1)
        assert case.chain.column_step[0]["precision"] == pytest.approx(step["precision"], **EXACT)
        assert case.chain.column_step[0]["gradient"] == pytest.approx(step["gradient"], **EXACT)
    assert kinds == {0, 1}


def carried(toy, block, state, change):
    """The state that a joint move leads to, and the log Jacobian of that map on the reference's scales."""
    new = state.copy()
    theta, (a, b) = new.theta, new.columns
    if block == records.SHAPE:
        theta[BETA0] += change[0]
        theta[PSI : PSI + 2] *= np.exp(change[1:3])
        theta[MU_BETA : MU_BETA + 2] += change[3:]
        a[:, 2] += change[3]
        b[:, 2] += change[4]
        return new, change[1:3].sum()
    if block == records.SLOPE:
        theta[ALPHA1] += change[0]
        a[:, :2] += toy.expected_a(theta, b) - toy.expected_a(state.theta, b)
        return new, 0
    growth = np.exp(change[0])
    if block == records.B_SCATTER:
        theta[SIGMA_B] *= growth
        b[:, :2] = toy.ideal[1] + growth * (b[:, :2] - toy.ideal[1])
        return new, (2 + b[:, :2].size) * change[0]
    site = block - records.A_SPREAD
    means = theta[MU_BETA + site] + toy.trends(site)
    theta[SIGMA_BETA + site] *= growth
    new.columns[site][:, 2] = means + growth * (new.columns[site][:, 2] - means)
    shrinks = site == 1 and theta[ALPHA1] != 0
    theta[ALPHA1] /= growth**shrinks
    return new, (2 + len(means) - shrinks) * change[0]


@pytest.mark.parametrize("block", range(records.SHAPE, records.B_SPREAD + 1))
def test_joint_move_ratio(toy, block):
    accepted = 0
    for seed in range(8):
        case = Case(toy, seed)
        if block == records.SLOPE and case.chain.theta[ALPHA1] == 0:
            assert case.step(sweeps.JOINT, block, 0).theta.tolist() == case.chain.theta.tolist()
            continue
        case.chain.proposals["angle"][block] = 0.3
        guides = []
        for _ in range(3):
            before = case.step(sweeps.JOINT, block, 0)
            current, candidate, correction = block_step(case.chain, block)
            after, log_jacobian = carried(toy, block, before, candidate - current)
            expected = case.log_posterior(after) - case.log_posterior(before) + log_jacobian + correction
            assert case.chain.proposals[block]["log_ratio"] == pytest.approx(expected, **EXACT)
            guides.append(case.chain.proposals[block]["guide"].copy())
            if not np.array_equal(case.chain.theta, before.theta):
                accepted += 1
                assert case.chain.theta == pytest.approx(after.theta)
                assert np.vstack(state_of(case.chain).columns) == pytest.approx(np.vstack(after.columns))
        assert guides[-1] == pytest.approx(guides[0])
    assert accepted


def test_noise_ratio(toy):
    case = Case(toy, 2)
    for sites in case.noise_groups():
        places = np.array(sites)

        def marginal(state, point, places=places):
            """Over log sigma², by quadrature, and as a density of the logit and the logarithm."""
            r_pix, rho_pix = expit(point[0] + min(toy.pitch / np.exp(point[1]), 7)), np.exp(point[1])
            state = state.with_theta(r=(R_PIX + places, r_pix), rho=(RHO_PIX + places, rho_pix))

            def at(log_variance):
                return (
                    case.log_posterior(state.with_theta(sd=(SIGMA + places, np.exp(log_variance / 2)))) + log_variance
                )

            low, middle, high = (at(x) for x in (-1, 0, 1))
            # The density is c - shape·x - rate·exp(-x), which three points fix.
            rate = (2 * middle - low - high) / (np.e + 1 / np.e - 2)
            shape = (low - high) / 2 + rate * np.sinh(1)
            assert at(0.4) == pytest.approx(middle + rate - 0.4 * shape - rate * np.exp(-0.4))
            return middle + rate - shape * np.log(rate) + np.log(r_pix * (1 - r_pix) * rho_pix), shape, rate

        guides, uniforms = [], []
        for _ in range(25):
            before = case.step(sweeps.PIXEL_NOISE, sites.start, sites.stop)
            current, candidate, correction = block_step(case.chain, records.NOISE + sites.start)
            (old, *old_gamma), (new, *new_gamma) = marginal(before, current), marginal(before, candidate)
            proposal = case.chain.proposals[records.NOISE + sites.start]
            assert proposal["log_ratio"] == pytest.approx(new - old + correction, **EXACT)
            guides.append(proposal["guide"].copy())
            moved = case.chain.theta[R_PIX + sites.start] != before.theta[R_PIX + sites.start]
            shape, rate = new_gamma if moved else old_gamma
            uniforms.append(stats.invgamma.cdf(case.chain.theta[SIGMA + sites.start] ** 2, shape, scale=rate))
        assert guides[-1] == pytest.approx(guides[0])
        assert stats.kstest(uniforms, "uniform").pvalue > FALSE_ALARM


def test_process_correlation_ratio(toy):
    case, checked = Case(toy, 3), 0
    spacing, (prior_shape, prior_rate) = np.linalg.norm(toy.vectors, axis=1).min(), toy.priors.position_variance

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


def test_process_guide_ignores_what_its_move_changes(toy):
    case, guides = Case(toy, 3), []
    state = state_of(case.chain)
    for values in ([0, 0, 0.3, 0.5, 9], [0.4, 0.4, 0.6, 0.9, 30]):
        chain = toy.chain(state.with_theta(all=([ALPHA0, ALPHA0 + 1, SIGMA_A, R, RHO], values)), case.data)
        run(chain, [(sweeps.PROCESS_LAYER, 1, 0)], case.rng)
        guides.append(chain.proposals[records.PROCESS]["guide"])
    assert guides[0] == pytest.approx(guides[1])


def test_amplitude_means_follow_their_conditionals(toy):
    case = Case(toy, 4)
    state, draws = state_of(case.chain), run(case.chain, [(sweeps.AMPLITUDE_MEANS, 0, 0)], case.rng, 20_000)
    for place in (MU_BETA, MU_BETA + 1):
        assert_follows(
            draws[:, place],
            lambda x, at=place: case.log_posterior(state.with_theta(mean=(at, x))),
            *around(draws[:, place]),
        )


def test_spreads_follow_their_conditionals(toy):
    case = Case(toy, 5)
    state, draws = state_of(case.chain), run(case.chain, [(sweeps.SPREADS, 0, 0)], case.rng, 20_000)
    for place in (SIGMA_BETA, SIGMA_BETA + 1, SIGMA_B):
        logs = np.log(draws[:, place])
        assert_follows(
            logs, lambda x, at=place: case.log_posterior(state.with_theta(sd=(at, np.exp(x)))) + 2 * x, *around(logs)
        )


def test_coefficients_and_sigma_a_follow_their_conditionals(toy):
    case = Case(toy, 6)
    state = state_of(case.chain)
    grid = np.linspace(-3, 3, 121) + 1e-9
    values = np.array([case.without_intercepts(state.with_theta(slope=(ALPHA1, x))) for x in grid])
    cumulative = integrate.cumulative_simpson(np.exp(values - values.max()), x=grid, initial=0)
    cumulative /= cumulative[-1]

    # The slope is over-relaxed, so each step starts from its conditional and must end there.
    draws, starts = [], np.interp(case.rng.random(4000), cumulative, grid)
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

    scores, uniforms = [], []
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
    state = toy.draw_prior(np.random.default_rng(8))
    design = make_design(*state.columns, toy.layout[0].b_of_a)
    plain, weighted = (
        toy.expected_a(state.with_theta(alpha=([0, 1, 2], [0, 0, x])).theta, state.columns[1]) for x in (0, 1)
    )
    assert pytest.approx(np.hstack([weighted - plain, state.columns[0][:, :2] - plain])) == design[2:].T
