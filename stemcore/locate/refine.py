"""Least-squares positions for columns whose rough positions are known."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from stemcore.data.columns import AMPLITUDE, FIT_FIELDS, widths_of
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


def _as_kernel_input(pixels: Floats) -> Floats:
    """One array type for every image, so that the kernels compile once."""
    view = np.ascontiguousarray(pixels, dtype=np.float64).view()
    view.flags.writeable = False
    return view


def _in_runs(function: Callable[[Floats], Floats], points: Floats) -> Floats:
    return np.concatenate(in_parts(lambda run: function(points[run]), len(points), _AT_ONCE))


def weighted_centres(pixels: Floats, starts: Floats, reach: float, *, disc: bool) -> Floats:
    pixels, starts = _as_kernel_input(pixels), np.array(starts, float, order="C")
    return _in_runs(lambda some: gaussian.weighted_centres(pixels, some, float(reach), disc), starts)


def typical_width(pixels: Floats, starts: Floats, reach: float, *, disc: bool) -> float:
    """The median fitted width of a sample of these columns."""
    sample = starts[:: max(1, len(starts) // _WIDTH_SAMPLE)]
    width = 0.5 * reach
    for _ in range(2):
        widths = widths_of(_fit(pixels, sample, reach, disc, width, True))
        if np.isfinite(widths).any():
            width = float(np.nanmedian(widths))
    return width


def fit_columns(
    pixels: Floats, starts: Floats, reach: float, width: float, *, disc: bool, free_shape: bool = True
) -> Floats:
    """A row of FIT_FIELDS for each start; NaN but for the start's position where no column could be fitted.

    The window is a disc about the start, or a square about the nearest pixel. A column too faint for a free
    ellipse gets a second try with the typical round shape.
    """
    fits = _fit(pixels, starts, reach, disc, width, free_shape)
    failed = np.isnan(fits[:, AMPLITUDE])
    fits[failed] = _fit(pixels, starts[failed], reach, disc, width, False)
    return fits


def _fit(pixels: Floats, starts: Floats, reach: float, disc: bool, width: float, free_shape: bool) -> Floats:
    pixels, starts = _as_kernel_input(pixels), np.array(starts, float, order="C")
    raw = _in_runs(
        lambda some: gaussian.fit_gaussians(pixels, some, float(reach), disc, float(width), free_shape), starts
    )
    dx, dy, peak, height, kx, ky, skew = raw.T
    xx, yy, xy = kx**2, ky**2, skew * kx * ky
    mean, half_gap = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
    angle = np.degrees(np.arctan2(-2 * xy, yy - xx)) / 2
    long, short = (mean - half_gap) ** -0.5, (mean + half_gap) ** -0.5
    fits = np.column_stack([starts[:, 0] + dx, starts[:, 1] + dy, height, peak - height, long, short, angle])
    failed = ~(np.hypot(dx, dy) <= _FARTHEST_MOVE * reach)
    fits[failed] = unfitted(starts[failed])
    return fits


def heights_at(pixels: Floats, points: Floats, width: float, reach: float) -> Floats:
    """Of round columns exactly at these points, each over a level of its own. Noise can make one negative."""
    pixels, starts = _as_kernel_input(pixels), np.array(points, float, order="C")
    return _in_runs(lambda some: gaussian.round_heights(pixels, some, float(reach), float(width)), starts)


def highest_near(pixels: Floats, places: Floats, claimed: Floats, reach: float, width: float, nearest: float) -> Floats:
    """The fit of the highest column within `reach` of each place that is not one of those `claimed`.

    `nearest` is the distance between neighbouring columns.
    """
    steps = np.mgrid[-1:1:9j, -1:1:9j].reshape(2, -1).T
    tried = places[:, None] + reach * steps[np.linalg.norm(steps, axis=1) <= 1]
    window, taken = max(SHORTEST_REACH, min(FIT_REACH * nearest, 2 * width)), KDTree(claimed)
    heights = heights_at(pixels, tried.reshape(-1, 2), width, window).reshape(tried.shape[:2])
    best = np.where(taken.query(tried)[0] > OWN_PLACE * nearest, heights, -np.inf).argmax(axis=1)
    fits = fit_columns(pixels, tried[np.arange(len(places)), best], window, width, disc=True, free_shape=False)
    is_lost = np.isnan(fits[:, AMPLITUDE]) | (taken.query(fits[:, :2])[0] < OWN_PLACE * nearest)
    fits[is_lost] = unfitted(places[is_lost])
    return fits


def unfitted(positions: Floats) -> Floats:
    fits = np.full((len(positions), len(FIT_FIELDS)), np.nan)
    fits[:, :2] = positions
    return fits


def fit_reach(positions: Floats) -> float:
    distances, _ = KDTree(positions).query(positions, k=2)
    return float(np.clip(FIT_REACH * np.median(distances[:, 1]), SHORTEST_REACH, _LONGEST_REACH))
