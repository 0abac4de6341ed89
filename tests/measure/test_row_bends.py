from types import SimpleNamespace

import numpy as np
import pytest

from stemcore.measure.distortion.rows import _fitted_bends
from tests.seeds import seeded


def test_two_interfaces_at_one_place_share_the_bend_there():
    places = 20.0 * np.arange(40)
    shifts = 0.02 * np.abs(places - 410) / 2 + np.random.default_rng(seeded(0)).normal(0, 0.001, (2, len(places)))
    profile = SimpleNamespace(places=places, cell_size=20.0)
    bends, covariances = _fitted_bends(shifts, profile, np.array([410.0, 410.0]))
    assert bends.sum(axis=1) == pytest.approx(0.02, abs=1e-4) and np.isfinite(covariances).all()
    assert np.all(covariances @ (1, -1) @ (1, -1) > 1e3 * covariances.sum(axis=(1, 2)))  # how they share it is unknown
