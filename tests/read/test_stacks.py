import json
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from scipy import ndimage, sparse

import stemcore
from stemcore import InputError
from stemcore.checks.halves import check_errors
from stemcore.cli import main
from stemcore.data.stack import BLANK, DAMAGED, NOISY, PARTIAL, UNLIKE, USED
from stemcore.read.stack.rows import Equations, RowModel
from stemcore.read.stack.template import Template
from stemcore.simulate.scene import CROWDED
from tests.measure.frames import assert_calibrated, measured
from tests.read.stacks import STRAYING, aligned, drifting_scans, stack_of
from tests.seeds import seeded

pytestmark = pytest.mark.statistical

# A frame's mean shift includes that of its wandering rows, whose sd is 0.5 × √(30 / 256); two frames, four sds.
WANDER = 4 * 0.5 * np.sqrt(2 * 30 / 256)
PERFECT = replace(STRAYING, sigma_A=0.0, sigma_B=0.0, sigma_beta_A=0.0, sigma_beta_B=0.0)


@pytest.fixture(scope="module")
def drifting():
    frames, path, truth = stack_of()
    return frames, path, truth, aligned(frames)


def test_shifts_are_found_to_a_small_part_of_a_pixel():
    frames, path, _ = stack_of(CROWDED)
    # Over 20 stacks the sd is 0.013 px, and 0.002 px without noise. A fit to the true specimen would have 0.009 px.
    assert np.abs(aligned(frames).stack.shifts - path).max() < 4 * 0.013


@pytest.mark.parametrize("turns", [(0,), (0, 1), (0, 3, 2, 1)])
def test_columns_are_measured_in_the_first_frames_coordinates(turns):
    frames, path, truth = stack_of(replace(STRAYING, rotation=10.0), frames=8, turns=turns)
    image = aligned(frames)
    measurement, columns = measured(image)
    assert image.shape == frames.shape[1:] and not image.stack.doubts()
    assert image.stack.turns.tolist() == list(np.resize(turns, 8))
    assert np.abs(image.stack.shifts - path).max() < WANDER
    assert np.abs(np.mean(measurement.columns - truth.nearest(measurement.columns[:, :2]), axis=0)[:2]).max() < WANDER
    assert_calibrated(measurement, columns, truth.columns, 0.07)


def test_straying_rows_are_sharpened_and_the_noise_stays_white():
    scene = replace(PERFECT, jitter=1.0, wander=1.0, psi_A=3.0, psi_B=3.0)
    inside = np.s_[29:225, 29:225]
    frames = stack_of(scene, frames=12, drift=0)[0]
    perfect = stack_of(replace(scene, jitter=0.0, wander=0.0), frames=12, drift=0)[0].mean(axis=0)
    ideal, ours, plain = (image[inside].std() for image in (perfect, aligned(frames).pixels, frames.mean(axis=0)))
    assert abs(ideal - ours) < (ideal - plain) / 3
    noise = aligned(stack_of(CROWDED)[0]).stack.difference[20:-20, 20:-20]
    for lines in (noise, noise.T):
        assert abs(np.mean(lines[1:] * lines[:-1]) / np.mean(noise**2)) < 0.05


def test_a_real_layer_along_the_rows_survives():
    scene = replace(STRAYING, polar=0.3, wall=180.0, boundary=90.0, sigma_A=0.0, alpha1=0.0, alpha0=0.0)
    image = aligned(stack_of(scene)[0])
    maps = stemcore.map_crystal(image, stemcore.locate_columns(image))
    change = maps.difference("displacement_x", (0, 150, 256, 256), (0, 0, 256, 100))
    assert abs(change.value - 0.6) < 3 * change.sd + 0.05  # B's own scatter is in the displacements


def test_jumps_of_more_than_a_cell_do_not_slip():
    frames, path, _ = stack_of(path=[(0, 0), (23, 2), (25, 26), (-4, 27), (-22, -21)])
    stack = aligned(frames).stack
    assert np.abs(stack.shifts - path).max() < WANDER and not stack.doubts()


def test_a_steady_drift_of_nearly_a_cell_is_found_from_all_the_pairs_together():
    faint = replace(PERFECT, sigma_beta_A=32.0, sigma_beta_B=32.0)
    frames, path, _ = stack_of(faint, size=400, path=np.arange(8)[:, None] * (21, 0))
    stack = aligned(frames).stack
    assert np.abs(stack.shifts - path)[stack.used].max() < WANDER and stack.used.sum() > 5


def test_a_perfect_lattice_takes_the_smallest_drift_and_says_so():
    frames, path, _ = stack_of(PERFECT, frames=10, drift=30)
    stack = aligned(frames).stack
    assert np.abs(stack.shifts - path).max() < WANDER and not stack.turns.any()
    assert "smallest drift" in stack.notes()[-1] and not stack.doubts()
    assert "different cells" in aligned(stack_of(PERFECT, path=[(0, 0), (1, 0), (11, 0)])[0]).stack.doubts()[0]


def spoil(frame, fault):
    rng = np.random.default_rng(seeded(0))
    if fault == "blank":
        frame[:] = 100
    elif fault == "unscanned":
        frame[120:] = 0
    elif fault == "beam off":
        frame[170:] = rng.poisson(2, frame[170:].shape) * 54
    elif fault == "noise":
        frame[:] = rng.permutation(frame.ravel()).reshape(frame.shape)
    elif fault == "elsewhere":
        frame[:] = ndimage.rotate(frame, 25, reshape=False, mode="reflect")
    elif fault == "burst":
        frame[100:130] += rng.normal(0, 1000, frame[100:130].shape)
    elif fault == "loud":
        frame += rng.normal(0, 900, frame.shape)


@pytest.mark.parametrize("place", [0, 3])
@pytest.mark.parametrize(
    ("fault", "named"),
    [
        ("blank", BLANK),
        ("unscanned", PARTIAL),
        ("beam off", DAMAGED),
        ("noise", UNLIKE),
        ("elsewhere", UNLIKE),
        ("burst", DAMAGED),
        ("loud", NOISY),
    ],
)
def test_a_bad_frame_is_left_out_with_a_note(drifting, fault, named, place):
    frames = drifting[0].copy()
    path = drifting[1]
    spoil(frames[place], fault)
    stack = aligned(frames).stack
    assert stack.faults.tolist() == [named if number == place else USED for number in range(6)]
    first_used = 1 if place == 0 else 0
    assert np.abs(stack.shifts - (path - path[first_used]))[stack.used].max() < WANDER
    assert f"Frame {place} is" in stack.notes()[1]


def test_frames_that_disagree_are_not_averaged(drifting):
    other = stack_of(replace(STRAYING, spacing=31.0), frames=2)[0][0, :250, :250]
    image = aligned(np.array([drifting[0][0, :250, :250], other]))
    assert np.array_equal(image.pixels, drifting[0][0, :250, :250])
    assert "Only 1 of the 2 frames agree" in image.stack.doubts()[0]


def test_noise_is_not_aligned():
    assert aligned(np.random.default_rng(seeded(0)).normal(size=(4, 64, 64))).stack.used.sum() == 1


def test_another_place_on_the_same_crystal_is_doubted(drifting):
    stack = aligned(np.array([*drifting[0], stack_of(seed=5)[0][0]])).stack
    assert stack.doubts()[0].startswith("Frame 6 is placed by the lattice alone")


def test_edges_that_few_frames_reach_are_masked_and_lone_pixels_are_not():
    frames = stack_of(path=np.arange(6)[:, None] * (4, 0))[0][:, :200]
    frames[2, 50, 60] = np.nan
    frames[3, 70, 80] = 1e5
    image = aligned(frames)
    reached = image.shape[1] - image.masked.sum(axis=1)
    assert (
        np.median(reached) == image.shape[1] - 12 and image.masked[:, -8:].all() and not image.masked[2:-2, 3:-16].any()
    )
    assert np.sum(image.pixels > 8000) == 1


def test_the_template_agrees_with_plain_interpolation():
    rng = np.random.default_rng(seeded(0))
    values = ndimage.gaussian_filter(rng.standard_normal((60, 80)), 4).astype(np.float32)
    rows = rng.standard_normal((4, 60)) * [[2], [2], [0.1], [0.01]]
    y, x = np.indices(values.shape)
    seen = ndimage.map_coordinates(values, [y - rows[1, :, None], x - rows[0, :, None]], mode="nearest")
    frame = ((1 + rows[2, :, None]) * seen + rows[3, :, None]).astype(np.float32)
    assert np.abs(Template(values, 10).compare(frame, rows)[0][8:-8, 8:-8]).max() < 0.003 * values.std()


def test_the_rows_fit_is_the_dense_posterior_mean():
    rng = np.random.default_rng(seeded(0))
    model = RowModel.generous(40)
    count = 40
    roots = rng.standard_normal((count, 4, 4))
    information = roots @ roots.transpose(0, 2, 1)
    goals = rng.standard_normal((count, 4))
    order = np.arange(4 * count).reshape(count, 4).T.ravel()
    terms = np.c_[np.ones(count), np.linspace(-1, 1, count)]
    covariance = sparse.block_diag(
        [
            np.linalg.inv(prior.precision.toarray()) + sd**2 * terms @ terms.T
            for prior, sd in zip(model.priors, (30, 30, 3, 3), strict=True)
        ]
    ).toarray()
    precision = np.linalg.inv(covariance) + sparse.block_diag(information).toarray()[np.ix_(order, order)]
    found = model.fit(Equations(information, goals), np.zeros((4, count)))
    assert found.ravel() == pytest.approx(np.linalg.solve(precision, goals.ravel()[order]), abs=1e-6)


def test_the_odd_and_even_frames_agree_in_each_small_stack_whose_rows_stray():
    for seed in range(4):
        image = aligned(stack_of(seed=seed)[0])
        found = check_errors(image, stemcore.locate_columns(image))
        assert found.check.severity == "note" and len(found.ratios) == 4
        for agreement in found.agreements.values():
            assert abs(np.log(agreement.ratio)) < 3 / np.sqrt(2 * agreement.values / 4)


def test_the_odd_and_even_frames_test_the_error_bars():
    # Under a steady scan only neighbours share their errors, so a quarter of the values count as independent.
    image = aligned(stack_of(CROWDED)[0])
    columns = stemcore.locate_columns(image)
    for found in check_errors(image, columns).agreements.values():
        assert abs(np.log(found.ratio)) < 3 / np.sqrt(2 * found.values / 4)
    assert "bars account" in str(check_errors(image, columns))
    # As if the beam moved the columns back and forth.
    frames = stack_of(drift=0)[0]
    frames[1::2] = stack_of(replace(STRAYING, sigma_A=0.8), drift=0)[0][1::2]
    image = aligned(frames)
    checks = stemcore.map_crystal(image, stemcore.locate_columns(image)).checklist()
    assert [check.severity for check in checks if check.code == "odd_and_even_frames"] == ["warning"]


def test_memory_does_not_grow_with_the_frames(tmp_path):
    frames = stack_of(frames=24, size=400)[0]
    peaks = []
    for count in (8, 24):
        tifffile.imwrite(tmp_path / "a.tif", frames[:count])
        tracemalloc.start()
        stemcore.read_image(tmp_path / "a.tif")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 4 * frames[0].nbytes


def test_several_files_are_one_stack_in_the_shell_and_in_a_saved_file(drifting, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    frames, _, _, image = drifting
    names = [f"f{number}.tif" for number in range(7, 13)]
    for name, frame in zip(names, frames, strict=True):
        tifffile.imwrite(name, frame)
    assert main(["map", "f*.tif", "--stack", "--out", "out"]) == 0
    assert "odd and the even" in "".join(capsys.readouterr())
    assert "Drift" in (tmp_path / "out/report.html").read_text("utf-8")
    maps = stemcore.load_analysis("out/analysis.stemcore")
    assert np.array_equal(maps.image.pixels, image.pixels, equal_nan=True)
    checked = json.loads((tmp_path / "out/result.json").read_text())["odd_and_even_frames"]
    assert checked["heights"]["ratio"] == pytest.approx(maps.check_errors().ratios["heights"])
    assert f"{' '.join(names)} --stack" in maps.crystal.recipe.command(maps.settings, "map")
    assert f"read_image({names})" in maps.crystal.recipe.python(maps.settings, "map")
    assert main(["info", *sorted(names), "--stack", "--no-align", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["pixel_sum"] == pytest.approx(frames.sum(dtype=float) / 6)
    assert main(["info", *names]) == 2 and "--stack" in capsys.readouterr().err
    tifffile.imwrite("small.tif", frames[0, :100])
    with pytest.raises(InputError, match="not frames of one stack"):
        stemcore.read_image([*names, "small.tif"])


@pytest.mark.parametrize(("drift", "turns"), [((13, -9), (0, 1)), ((-5, 24), (0, 3)), ((7, 7), (0, 1, 2, 3))])
def test_scans_at_right_angles_take_a_large_drift_out(drift, turns):
    image = aligned(drifting_scans(drift, turns)[0])
    assert image.stack.used.all() and tuple(image.stack.turns) == turns
    # Any one frame is out by 2 to 7%; the B columns' own disorder leaves 0.03%.
    assert np.allclose(stemcore.locate_columns(image).lattice_vectors_px / STRAYING.spacing, np.eye(2), atol=0.0015)


def test_a_blurred_frame_is_called_blurred():
    frames = stack_of(drift=2)[0]
    frames[4] = ndimage.gaussian_filter(frames[4], 6)
    assert "Frame 4 is blurred" in " ".join(aligned(frames).stack.notes())
