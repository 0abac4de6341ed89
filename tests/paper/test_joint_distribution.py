"""Geweke's test of the whole sampler.

Draw parameters from the prior, then alternate between drawing data and running the sampler. If every update is
right, the parameters still follow the prior. Runs are independent, so plain standard errors apply.
"""

import numpy as np
import pytest
from scipy import stats

from stemcore.paper.chains import make_schedule
from stemcore.paper.kernels import records, sweeps
from stemcore.paper.kernels.records import ALPHA1, RHO, SIGMA_A, SLOPE_LOG_ODDS, R
from tests.reference import TOYS, run, state_of
from tests.seeds import seeded

pytestmark = pytest.mark.statistical

RUNS = 700
ALTERNATIONS = 3
DRAWS = 12
FALSE_ALARM = 1e-3  # for all the statistics of one test together


def statistics(toy, state):
    theta = state.theta[:SLOPE_LOG_ODDS]
    a, b = state.columns
    residuals = a[:, :2] - toy.expected_a(theta, b)
    whitened = np.linalg.solve(np.linalg.cholesky(toy.process_covariance(theta)), residuals)
    columns = [
        np.mean(whitened**2),
        np.mean(residuals[1:] * residuals[:-1]),
        np.mean((b[:, :2] - toy.ideal[1]) ** 2) / theta[records.SIGMA_B] ** 2,
        np.var(a[:, 2] - toy.trends(0)) / theta[records.SIGMA_BETA] ** 2,
        np.var(b[:, 2] - toy.trends(1)) / theta[records.SIGMA_BETA + 1] ** 2,
        a[0, 2],
        b[5, 0],
        theta[ALPHA1] == 0,
    ]
    return np.concatenate([theta, columns])


def smallest_p_value(toy, sweep):
    rng = np.random.default_rng(seeded(0))
    starts = []
    ends = []
    for _ in range(RUNS):
        state = toy.draw_prior(rng)
        starts.append(statistics(toy, state))
        for _ in range(ALTERNATIONS):
            data = toy.draw_data(state, rng)
            state = sweep(toy, state, data, rng)
        ends.append(statistics(toy, state))
    # Ranks tame the heavy tails; their squares show a change of spread.
    ranks = stats.rankdata(np.vstack([starts, ends]), axis=0) / (2 * RUNS) - 0.5
    changes = np.hstack([values[RUNS:] - values[:RUNS] for values in (ranks, ranks**2)])
    changes = changes[:, changes.any(axis=0)]
    assert changes.shape[1] >= 2 * SLOPE_LOG_ODDS
    return stats.ttest_1samp(changes, 0).pvalue.min() * changes.shape[1]


def correct_sweep(toy, state, data, rng):
    chain = toy.chain(state, data)
    run(chain, make_schedule(chain), rng, DRAWS)
    return state_of(chain)


def broken_by(update, falsehood):
    """A sweep that ends with one update run against a model that is false in one way."""

    def sweep(toy, state, data, rng):
        state = correct_sweep(toy, state, data, rng)
        chain = toy.chain(state.with_theta(false=falsehood), data)
        run(chain, [(update, 0, len(state.columns[update]))], rng, 3)
        state.columns = state_of(chain).columns
        return state

    return sweep


@pytest.mark.parametrize("name", list(TOYS)[:3])
def test_sampler_keeps_the_joint_distribution(name):
    assert smallest_p_value(TOYS[name], correct_sweep) > FALSE_ALARM


@pytest.mark.parametrize(
    "sweep",
    [broken_by(sweeps.A_COLUMNS, ([R, RHO], [1e-9, 1])), broken_by(sweeps.B_COLUMNS, (SIGMA_A, 1e3))],
    ids=["A columns ignore the spatial correlation", "B columns ignore the process layer"],
)
def test_a_broken_update_is_caught(sweep):
    assert smallest_p_value(TOYS["paper"], sweep) < FALSE_ALARM
