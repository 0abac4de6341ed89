import numpy as np
import pytest

from stemcore.measure.ties import OWN_SD, learn_ties
from tests.seeds import seeded

COLUMNS = 2000
DRAWS = 16


@pytest.mark.statistical
@pytest.mark.parametrize("unlike", [0.0, 0.2])
def test_a_tie_allows_for_how_the_detectors_differ(unlike):
    rng = np.random.default_rng(seeded(0))
    true = rng.uniform(0, 500, (COLUMNS, 2))
    site = np.arange(COLUMNS) % 2
    offsets = np.array([(0.3, -0.1), (-0.2, 0.0)])[site]
    known = rng.normal(0, 0.03, (COLUMNS, 2, 1 + DRAWS))
    known[..., OWN_SD] = 0.03
    known[:10, :, OWN_SD] = np.inf
    there = rng.normal(true, 0.03)
    here = rng.normal(true + offsets, np.hypot(unlike, 0.05))
    errors = rng.normal(0, 0.05, (COLUMNS, 2, DRAWS))
    ties = learn_ties(known, there, here, errors, site, np.ones(COLUMNS, bool))
    assert np.isinf(ties.sds[:10]).all()
    # These are four standard errors of a median and of a robust sd, of a thousand values.
    assert (ties.means - there)[10:] == pytest.approx(offsets[10:], abs=0.16 * np.hypot(unlike, 0.06))
    assert ties.sds[10:] ** 2 == pytest.approx(unlike**2 + 0.03**2, abs=0.3 * (unlike**2 + 0.06**2))
