"""The level that lies under the columns, and so how much of the fitted background is their tails.

A shape ends at its reach, and what a column scatters further is fitted as background. Vacuum or a support beside the
crystal shows the true level. Without them, it lies between the fitted background and that of a blanked beam.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize, spatial, special

from stemcore.data.image import Image
from stemcore.measure.frame import SEED
from stemcore.measure.kernels.records import HEIGHT, XY
from stemcore.measure.measurement import Measurement
from stemcore.measure.model import Grid
from stemcore.runtime.arrays import Flags, Floats, Ints, binned_by, robust_sd

# These lengths are in spacings, the root of the area that one column has.
_BIN = 0.25
_SMOOTHING = 0.5  # the sd of a Gaussian that leaves nothing of a lattice
_UNDER = 0.75  # no pixel of a whole crystal is further from a column
_HALO = 2.5  # what lies further from every column holds too little of their tails to tell from a support
_TAIL_WIDTHS = (0.7, 1.4, 2.8)  # of Gaussians, among which any probe's tail can be shared out
_LOCAL = 1.0  # the sd of the neighbourhood whose columns share what is under them
_LEAST_BARE = 4.0  # times the area of one column
_FAINT = 0.3  # of the columns' mean signal and of their contrast: what has more of either is specimen
_TAILS_MISFIT = 0.05  # of the columns' mean signal: what those Gaussians leave of a true tail, at a crystal's edge
_UNASSIGNED = 0.01  # of the signal: the rim's and the flagged columns' share of it is known no better
_LEAST_FITTED = 0.25  # of the estimate: a draw that takes the signal near zero would make any factor enormous
_OUTLYING = 2.5  # sds
_ROUNDS = 8


class _Surroundings(NamedTuple):
    """The whole image in bins that are small enough to show any lattice."""

    grid: Grid
    points: Floats  # (rows, bins, 2) in the image's pixels
    values: Floats
    smooth: Floats
    contrast: Floats  # the local rms about `smooth`
    distances: Floats  # from the nearest column, in spacings; NaN where the image is masked


class _Shown(NamedTuple):
    """What bare parts of the image show. Signals are shares of the columns' fitted signal."""

    under: float  # the fitted background's excess over their level
    halo: float  # the excess round the crystal
    sd: float  # of `under`
    enclosed: float  # the share of the columns that lie between bare parts
    departures: Floats  # of the excess under each column, from `under`
    diffuse: float  # the chance that those are the specimen's own, and not the probe's or the support's


def whole_integrals(image: Image, measurement: Measurement, integrals: Floats, spacing: float) -> Floats:
    """Add their tails to the columns' fitted `integrals`, which are (1 + draws, n) signals over heights.

    One probe makes every column's tail, so all grow by one factor, unless the background is seen to be otherwise.
    """
    heights = measurement.columns[:, HEIGHT] + np.pad(measurement.errors[..., HEIGHT], ((1, 0), (0, 0)))
    in_this_image = np.isin(measurement.site, measurement.strips[0].model.site)  # and not a second detector's
    mean_signals = np.mean(heights * integrals, axis=1, where=in_this_image)
    brightness = abs(mean_signals[0]) * in_this_image.mean() / spacing**2
    # From here on, signals are shares of the estimate of the fitted one.
    fitted = np.maximum(mean_signals[:, None] / mean_signals[0], _LEAST_FITTED)
    electrons = float(np.mean([strip.model.pedestal for strip in measurement.strips])) / brightness

    shown = _shown_beside(image, measurement, spacing, brightness)
    if shown is None:
        wholes = _wholes_if_hidden(fitted, electrons, measurement.level[0] / brightness)
    else:
        wholes = _wholes_if_shown(shown, electrons, len(measurement.errors))
    return np.asarray(integrals * wholes / fitted)


def _wholes_if_hidden(fitted: Floats, electrons: float, level: float) -> Floats:
    """Return (1 + draws, 1) whole signals, where any share of the background's `electrons` may be tails."""
    # A detector's own noise passes for electrons, so the estimate takes no more than the background's stored level.
    estimate = 1 + np.clip(level, 0, electrons) / 2
    shares, *_ = _even_quantiles(len(fitted) - 1)
    return np.vstack([estimate, fitted[1:] + shares * (1 + electrons - fitted[1:])])


def _wholes_if_shown(shown: _Shown, electrons: float, draws: int) -> Floats:
    """Return (1 + draws, n) whole signals, which hold all that is above the level of the bare parts."""
    shares, *quantiles = _even_quantiles(draws)
    of_level, of_halo, of_departures = special.ndtri(quantiles)
    estimate = 1 + shown.under + shown.halo + shown.diffuse * shown.departures
    errors = np.hypot(shown.sd, _UNASSIGNED) * of_level
    errors += shown.halo / 2 * of_halo  # it also holds whatever at the rim was not located
    # What lies only to one side may be another material, which does not run on under the crystal.
    errors += shares * (1 - shown.enclosed) * max(electrons - shown.under, 0)
    errors = errors + np.sqrt(shown.diffuse * (1 - shown.diffuse)) * shown.departures * of_departures
    return np.vstack([estimate, estimate + errors])


def _even_quantiles(draws: int) -> Floats:
    """Return four independent uniform variables (4, draws, 1), each evenly spaced so that its spread is exact."""
    ordered = np.tile((np.arange(draws) + 0.5) / draws, (4, 1))
    return np.random.default_rng(SEED).permuted(ordered, axis=1)[..., None]


def _shown_beside(image: Image, measurement: Measurement, spacing: float, brightness: float) -> _Shown | None:
    """Compare the fitted background with the bare parts of the image, if there are any.

    `brightness` is the columns' mean signal in a pixel.
    """
    columns = measurement.columns[:, XY]
    around = _surroundings(image, measurement, spacing)
    least_bins = _LEAST_BARE * (spacing / around.grid.pitch) ** 2
    is_under = around.distances <= _UNDER
    is_empty = around.smooth < measurement.level[0] + _FAINT * brightness
    is_empty &= around.contrast < _FAINT * np.median(around.contrast[is_under])
    is_bare = is_empty & (around.distances > _HALO)
    if is_bare.sum() < least_bins:
        return None
    is_bare[is_bare] = _on_one_plane(around.points[is_bare], around.smooth[is_bare])
    bare_points = around.points[is_bare]
    enclosed = _share_enclosed(columns, bare_points)

    middle = bare_points.mean(axis=0)
    level, *slopes = np.linalg.lstsq(_plane_terms(bare_points - middle), around.smooth[is_bare])[0]
    scatter = np.std(around.smooth[is_bare] - (bare_points - middle) @ slopes)
    levels = level + enclosed * (around.points - middle) @ slopes  # a slope to one side says nothing of the other

    signal, background = _predicted_in_bins(image, measurement, around.grid)
    is_under &= np.isfinite(signal)
    mean_signal = signal[is_under].mean()
    signal = np.nan_to_num(signal) / mean_signal
    excess = np.where(is_under, background - levels, 0) / mean_signal
    under = excess[is_under].mean()
    is_halo = ~is_under & (around.distances <= _HALO) & is_empty
    halo = np.sum((around.values - levels)[is_halo]) / (mean_signal * is_under.sum())
    sd = scatter / mean_signal

    step = spacing / around.grid.pitch
    at_columns = _bins_of(columns, around.grid)
    local_excess = ndimage.gaussian_filter(excess, _LOCAL * step)[at_columns]
    local_signal = ndimage.gaussian_filter(np.where(is_under, signal, 0), _LOCAL * step)[at_columns]
    departures = (local_excess - under * local_signal) / np.maximum(local_signal, _TAILS_MISFIT)
    allowed = np.hypot(_TAILS_MISFIT, 2 * sd)
    diffuse = 1 - (allowed / max(_misfit_of_tails(excess, signal, is_under, step), allowed)) ** 2
    return _Shown(under, halo, sd, enclosed, departures, diffuse)


def _misfit_of_tails(excess: Floats, signal: Floats, is_under: Flags, step: float) -> float:
    """Return the rms of the excess that no blur of the columns' signal explains. `step` is a spacing in bins.

    In a thick specimen the peaks level off, and further atoms add only to the signal between them.
    """
    blurs = [ndimage.gaussian_filter(signal, width * step)[is_under] for width in _TAIL_WIDTHS]
    too_much_skirt = -blurs[0]
    _, norm = optimize.nnls(np.column_stack([*blurs, too_much_skirt]), excess[is_under])
    return float(norm / np.sqrt(is_under.sum()))


def _surroundings(image: Image, measurement: Measurement, spacing: float) -> _Surroundings:
    pitch = max(1, round(_BIN * spacing))
    is_known = binned_by(~image.gaps, pitch) == 1
    values = np.where(is_known, binned_by(measurement.response.undone(image.filled), pitch), 0).astype(float)
    grid = Grid(values.shape, pitch)
    sd = _SMOOTHING * spacing / pitch
    weights = ndimage.gaussian_filter(is_known.astype(float), sd) + 1e-9

    def smoothed(part: Floats) -> Floats:
        return np.asarray(ndimage.gaussian_filter(np.where(is_known, part, 0), sd) / weights)

    smooth = smoothed(values)
    has_no_column = np.ones(grid.shape, bool)
    has_no_column[_bins_of(measurement.columns[:, XY], grid)] = False
    distances = ndimage.distance_transform_edt(has_no_column) * pitch / spacing
    return _Surroundings(
        grid=grid,
        points=grid.first + pitch * np.moveaxis(np.indices(grid.shape)[::-1], 0, -1),
        values=values,
        smooth=smooth,
        contrast=np.sqrt(smoothed((values - smooth) ** 2)),
        distances=np.where(is_known, distances, np.nan),
    )


def _bins_of(points: Floats, grid: Grid) -> tuple[Ints, ...]:
    """Return the index of the bin that each point lies in."""
    nearest = np.rint(grid.in_fitted_pixels(points[:, ::-1])).astype(int)
    return tuple(np.clip(nearest, 0, np.array(grid.shape) - 1).T)


def _plane_terms(points: Floats) -> Floats:
    return np.column_stack([np.ones(len(points)), points])


def _on_one_plane(points: Floats, values: Floats) -> Flags:
    """Mark the values that lie on the plane that most do, by sigma clipping."""
    terms = _plane_terms(points)
    left = values
    is_kept = np.ones(len(values), bool)
    for _ in range(_ROUNDS):
        is_kept = np.abs(left - np.median(left[is_kept])) <= _OUTLYING * robust_sd(left[is_kept])
        left = values - terms @ np.linalg.lstsq(terms[is_kept], values[is_kept])[0]
    return is_kept


def _share_enclosed(columns: Floats, points: Floats) -> float:
    """Return the share of the columns that lie within the points' convex hull."""
    sides = spatial.ConvexHull(points, qhull_options="QJ").equations  # joggled, since the points may be in one line
    return float(np.mean(np.all(columns @ sides[:, :2].T + sides[:, 2] < 0, axis=1)))


def _predicted_in_bins(image: Image, measurement: Measurement, grid: Grid) -> list[Floats]:
    """Return the columns' fitted signal and the fitted background, which are NaN beyond the fitted region."""
    shown_signal, shown_background = measurement.predicted()
    background = measurement.response.undone(shown_background)
    signal = measurement.response.undone(shown_background + shown_signal) - background
    binned = []
    for part in (signal, background):
        whole = np.full(image.shape, np.nan, np.float32)
        whole[measurement.region.slices] = part
        binned.append(binned_by(whole, grid.pitch))
    return binned
