import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, optimize, stats
from scipy.spatial import KDTree

from stemcore import Image, InputError, Scene, locate_columns, place_windows, simulate_image
from stemcore.data.columns import XY, Status
from stemcore.locate.edits import add_column, remove_columns, swap_sites
from stemcore.locate.given import columns_at
from stemcore.locate.refine import fit_columns
from tests.crystals import STRUCTURES, crystal
from tests.seeds import known_fault, seeded

pytestmark = pytest.mark.statistical


def fit_from_truth(frame, row):
    """Fit the appendix's ellipse with SciPy, in a disc that reaches nearly half-way to the next column."""
    x0, y0 = frame.positions[row]
    width = frame.widths[frame.site[row]]
    y, x = np.ogrid[: frame.pixels.shape[0], : frame.pixels.shape[1]]
    nearest = np.sort(np.linalg.norm(frame.positions - (x0, y0), axis=1))[1]
    y, x = np.nonzero((x - x0) ** 2 + (y - y0) ** 2 <= max(2.5, min(0.45 * nearest, 2 * width)) ** 2)
    values = frame.pixels[y, x]

    def residuals(parameters):
        centre_x, centre_y, height, background, long, short, angle = parameters
        along = (x - centre_x) * np.cos(angle) + (y - centre_y) * np.sin(angle)
        across = (x - centre_x) * np.sin(angle) - (y - centre_y) * np.cos(angle)
        return height * np.exp(-((along / long) ** 2 + (across / short) ** 2) / 2) + background - values

    start = [x0, y0, np.ptp(values), values.min(), width * 1.05, width, 0.1]
    return optimize.least_squares(residuals, start, max_nfev=60).x[XY]


@settings(max_examples=30)
@given(
    seed=st.integers(0, 10_000).map(seeded),
    structure=st.sampled_from(list(STRUCTURES)),
    spacing=st.floats(10, 60),
    cells=st.tuples(st.integers(10, 16), st.integers(10, 16)),
    rotation=st.floats(-180, 180),
    shear=st.floats(-0.08, 0.08),
    b_height=st.floats(0.3, 0.85),
    noise=st.floats(0.001, 0.005),
    scale=st.sampled_from([1, 1e-4, 4e4]),
    offset=st.sampled_from([0, -3, 500]),
)
def test_finds_any_lattice_as_well_as_a_fit_from_the_truth(noise, scale, offset, **shape):
    frame = crystal(noise=noise * shape["spacing"], **shape)  # the same dose for a column at any sampling
    columns = locate_columns(Image((frame.pixels + offset) * scale))
    assert frame.share_found(columns) >= 0.99
    assert columns.neighbours.shape[1] == STRUCTURES[shape["structure"]][2]
    sample = np.flatnonzero(frame.interior())[::2][:: 1 if shape["spacing"] < 30 else 2]
    best = np.linalg.norm([fit_from_truth(frame, row) - frame.positions[row] for row in sample], axis=1)
    ours = frame.misses(columns, sample)
    found = ours < 0.15 * shape["spacing"]
    # The rms error may be a fifth larger. It is estimated from a few dozen columns, so it gets 3 standard errors.
    excess = ours[found] ** 2 - (1.2 * best[found]) ** 2
    assert excess.mean() <= 3 * stats.sem(excess)


@pytest.mark.parametrize(
    "options",
    [
        {"rotation": 45},
        {"bend": 0.3, "cells": (18, 18)},  # the steps between rows differ by up to 0.16 cells, within STEP_TOLERANCE
        {"b_height": 0.12, "noise": 0.03},
        {"b_height": 0.93},
        {"b_height": 0.93, "structure": "perovskite 110"},
        {"b_height": 0.93, "structure": "honeycomb"},
        {"noise": 0.35, "spacing": 36},
        {"cells": (40, 7)},
        {"cells": (7, 7)},
        {"width": 0.19},
        {"width": 0.06, "spacing": 40},
        {"noise": 0},
    ],
    ids=str,
)
def test_hard_crystals(options):
    frame = crystal(**options)
    assert frame.share_found(locate_columns(Image(frame.pixels))) >= 0.99


def test_strongly_bent_rows_are_followed():
    frame = crystal(bend=0.6, cells=(18, 18))
    interior_rows = 15
    found = frame.share_found(locate_columns(Image(frame.pixels)))
    assert found >= 1 - 1 / interior_rows
    known_fault(found >= 0.99, "strongly bent rows lose one row")


def test_scan_streaks_slope_and_hot_pixels():
    frame = crystal(rotation=8)
    rng = np.random.default_rng(seeded(0))
    pixels = frame.pixels + rng.normal(0, 0.12, (len(frame.pixels), 1)) + np.linspace(0, 2, frame.pixels.shape[1])
    pixels[3, 7] = 1e4
    assert frame.share_found(locate_columns(Image(pixels))) >= 0.99


def test_vacuum_glass_and_a_scale_bar_are_left_out():
    frame = crystal(cells=(22, 14), rotation=12)
    rng = np.random.default_rng(seeded(0))
    pixels = frame.pixels.copy()
    pixels[:, :80] = rng.normal(0.05, 0.04, (len(pixels), 80))
    pixels[:, -110:] = 0.3 + 3 * ndimage.gaussian_filter(rng.normal(size=(len(pixels), 110)), 3)
    pixels[-30:-18, 150:300] = 1.5
    columns = locate_columns(Image(pixels))
    x, y = frame.positions.T
    assert (
        frame.share_found(columns, frame.interior() & (x > 115) & (x < pixels.shape[1] - 145) & (y < len(pixels) - 65))
        >= 0.99
    )
    used_x = columns.positions[columns.rows[0], 0]
    assert used_x.min() > 75
    # One ring of cells is tried beyond the crystal.
    assert used_x.max() < pixels.shape[1] - 110 + np.linalg.norm(frame.vectors[0])
    assert columns.left_out["not on the lattice"] > 0
    known_fault(used_x.max() < pixels.shape[1] - 100, "a lump of glass on a lattice site passes for a column")


def test_the_larger_crystal_is_chosen_and_a_region_chooses_the_other():
    large = crystal(cells=(16, 12))
    other = crystal(spacing=18, cells=(9, 16), rotation=25)
    image = Image(np.hstack([large.pixels, other.pixels]))
    whole = locate_columns(image)
    assert np.linalg.norm(whole.lattice_vectors_px, axis=1) == pytest.approx([24, 24], rel=0.01)
    assert any("select a region" in note for note in whole.notes)
    part = locate_columns(image, roi=(384, 0, *image.shape[::-1]))
    other.positions += (384, 0)
    assert other.share_found(part, (np.abs(other.positions - (465, 144)) < (55, 115)).all(axis=1)) == 1


def test_missing_columns_cost_only_their_neighbours():
    frame = crystal(missing=0.02, cells=(16, 16))
    columns = locate_columns(Image(frame.pixels))
    assert frame.share_found(columns, frame.interior() & (frame.site == 1)) == 1
    assert columns.left_out["absent or not fitted"] > 3

    assert KDTree(frame.positions).query(columns.positions[columns.used])[0].max() < 1.5


def test_masked_pixels_cost_only_the_columns_that_touch_them():
    frame = crystal()
    pixels = frame.pixels + 1
    inner = frame.positions[frame.interior(3) & (frame.site == 0)]
    for (x, y), value in zip(np.rint(inner[:2]).astype(int), (np.nan, np.inf), strict=True):
        pixels[y, x + 1] = value
    pixels[:9] = 0
    pixels[np.add.outer(np.arange(288), np.arange(288)) > 530] = 0
    image = Image(pixels)
    assert image.masked[:9].all() and image.masked[-1, -30:].all()
    windows = place_windows(image, locate_columns(image))
    assert windows.columns.left_out["touching masked pixels"] > 2
    assert all((windows.pixels(site) > 0.5).all() and np.isfinite(windows.pixels(site)).all() for site in (0, 1))
    assert frame.share_found(windows.columns, frame.interior(2.5)) > 0.95


def test_a_background_of_zeros_is_not_a_border():
    frame = crystal(width=0.08, noise=0)
    image = Image(np.random.default_rng(seeded(0)).poisson(30 * np.maximum(frame.pixels - 0.05, 0)))
    assert image.masked.mean() < 0.02
    assert frame.share_found(locate_columns(image)) >= 0.99


def test_saturated_columns_are_found_once_and_counted():
    frame = crystal()
    columns = locate_columns(Image(np.minimum(frame.pixels, 0.6)))
    assert frame.share_found(columns) == 1
    assert int(columns.notes[0].split()[0]) >= columns.n_a
    assert "saturated" in columns.notes[0]


def test_dark_columns_are_refused_until_inverted():
    frame = crystal()
    image = Image(2 - frame.pixels)
    with pytest.raises(InputError, match="invert"):
        locate_columns(image)
    assert frame.share_found(locate_columns(image.inverted())) == 1


def test_the_spacing_separates_sublattices_that_look_alike():
    image = Image(crystal(b_height=1).pixels)
    with pytest.raises(InputError, match=r"single sublattice.*stemcore map"):
        place_windows(image, locate_columns(image))
    assert np.linalg.norm(locate_columns(image, spacing=25).lattice_vectors_px[0]) == pytest.approx(24, rel=0.01)
    with pytest.raises(InputError, match="spacing near 100"):
        locate_columns(image, spacing=100)


@pytest.mark.parametrize(
    ("pixels", "message"),
    [
        (np.zeros((200, 200)), "blank"),
        (np.full((200, 200), np.nan), "blank"),
        (np.random.default_rng(seeded(0)).normal(size=(400, 400)), "No crystal lattice"),
        (ndimage.gaussian_filter(np.random.default_rng(seeded(0)).normal(size=(400, 400)), 4), "No crystal lattice"),
        (np.sin(np.arange(300) / 3) * np.ones((300, 1)), "No crystal lattice"),
        (crystal(cells=(4, 4)).pixels, "unit cells"),
        (crystal(cells=(2, 2)).pixels, "unit cells"),
        (np.eye(10), "unit cells"),
    ],
    ids=["zeros", "NaN", "noise", "glass", "fringes", "4 cells", "2 cells", "tiny"],
)
def test_refusals(pixels, message):
    with pytest.raises(InputError, match=message):
        locate_columns(Image(pixels))


@pytest.mark.parametrize("scene", [Scene(side=10), Scene(side=10, sigma=300.0, rotation=20.0)])
def test_the_papers_images_give_every_column(scene):
    columns = locate_columns(simulate_image(scene, seed=seeded(0))[0])
    assert (columns.n_a, columns.n_b) == (81, 100)


def test_a_fit_recovers_an_ellipse():
    y, x = np.indices((31, 31))
    u = (x - 15.3) * np.cos(0.5) + (y - 14.6) * np.sin(0.5)
    v = (x - 15.3) * np.sin(0.5) - (y - 14.6) * np.cos(0.5)
    pixels = 20 + 100 * np.exp(-((u / 4) ** 2 + (v / 3) ** 2) / 2)
    fit = fit_columns(pixels, np.array([[14.0, 15.0]]), 8, 3.0, disc=False)[0]
    assert fit == pytest.approx([15.3, 14.6, 100, 20, 4, 3, np.degrees(0.5)], abs=1e-3)


def test_neighbours_surround_each_a_column(small_windows):
    columns = small_windows.columns
    a, b = (columns.positions[rows] for rows in columns.rows)
    assert np.linalg.norm(b[columns.neighbours].mean(axis=1) - a, axis=1).max() < 2
    assert np.linalg.norm(columns.ideal_positions(0) - a, axis=1).max() < 2


def test_edits(small, small_windows):
    image = small[0]
    columns = small_windows.columns
    row = columns.rows[1][40]
    fewer = remove_columns(columns, [row])
    assert (fewer.n_a, fewer.n_b) == (columns.n_a - 4, columns.n_b - 1)
    assert fewer.left_out["removed by you"] == 1
    restored = add_column(image, fewer, *(columns.positions[row] + 2))
    assert (restored.n_a, restored.n_b) == (columns.n_a, columns.n_b)
    assert restored.positions[-1] == pytest.approx(columns.positions[row], abs=0.15)
    with pytest.raises(InputError, match="already in use"):
        add_column(image, columns, *columns.positions[row])
    assert (swap_sites(columns).n_a, swap_sites(columns).n_b) == (49, 64)
    assert swap_sites(swap_sites(columns)).table().equals(columns.table())


def test_given_positions_are_checked():
    frame = crystal(rotation=10)
    inside = frame.interior(0.5)
    image = Image(frame.pixels)
    site = frame.site[inside]
    positions = frame.positions[inside]
    assert np.array_equal(columns_at(image, site, positions).positions, positions)
    for bad_site, bad_positions, message in [
        (site, positions[:, ::-1], "exchanged"),
        (site, positions + 100, "outside"),
        (np.append(site, site[0]), np.vstack([positions, positions[0]]), "more than once"),
        (2 * site, positions, "0 usable B"),
    ]:
        with pytest.raises(InputError, match=message):
            columns_at(image, bad_site, bad_positions)
    moved = positions.copy()
    moved[50] += 8
    assert columns_at(image, site, moved).status[50] == Status.OFF_LATTICE
