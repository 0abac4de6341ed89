"""Scatter beyond the stated errors widens means; domains and modulations do not."""

import numpy as np
import pytest

from stemcore.maps.excess import excess_of
from tests.maps.test_domains import ACROSS, CELLS, DOWN, SMOOTH, noisy
from tests.seeds import seeded

pytestmark = pytest.mark.statistical
ONE_PART = np.zeros(len(CELLS), int)


@pytest.mark.parametrize(
    ("real", "parts"),
    [
        (0.0, ONE_PART),
        (np.where(ACROSS > 8, 1.0, 0), np.where(ACROSS > 8, 1, 0)),
        (np.cos(np.pi * 9 * (DOWN + 0.5) / 18), ONE_PART),
    ],
    ids=["noise", "domains", "a modulation"],
)
def test_what_the_errors_or_the_specimen_explain_is_no_excess(real, parts):
    rng = np.random.default_rng(seeded(0))
    assert sum(excess_of(noisy(real, rng), parts, 24.0) is not None for _ in range(50)) <= 4  # one is expected


def test_a_difference_between_regions_holds_under_an_unstated_smooth_error():
    rng = np.random.default_rng(seeded(0))
    weights = np.zeros(len(CELLS))
    weights[(ACROSS < 6) & (DOWN < 6)] = 1 / 36
    weights[(ACROSS >= 12) & (DOWN < 6)] = -1 / 36
    scores = []
    for _ in range(100):
        field = noisy(0.15 * SMOOTH @ rng.standard_normal(len(CELLS)), rng)
        widened = field.errors + excess_of(field, ONE_PART, 24.0).draws()
        scores.append([field.values @ weights / np.std(errors @ weights) for errors in (field.errors, widened)])
    stated, widened = np.mean(np.abs(scores) < 1.96, axis=0)
    assert stated < 0.5 and widened > 0.95 - 3 * np.sqrt(0.05 * 0.95 / 100)
