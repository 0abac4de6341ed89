import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stemcore import Image, InputError, locate_columns, place_windows
from stemcore.data.windows import window_centres
from stemcore.locate.windows import clashing_pairs, largest_fitting
from tests.crystals import crystal

pytestmark = pytest.mark.statistical


def times_counted(image, columns, half_widths):
    counts = np.zeros(np.add(image.shape, 60), int)
    for (x, y), site in zip(window_centres(columns)[columns.used] + 30, columns.site[columns.used], strict=True):
        half = half_widths[site]
        counts[y - half : y + half + 1, x - half : x + half + 1] += 1
    return counts


@settings(max_examples=12)
@given(
    rotation=st.floats(0, 90), spacing=st.floats(14, 30), half_widths=st.tuples(st.integers(2, 7), st.integers(2, 7))
)
def test_no_pixel_is_counted_twice(rotation, spacing, half_widths):
    image = Image(crystal(rotation=rotation, spacing=spacing, width=0.17).pixels)
    columns = locate_columns(image)
    automatic = place_windows(image, columns)
    counts = times_counted(image, automatic.columns, automatic.half_widths)
    assert counts.max() == 1
    assert counts.sum() == automatic.pixel_count
    assert (times_counted(image, columns, half_widths).max() > 1) == (len(clashing_pairs(columns, half_widths)) > 0)

    best = largest_fitting(columns, half_widths)
    fitting = [
        pair
        for pair in itertools.product(*(range(1, half + 1) for half in half_widths))
        if times_counted(image, columns, pair).max() == 1
    ]
    assert best in fitting
    assert sum(best) == max(map(sum, fitting))


def test_overlap_is_refused_with_the_count_and_a_pair_that_fits(small, small_windows):
    image = small[0]
    columns = small_windows.columns
    count = len(clashing_pairs(columns, (7, 6)))
    a, b = largest_fitting(columns, (7, 6))
    with pytest.raises(InputError, match=f"make {count} pairs of windows overlap; use {a},{b},"):
        place_windows(image, columns, (7, 6))
    assert place_windows(image, columns, (a, b)).columns.n_a == columns.n_a


def test_clashing_columns_can_be_dropped():
    image = Image(crystal(spacing=24.0, cells=(14, 14)).pixels)
    columns = locate_columns(image)
    with pytest.raises(InputError, match="overlap"):
        place_windows(image, columns, (6, 5))
    windows = place_windows(image, columns, (6, 5), drop_clashing=True)
    assert windows.columns.left_out["with an overlapping window"] > 0
    assert times_counted(image, windows.columns, (6, 5)).max() == 1


def test_a_located_column_is_kept_though_its_window_is_too_noisy_to_fit_alone():
    image = Image(crystal(noise=0.3, spacing=36).pixels)
    columns = locate_columns(image)
    assert place_windows(image, columns, (1, 1)).columns.n_b == columns.n_b


def test_windows_hold_the_pixels_round_each_column(small, small_windows):
    x, y = small_windows.centres[1][7]
    half = small_windows.half_widths[1]
    assert np.array_equal(small_windows.pixels(1)[7], small[0].pixels[y - half : y + half + 1, x - half : x + half + 1])


@pytest.mark.parametrize("half_widths", [(0, 3), (3, 99), (2.5, 2), (3,)])
def test_bad_half_widths(small, small_windows, half_widths):
    with pytest.raises(InputError, match="half-width"):
        place_windows(small[0], small_windows.columns, half_widths)
