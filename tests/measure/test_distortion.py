"""The scan's distortion in lattices whose shifts are known, with no image."""

import numpy as np
import pytest
from scipy import ndimage

from stemcore.measure.distortion.correction import ScanEvidence, find_distortion
from stemcore.measure.distortion.profiles import Lattice, detrended
from stemcore.measure.distortion.rows import Rows
from tests.measure.frames import rms
from tests.seeds import seeded

pytestmark = pytest.mark.statistical

SIDE = 500
CELL = 25.0
CELLS = np.argwhere(np.ones((20, 20)))
PLACES = CELL * (CELLS + 0.5)
PIXELS = np.arange(float(SIDE))
STILL = np.zeros((2, SIDE))


def judged(shifts, rng, rows=None, noise=0.05):
    """Return the distortion of a lattice with these shifts, and the shifts (n, 2, 1 + draws) that it leaves."""
    cases = rng.normal(0, noise, (*PLACES.shape, 65))
    cases[..., 0] += PLACES + shifts
    found = find_distortion(
        Lattice(CELLS, np.zeros(len(CELLS), int), cases, CELL), cases[..., 0], ScanEvidence(rows=rows)
    )
    left = cases if found.changes is None else cases + found.changes
    return found, left - np.dstack([PLACES, np.zeros_like(cases[..., 1:])])


def at_columns(shifts, axis):
    return np.column_stack([np.interp(PLACES[:, axis], PIXELS, own) for own in shifts])


def wander(rng, size, memory):
    smooth = ndimage.gaussian_filter1d(rng.standard_normal((2, 3 * SIDE)), memory)[:, SIDE:-SIDE]
    return size * smooth / rms(smooth)


def bend(axis, strain):
    shifts = np.zeros((2, SIDE))
    shifts[axis] = strain * np.maximum(PIXELS - PLACES[10, 1], 0)
    return shifts


def coils(rng, axis):
    """A wave, and a lag that ends a sixteenth of the way along the row."""
    phases = 2 * np.pi * (rng.uniform(1.2, 2.4) * PIXELS / SIDE + rng.random((2, 1)))
    shifts = 0.3 * np.sin(phases)
    shifts[axis] += np.maximum(1 - 16 * PIXELS / SIDE, 0)
    return shifts


def film_strain(left, axis):
    """Return the film's strain less the substrate's, and its sd."""
    lines = left[:, axis].reshape(20, 20, -1).mean(axis=1 - axis)
    film = (lines[19] - lines[11]) / (8 * CELL)
    substrate = (lines[9] - lines[0]) / (9 * CELL)
    value, *errors = film - substrate
    return value, rms(np.array(errors))


@pytest.mark.parametrize("axis", [0, 1])
def test_a_film_across_the_rows_is_neither_biased_by_settling_nor_lost_in_its_interval(axis):
    rng = np.random.default_rng(seeded(0))
    rows = Rows(axis, SIDE, PIXELS, STILL)
    frames = [judged(at_columns(coils(rng, axis) + bend(axis, 0.03), axis), rng, rows)[1] for _ in range(20)]
    values, sds = np.transpose([film_strain(left, axis) for left in frames])
    bias_of_the_lag = 0.6 / (9 * CELL)
    assert abs(values.mean() - 0.03) < bias_of_the_lag / 3 + 3 * values.std() / np.sqrt(len(values))
    assert rms(values - 0.03) < sds.mean() < 0.0055


def test_a_lag_at_a_surface_within_the_frame_is_kept():
    rng = np.random.default_rng(seeded(0))
    shifts = at_columns(coils(rng, 0)[:, ::-1], 0)
    _, left = judged(shifts, rng, Rows(0, 2 * SIDE, PIXELS, STILL))
    in_far_half = PLACES[:, 0] > SIDE / 2
    assert rms((left[..., 0] - shifts)[in_far_half]) < 0.06


def test_what_the_rows_took_of_a_film_along_them_is_given_back():
    rng = np.random.default_rng(seeded(0))
    taken = bend(1, 0.005)
    found = []
    for _ in range(12):
        rows = Rows(0, SIDE, PIXELS, wander(rng, 0.1, 8) + taken)
        found.append(film_strain(judged(at_columns(bend(1, 0.03) - taken, 1), rng, rows)[1], 1))
    values, sds = np.transpose(found)
    assert values.mean() == pytest.approx(0.03, abs=4 * values.std() / np.sqrt(len(values)))
    assert 0.4 < rms((values - 0.03) / sds) < 1.7


@pytest.mark.parametrize("is_false", [False, True])
def test_slow_shifts_of_the_rows_are_given_back_if_they_bend_the_lattice(is_false):
    rng = np.random.default_rng(seeded(0))
    slow = wander(rng, 1.5, 80)
    shifts = -at_columns(slow, 1) if is_false else 0
    _, left = judged(shifts, rng, Rows(0, SIDE, PIXELS, slow))
    assert rms(detrended(left[..., 0], PLACES[:, 1])) < 0.15 * rms(slow)


def test_a_shake_of_whole_lines_is_in_the_errors_however_large_its_strain():
    rng = np.random.default_rng(seeded(0))
    frames = [judged(at_columns(wander(rng, 1.2, 15), 1), rng) for _ in range(6)]
    steps = np.array([np.diff(left.reshape(20, 20, 2, -1).mean(axis=0), axis=0) for _, left in frames])
    assert rms(steps[..., 0]) / rms(steps[..., 1:]) == pytest.approx(1, abs=0.2)
    assert sum(len(found.interfaces) for found, _ in frames) <= 2


def test_a_steady_gradient_is_kept_and_is_no_interface():
    rng = np.random.default_rng(seeded(0))
    bow = np.array([0.04 * (PIXELS - SIDE / 2) ** 2 / SIDE / 2, 0 * PIXELS])
    rows = Rows(0, SIDE, PIXELS, STILL)
    frames = [judged(at_columns(bow + coils(rng, 0), 0), rng, rows) for _ in range(8)]
    gradients = [2 * SIDE * np.polyfit(PLACES[:, 0], left[:, 0, 0], 2)[0] for _, left in frames]
    assert np.mean(gradients) == pytest.approx(0.04, abs=4 * np.std(gradients) / np.sqrt(len(gradients)))
    assert sum(len(found.interfaces) for found, _ in frames) <= 1
