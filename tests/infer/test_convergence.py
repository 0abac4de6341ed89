"""The diagnostics against ArviZ's, which the package itself does not import."""

import arviz
import numpy as np
import pytest
from scipy import signal

from stemcore.infer import convergence
from tests.seeds import seeded


def chains(memory, shape, shift=0.0, transform=np.asarray):
    noise = np.random.default_rng(seeded(0)).standard_normal(shape)
    return transform(signal.lfilter([1], [1, -memory], noise, axis=1) + shift * np.arange(shape[0])[:, None])


@pytest.mark.parametrize(
    "draws",
    [
        chains(0, (4, 500)),
        chains(0.9, (4, 1001)),
        chains(-0.5, (2, 400)),
        chains(0.5, (4, 300), shift=1),
        chains(0.7, (3, 800), transform=np.exp),
        chains(0.7, (4, 500), transform=np.round),
    ],
    ids=["independent", "sticky", "antithetic", "apart", "long-tailed", "ties"],
)
@pytest.mark.statistical
def test_agrees_with_arviz(draws):
    assert convergence.rhat(draws) == pytest.approx(float(arviz.rhat(draws)))
    assert convergence.ess_bulk(draws) == pytest.approx(float(arviz.ess(draws, method="bulk")), rel=1e-3)
    assert convergence.ess_tail(draws) == pytest.approx(
        float(arviz.ess(draws, method="tail", prob=(0.05, 0.95))), rel=1e-3
    )
    assert convergence.hpd(draws) == pytest.approx(tuple(arviz.hdi(draws.ravel(), 0.95)))


def test_chains_that_are_stuck_apart_have_not_converged():
    assert convergence.rhat(np.repeat([[0.0], [1.0]], 100, axis=1)) > 2
