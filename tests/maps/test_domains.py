"""Domains and smoothing: on measured frames, and on many fields with known errors."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from stemcore import MapSettings
from stemcore.maps.domains import described, domain_labels
from stemcore.maps.field import Field
from stemcore.maps.smoothing import smoothed
from stemcore.maps.sublattice import Sublattice
from stemcore.simulate.scene import PURE
from tests.maps.truths import mapped, wall_misses
from tests.seeds import seeded

pytestmark = pytest.mark.statistical
CELLS = np.indices((18, 18)).reshape(2, -1).T
CAGES = (CELLS[:, None] + [[0, 0], [1, 0], [0, 1], [1, 1]]) @ (19, 1)
OWN = Sublattice(
    np.arange(len(CELLS)), CELLS, 24.0 * CELLS, 24 * np.eye(2), CAGES, CELLS, 0 * CELLS[:, 0], np.eye(2)[None]
)
SMOOTH = np.linalg.cholesky(np.exp(-cdist(CELLS, CELLS) / 4))
ACROSS, DOWN = CELLS.T


def noisy(values, rng, by_row=0.0):
    """Return a field of these values with errors of sd 0.1, and others that a row shares."""
    errors = 0.1 * rng.standard_normal((65, len(CELLS))) + by_row * rng.standard_normal((65, 18))[:, DOWN]
    return Field(values + errors[0], errors[1:], np.ones(len(CELLS)), OWN.points)


def domains_of(vectors, rng, by_row=0.0):
    x = noisy(np.real(vectors), rng, by_row)
    y = noisy(np.imag(vectors), rng, by_row)
    return described(OWN, domain_labels(OWN, x, y).labels, (x, y), np.dstack([x.errors, y.errors]))


@pytest.mark.parametrize(
    ("field", "by_row"),
    [
        (lambda rng: 0, 0.0),
        (lambda rng: 1, 0.3),
        (lambda rng: SMOOTH @ rng.standard_normal((len(CELLS), 2)) @ (1, 1j), 0.0),
        (lambda rng: CELLS @ rng.standard_normal(2) / 9, 0.0),
        (lambda rng: 9.0 * (rng.random(len(CELLS)) < 0.01), 0.0),
    ],
    ids=["noise", "noisy rows", "a smooth random field", "a slope", "stray columns"],
)
def test_what_has_no_wall_is_one_domain(field, by_row):
    rng = np.random.default_rng(seeded(0))
    found = [domains_of(field(rng), rng, by_row).domains for _ in range(30)]
    assert sum(len(domains) > 1 or domains[0].alternation is not None for domains in found) <= 1


def test_four_domains_with_their_shares_and_directions():
    quarter = (ACROSS >= 11) + 2 * (DOWN >= 8)
    found = domains_of(1j**quarter, np.random.default_rng(seeded(0)))
    by_size = np.argsort(-np.bincount(quarter))
    assert np.array_equal(by_size[found.labels], quarter)
    assert len(found.walls) == 4
    for domain, label in zip(found.domains, by_size, strict=True):
        assert domain.share == pytest.approx(np.mean(quarter == label))
        assert abs((domain.angle_deg.value - 90 * label + 180) % 360 - 180) < 4 * domain.angle_deg.sd


def test_a_wide_wall_is_no_domain():
    assert len(domains_of(np.tanh((ACROSS - 8.5) / 1.2), np.random.default_rng(seeded(0))).domains) == 2


def test_antipolar_domains_differ_in_their_axes():
    stripes = np.where(ACROSS < 10, np.sign(np.sin(np.pi * (DOWN + 0.5) / 2)), 1j * (-1.0) ** ACROSS)
    found = domains_of(stripes, np.random.default_rng(seeded(0)))
    assert np.mean(found.labels == (ACROSS >= 10)) > 0.97
    for domain, axis, cells in zip(found.domains, (0, 90), (4, 2), strict=True):
        size, angle, period = domain.alternation
        assert abs(size.value - 1) < 4 * size.sd + 1 / 9**2  # the odd stripe of nine gives a mean
        assert abs((angle.value - axis + 90) % 180 - 90) < 4 * angle.sd
        assert period == pytest.approx(24 * cells, rel=0.05)


def test_smoothing_learns_its_strength_and_keeps_a_wall():
    rng = np.random.default_rng(seeded(0))

    def errors(true):
        field = noisy(true, rng)
        found = smoothed(field, CELLS)
        assert np.mean(np.abs(found.values - true) < 1.96 * found.sds) > 0.95 - 3 * np.sqrt(
            0.05 * 0.95 / (len(true) / 4)
        )
        return found.values - true, field.values - true

    smooth, raw = errors(1.0 * (ACROSS >= 9))
    assert smooth[abs(ACROSS - 8.5) > 3].std() < raw.std() / 2
    assert np.abs(smooth * np.sign(ACROSS - 8.5))[abs(ACROSS - 8.5) < 1].max() < 0.4
    assert abs(np.mean((smooth * np.sign(ACROSS - 8.5))[abs(ACROSS - 8.5) < 1])) < 0.1  # a plain mean loses a third
    smooth, raw = errors(rng.standard_normal(len(CELLS)))
    assert np.std(smooth - raw) < raw.std() / 4


@pytest.mark.parametrize("wall", [{"wall": 180.0, "boundary": 90.0}, {"wall": 90.0, "boundary": 45.0}], ids=str)
def test_a_wall_is_placed_within_a_cell(wall):
    maps, _ = mapped(polar=1.0, **wall)
    domains = maps.domains()
    assert wall_misses(maps, replace(PURE, side=13, **wall)).max() < 1
    assert np.all(np.abs(domains["displacement"] - 1) < 4 * domains["displacement_sd"])
    assert maps.finding().startswith("Two domains")
    assert maps.with_settings(MapSettings(less="mean", smooth=True)).table()["domain"].equals(maps.table()["domain"])
