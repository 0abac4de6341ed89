from dataclasses import replace

import numpy as np
import pytest

import stemcore
from stemcore.checks.microscope import microscope_of
from stemcore.data.image import Region
from stemcore.data.render import render_columns
from stemcore.measure import learning, strips, whole_frame
from stemcore.measure.gauss_newton import take_step
from stemcore.measure.kernels.records import OWN_SIZE
from stemcore.measure.noise_learning import learn_white_noise
from stemcore.measure.own_shapes import OwnPriors
from stemcore.measure.row_priors import generous_priors
from stemcore.measure.scan import StartingColumns, frame_of, prepare
from stemcore.measure.support import has_quiet_gaps
from stemcore.measure.whole_frame import measure, measure_from, starting_columns
from stemcore.simulate.scene import ALL_FAULTS
from tests.measure.frames import SMALL, assert_calibrated, filled_frame, frame, measured, rms
from tests.seeds import seeded

pytestmark = pytest.mark.statistical

EVERY_FAULT = {name: getattr(ALL_FAULTS, name) for name in (*ALL_FAULTS.faults, "gain")}


@pytest.mark.parametrize(
    ("faults", "worst"),
    [
        ({}, 0.06),
        ({"skirt": 0.3}, 0.06),
        ({"ellipticity": 1.2}, 0.06),
        ({"jitter": 0.5}, 0.06),
        ({"wander": 0.5}, 0.06),
        ({"background_slope": 4000.0}, 0.1),
        ({"lag": 1.0}, 0.06),
        (EVERY_FAULT, 0.1),
    ],
    ids=lambda value: "+".join(value) if isinstance(value, dict) else None,
)
def test_displacements_are_precise_and_their_errors_hold(faults, worst):
    _, truth, measurement, columns = frame(**faults)
    assert measurement.settled
    assert_calibrated(measurement, columns, truth.columns, worst)


@pytest.mark.parametrize(
    ("faults", "worst"),
    [({"wander": 0.5}, 0.1), ({"wander": 0.25}, 0.1), (EVERY_FAULT, 0.15)],
    ids=["wander", "slight", "all"],
)
def test_the_errors_of_a_small_frame_hold_under_straying_rows(faults, worst):
    """Without its rows, such a frame errs by 0.24 px."""
    _, truth, measurement, columns = frame(side=7, **faults)
    assert_calibrated(measurement, columns, truth.columns, worst)


def learned(**faults):
    image, _, measurement, _ = frame(**faults)
    return microscope_of(measurement, image)


def test_a_perfect_microscope_is_learned_as_one():
    microscope = learned()
    assert not microscope.has_rows
    # A skirt is never ruled out, which leaves each width uncertain by about a hundredth.
    sds = frame()[2].widths()[1:].std(axis=0)
    misses = np.subtract([shape.width for shape in microscope.shapes], [SMALL.psi_A, SMALL.psi_B])
    assert np.all(np.abs(misses) < 3 * sds) and np.all(sds < 0.02 * SMALL.psi_B)
    assert max(shape.ellipticity for shape in microscope.shapes) < 1.01
    assert np.abs(microscope.correlations[:, 1]).max() < 0.03
    assert microscope.noise_sds**2 == pytest.approx(SMALL.gain * microscope.levels, rel=0.15)


def test_each_fault_is_learned_at_its_size():
    assert learned(jitter=0.5).jitter == pytest.approx(0.5, rel=0.2)
    assert learned(wander=0.5).wander > 2 * learned(wander=0.5).jitter
    assert learned(skirt=0.3).shapes[0].skirt > 0.02
    shape = learned(ellipticity=1.2).shapes[0]
    assert (shape.ellipticity, shape.angle_deg) == pytest.approx((1.2, 30), rel=0.05)
    assert learned(lag=1.0).correlations[:, 1] == pytest.approx([np.exp(-1), 0], abs=0.05)


def test_the_fast_axis_is_found():
    image, truth, upright, _ = frame(jitter=0.5)
    measurement, columns = measured(stemcore.Image(image.pixels.T))
    assert (upright.transposed, measurement.transposed) == (False, True)
    assert_calibrated(measurement, columns, truth.columns[:, [1, 0]], 0.06)


@pytest.mark.parametrize("is_transposed", [False, True])
def test_a_wedge_of_thickness_does_not_pass_for_the_fast_axis(is_transposed):
    scene = replace(ALL_FAULTS, side=14, rotation=2.0, jitter=0.2, wander=0.2, sigma_beta_A=30.0, sigma_beta_B=15.0)
    pixels = filled_frame(scene, seed=seeded(0), thinnest=0.2).pixels
    assert measured(stemcore.Image(pixels.T if is_transposed else pixels))[0].transposed == is_transposed


@pytest.mark.parametrize("value", [0.0, 65_535.0])
def test_dropped_scan_lines_hardly_move_the_columns(value):
    image, truth, _, whole = frame()
    pixels = image.pixels.copy()
    lines = np.rint(truth.columns[[30, 60, 100], 1]).astype(int)  # through the middle of columns
    pixels[lines] = value
    measurement, columns = measured(dropped := stemcore.Image(pixels))
    assert np.array_equal(np.flatnonzero(dropped.masked.any(axis=1)), np.unique(lines))
    assert columns.n_a == whole.n_a
    assert_calibrated(measurement, columns, truth.columns[:, :2], 0.06)


def test_spikes_and_scattered_gaps_are_masked():
    image, truth, _, whole = frame()
    pixels = image.pixels.astype(float)
    rng = np.random.default_rng(seeded(0))
    spikes, gaps = rng.integers(40, len(pixels) - 40, (2, 2, 40))
    pixels[tuple(spikes)] = 20_000
    pixels[tuple(gaps)] = np.nan
    measurement, columns = measured(stemcore.Image(pixels))
    assert columns.n_a >= 0.9 * whole.n_a
    assert 36 <= len(measurement.spikes) <= 44
    assert_calibrated(measurement, columns, truth.columns, 0.06)


def test_strips_agree_with_one_piece_whatever_the_jobs(monkeypatch):
    image, truth, whole, columns = frame(jitter=0.5)
    monkeypatch.setattr(strips, "_WIDEST", 10.0)
    monkeypatch.setattr(strips, "_STRIP", 10.0)
    one, two = (measure(image, columns, jobs=jobs) for jobs in (1, 2))
    assert (len(whole.strips), len(one.strips)) == (1, 2)
    assert np.array_equal(one.columns, two.columns)
    assert_calibrated(one, columns, truth.columns, 0.06)
    assert rms(one.residuals(image)[30:-30, 30:-30]) == pytest.approx(
        rms(whole.residuals(image)[30:-30, 30:-30]), rel=0.02
    )


@pytest.mark.parametrize(
    ("faults", "at_one_end", "held"),
    [({}, {}, [True, True, True]), ({}, {"gain": 60.0}, [False, True, True]), ({"jitter": 0.3}, {}, [])],
    ids=["alike", "noisier", "rows"],
)
def test_two_strips_warm_start_their_like_unless_the_rows_stray(monkeypatch, faults, at_one_end, held):
    scene = replace(SMALL, side=36, **faults)
    (image, truth), (other, _) = (
        stemcore.simulate_image(own, seed=seeded(0)) for own in (scene, replace(scene, **at_one_end))
    )
    image = stemcore.Image(np.hstack([other.pixels[:260, :110], image.pixels[:260, 110:]]))
    columns = stemcore.locate_columns(image)
    outcomes = []

    def recorded(fit, settle=learning.settle_in_one_round):
        outcome = settle(fit)
        outcomes.append(outcome is not None)
        return outcome

    monkeypatch.setattr(whole_frame, "rows_run_along_y", lambda _: False)  # without rows, either axis may be taken
    monkeypatch.setattr(strips, "_STRIP", 11.0)
    monkeypatch.setattr(learning, "settle_in_one_round", recorded)
    measurement = measure(image, columns, jobs=2)
    assert (len(measurement.strips), sorted(outcomes), measurement.settled) == (5, held, True)
    assert_calibrated(measurement, columns, truth.columns, 0.1)
    if held and all(held):
        assert np.array_equal(measure(image, columns).columns, measurement.columns)


def test_a_step_in_single_precision_is_that_in_double():
    # Whole fits differ by more, since rounding can tip the choices that are made between steps.
    image, _, _, columns = frame(**EVERY_FAULT)
    scan = prepare(image, starting_columns(columns)).scan
    stepped = []
    for in_doubles in (False, True):
        fit = learning.starting_fit(*frame_of(scan, threads=1))
        take_step([fit], 8)
        learn_white_noise(fit)
        fit.row_priors = generous_priors(fit)
        fit.own_priors = OwnPriors.generous(2, OWN_SIZE)
        fit.needs_doubles = in_doubles
        errors = take_step([fit], learning.DRAWS, is_last=True)[0].errors
        stepped.append(fit.model.columns)
    singles, doubles = stepped
    # A twentieth of an sd adds a quarter of a percent to an error's variance.
    assert 0 < rms((singles - doubles) / fit.layout.columns(errors.local).std(axis=-1)) < 0.05


def test_two_threads_on_one_piece_give_the_same_result():
    image, _, whole, columns = frame(wander=0.5)
    assert np.array_equal(measure(image, columns, jobs=2).errors, whole.errors)


def test_any_number_of_sites_is_measured():
    rng = np.random.default_rng(seeded(0))
    widths = np.array([3.4, 3.0, 2.6])
    cells = 30.0 * (1 + np.argwhere(np.ones((7, 7))))
    points = np.vstack([cells + step for step in ((0, 0), (15, 15), (15, 0))]) + rng.normal(0, 0.3, (3 * len(cells), 2))
    site = np.repeat(np.arange(3), len(cells))
    true = np.column_stack([points, np.array([3000.0, 1500.0, 700.0])[site] * rng.normal(1, 0.05, len(site))])
    image = stemcore.Image(rng.normal(100 + render_columns((256, 256), true, widths[site]), 40))
    starts = np.column_stack([np.rint(points), np.array([2500.0, 1500.0, 800.0])[site]])
    measurement = measure_from(image, StartingColumns(site, starts, len(site), np.full(3, 3.0), 30 / np.sqrt(3)))
    assert measurement.widths()[0] == pytest.approx(widths, rel=0.02)
    standard = (measurement.columns - true) / measurement.errors.std(axis=0)
    assert rms(standard) == pytest.approx(1, abs=4 / np.sqrt(2 * standard.size) + 2 / len(measurement.errors))


def test_the_boxes_of_the_papers_generator_are_not_taken_for_a_frame():
    for scene, quiet in ((stemcore.Scene(side=9), True), (replace(SMALL, side=9), False)):
        image, _ = stemcore.simulate_image(scene, seed=seeded(0))
        assert has_quiet_gaps(image, stemcore.locate_columns(image)) == quiet


@pytest.mark.parametrize(
    "changes",
    [{"gain": 0.0}, {"skirt": 0.3, "contamination": 0.03, "sigma_beta_A": 10.0, "sigma_beta_B": 10.0}],
    ids=["correlated noise", "a pure compound under contamination"],
)
def test_the_background_does_not_pass_for_a_skirt(changes):
    _, truth, measurement, _ = frame(**changes, side=16)
    is_b = measurement.site == 1
    miss = measurement.columns[is_b, 2].mean() - truth.columns[truth.site == 1, 2].mean()
    assert abs(miss) < 3 * measurement.errors[:, is_b, 2].mean(axis=1).std()


@pytest.mark.parametrize("turn", [np.asarray, np.rot90, lambda pixels: pixels[::-1, ::-1]])
def test_a_part_is_predicted_as_it_is_in_the_whole(monkeypatch, turn):
    monkeypatch.setattr(strips, "_WIDEST", 10.0)
    monkeypatch.setattr(strips, "_STRIP", 6.0)
    pixels = frame(jitter=0.5)[0].pixels.copy()
    pixels[150, 160] = 20_000
    measurement = measured(image := stemcore.Image(turn(pixels)))[0]
    part = Region(130, 40, 230, 190)
    left, top = measurement.region[:2]
    whole = measurement.residuals(image)[40 - top : 190 - top, 130 - left : 230 - left]
    assert np.array_equal(measurement.residuals(image, part), whole, equal_nan=True) and np.isnan(whole).any()
