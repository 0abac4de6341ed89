import numpy as np
import pytest

from stemcore import fields

ROWS = 250
LONGEST = 90.0


def posterior_mean_by_quadrature(evidence):
    """Flat in both sds and in the memory's logarithm, with the Gaussian likelihood of each wave."""
    curvatures = 2 - 2 * np.cos(np.pi * np.arange(ROWS) / ROWS)
    wander, jitter = np.meshgrid(np.linspace(0.01, 1.59, 80) ** 2, np.linspace(0.1, 0.5, 30) ** 2)
    logs = []
    values = []
    for memory in np.exp(np.log(LONGEST) * (np.arange(20) + 0.5) / 20):
        falls = (1 + memory**2 * fields._WELL_SEEN) / (1 + memory**2 * curvatures)
        variances = wander[..., None] * falls + jitter[..., None]
        totals = variances + evidence.noise
        logs.append(-(np.log(totals) + evidence.squares / totals).sum(axis=-1) / 2)
        values.append(variances)
    weights = np.exp(logs - np.max(logs))
    return np.tensordot(weights, values, 3) / weights.sum()


@pytest.mark.parametrize(("wander", "memory"), [(0.0, 1.0), (0.1, 7.5), (0.4, 2.0), (0.4, 7.5), (0.8, 40.0)])
def test_wander_too_slow_to_see_gets_its_posterior_mean(wander, memory):
    # A shift shows by its shear, so the slower a wave is, the noisier.
    noise = 0.002 + 200 / (0.5 + np.arange(ROWS)) ** 2.5
    evidence = fields.Evidence(fields.jitter_and_wander(ROWS, 0.28, wander, memory) + noise, noise)
    learned = fields.learn_rows(evidence, np.ones(ROWS, bool), LONGEST, 25.0)
    expected = fields.row_prior(posterior_mean_by_quadrature(evidence))
    assert learned.variances == pytest.approx(expected.variances, rel=0.1)  # which is 5% of an sd
