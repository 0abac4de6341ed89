"""Least-squares positions for columns whose rough positions are known."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from stemcore.data.columns import AMPLITUDE, FIT_FIELDS, XY, widths_of
from stemcore.locate.geometry import neighbour_distances
from stemcore.locate.kernels import gaussian
from stemcore.runtime.arrays import Floats
from stemcore.runtime.parallel import in_parts

FIT_REACH = 0.45  # of the distance to the nearest column: just short of half-way, so that no pixel serves two fits
SHORTEST_REACH = 2.5  # px: a disc of about 20 pixels, for seven parameters
OWN_PLACE = 0.6  # of the distance between neighbours: a column that is nearer to another is that one
_LONGEST_REACH = 40  # px: a sparse list must not make each fit take in half the image
_WIDTH_SAMPLE = 200  # columns: their median is then ten times as steady as one fit
_AT_ONCE = 100  # windows
_FARTHEST_MOVE = 0.6  # of the window's reach; a fit that goes further has slid onto a neighbour


def _run_kernel(kernel: Callable[..., Floats], pixels: Floats, points: Floats, *settings: float) -> Floats:
    """Run a kernel on batches of points, always with the same array types, so that it compiles once."""
    view = np.ascontiguousarray(pixels, dtype=np.float64).view()
    view.flags.writeable = False
    starts = np.array(points, float, order="C")
    return np.concatenate(in_parts(lambda batch: kernel(view, starts[batch], *settings), len(starts), _AT_ONCE))


def weighted_centres(pixels: Floats, starts: Floats, reach: float, *, disc: bool) -> Floats:
    """Return the centre of intensity in a disc or a square about each start."""
    return _run_kernel(gaussian.weighted_centres, pixels, starts, float(reach), disc)


def typical_width(pixels: Floats, starts: Floats, reach: float, *, disc: bool) -> float:
    """Return the median fitted width of a sample of these columns."""
    sample = starts[:: max(1, len(starts) // _WIDTH_SAMPLE)]
    width = 0.5 * reach
    for _ in range(2):
        widths = widths_of(_fit(pixels, sample, reach, width, disc=disc, free_shape=True))
        if np.isfinite(widths).any():
            width = float(np.nanmedian(widths))
    return width


def fit_columns(
    pixels: Floats, starts: Floats, reach: float, width: float, *, disc: bool, free_shape: bool = True
) -> Floats:
    """Fit a Gaussian at each start, and return rows of FIT_FIELDS. One that fails is NaN but for its start.

    The window is a disc about the start, or a square about the nearest pixel. A column too faint for a free
    ellipse gets a second try with the typical round shape.
    """
    fits = _fit(pixels, starts, reach, width, disc=disc, free_shape=free_shape)
    failed = np.isnan(fits[:, AMPLITUDE])
    fits[failed] = _fit(pixels, starts[failed], reach, width, disc=disc, free_shape=False)
    return fits


def _fit(pixels: Floats, starts: Floats, reach: float, width: float, *, disc: bool, free_shape: bool) -> Floats:
    """Fit once, and convert the kernel's parameters to FIT_FIELDS."""
    raw = _run_kernel(gaussian.fit_gaussians, pixels, starts, float(reach), disc, float(width), free_shape)
    dx, dy, peak, height, kx, ky, skew = raw.T
    # The ellipse's axes are the eigenvectors of its precision matrix.
    xx = kx**2
    yy = ky**2
    xy = skew * kx * ky
    mean_precision = (xx + yy) / 2
    half_gap = np.hypot((xx - yy) / 2, xy)
    long_width = (mean_precision - half_gap) ** -0.5
    short_width = (mean_precision + half_gap) ** -0.5
    angle = np.degrees(np.arctan2(-2 * xy, yy - xx)) / 2
    x, y = starts.T
    fits = np.column_stack([x + dx, y + dy, height, peak - height, long_width, short_width, angle])
    has_stayed = np.hypot(dx, dy) <= _FARTHEST_MOVE * reach
    fits[~has_stayed] = unfitted(starts[~has_stayed])
    return fits


def heights_at(pixels: Floats, points: Floats, width: float, reach: float) -> Floats:
    """Fit the heights of round columns exactly at these points, each over its own level. They may be negative."""
    return _run_kernel(gaussian.round_heights, pixels, points, float(reach), float(width))


def highest_near(pixels: Floats, places: Floats, claimed: Floats, reach: float, width: float, nearest: float) -> Floats:
    """Fit the highest column within `reach` of each place that is not one of those `claimed`.

    `nearest` is the distance between neighbouring columns.
    """
    square = np.mgrid[-1:1:9j, -1:1:9j].reshape(2, -1).T
    disc = square[np.linalg.norm(square, axis=1) <= 1]
    trials = places[:, None] + reach * disc
    window = max(SHORTEST_REACH, min(FIT_REACH * nearest, 2 * width))
    heights = heights_at(pixels, trials.reshape(-1, 2), width, window).reshape(len(places), len(disc))
    claimed_tree = KDTree(claimed)
    to_claimed, _ = claimed_tree.query(trials)
    best = np.where(to_claimed > OWN_PLACE * nearest, heights, -np.inf).argmax(axis=1)
    fits = fit_columns(pixels, trials[np.arange(len(places)), best], window, width, disc=True, free_shape=False)
    to_claimed, _ = claimed_tree.query(fits[:, XY])
    is_lost = np.isnan(fits[:, AMPLITUDE]) | (to_claimed < OWN_PLACE * nearest)
    fits[is_lost] = unfitted(places[is_lost])
    return fits


def unfitted(positions: Floats) -> Floats:
    """Make rows of FIT_FIELDS that hold only a position."""
    fits = np.full((len(positions), len(FIT_FIELDS)), np.nan)
    fits[:, XY] = positions
    return fits


def fit_reach(positions: Floats) -> float:
    """Return the radius in px of the window in which to fit columns that are spaced like these."""
    return float(np.clip(FIT_REACH * np.median(neighbour_distances(positions)), SHORTEST_REACH, _LONGEST_REACH))
