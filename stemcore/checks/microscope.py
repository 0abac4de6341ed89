"""What a measurement says of the microscope, in the numbers that a microscopist would ask for."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from stemcore.data.image import Image, Region
from stemcore.measure import shapes
from stemcore.measure.kernels.records import GAIN, SHIFT_X, SHIFT_Y
from stemcore.measure.measurement import Measurement
from stemcore.runtime.arrays import Flags, Floats
from stemcore.runtime.memory import remembered

_MOST_JUDGED = 400  # pixels a side of the part whose noise is judged
_LEVELS = 12  # of brightness, at which the noise is judged
_LAGS = 8  # pixels, over which its correlation is followed
_SKIRT_RADIUS = 3.0  # widths, where a Gaussian has 1% of its height
_FILTER = 0.45  # the noise's correlation between adjacent pixels; registration leaves up to about 0.4
_CLEAR_SKIRT = 0.005  # of the height: filtered noise alone passes for less than a tenth of this
_HEAVY_FILTER = 0.45  # the noise's correlation over one column's width; a 1.5 px filter leaves about 0.15


@dataclass(frozen=True, eq=False)
class ColumnShape:
    """The learned shape of one site's columns."""

    steps: Floats  # px from the centre
    values: Floats  # [y, x] as a share of the height
    width: float  # of the Gaussian with the same half maximum
    ellipticity: float  # long axis over short
    angle_deg: float  # of the long axis, from +x towards +y
    skirt: float  # the height beyond a Gaussian's, at three widths
    asymmetry: float  # the largest difference between opposite sides


@dataclass(frozen=True, eq=False)
class Microscope:
    """The columns' shapes, the scan's faults and the noise of one frame."""

    shapes: list[ColumnShape]
    shifts: Floats  # (2, rows) px along the image's x and y
    jitter: float  # the sd from one row to the next, px
    wander: float  # the sd of the rest
    flicker: float
    vibration: float  # the rms of the shifts that change along a row, px
    levels: Floats  # of brightness
    noise_sds: Floats  # at those
    correlations: Floats  # (2, lags) of the noise along the image's x and y, from lag 0

    @property
    def has_rows(self) -> bool:
        return bool(self.shifts.any() or self.flicker)

    @property
    def has_filtered_skirts(self) -> bool:
        skirt = max(shape.skirt for shape in self.shapes)
        return bool(self.correlations[:, 1].min() > _FILTER and skirt > _CLEAR_SKIRT)

    @property
    def is_heavily_filtered(self) -> bool:
        """Whether the noise is smooth along both axes over a column's width, with no white noise on top."""
        width = min(shape.width for shape in self.shapes)
        over_a_width = min(np.interp(width, np.arange(_LAGS), along) for along in self.correlations)
        return bool(over_a_width > _HEAVY_FILTER and self.correlations[:, 1].min() > 0.9)


def microscope_of(measurement: Measurement, image: Image) -> Microscope:
    """Summarise what a measurement of this image learned of the microscope."""
    return remembered(measurement, "microscope", lambda: _summarise(measurement, image))


def _column_shape(measurement: Measurement, site: int) -> ColumnShape:
    reach = measurement.strips[0].model.reach
    width = float(measurement.widths()[0, site])
    shape = np.mean([strip.model.shapes[site] for strip in measurement.strips], axis=0)
    steps = np.linspace(-4, 4, 81) * width
    values = measurement.oriented(shapes.profile(shape, steps, steps[:, None], reach))

    # Transposing the frame reverses the stretch along the axes, and mirroring it that along the diagonals.
    along_axes, along_diagonals = shape[shapes.ELLIPSE]
    if measurement.transposed:
        along_axes = -along_axes
    along_diagonals *= np.prod(measurement.signs)
    stretch = np.hypot(along_axes, along_diagonals)
    angle = np.degrees(np.arctan2(along_diagonals, along_axes)) / 2

    skirt = 0.0
    if shape[shapes.SKIRT].any():
        ring = np.linspace(0, 2 * np.pi, 24, endpoint=False)
        radius = _SKIRT_RADIUS * width
        far = shapes.profile(shape, radius * np.cos(ring), radius * np.sin(ring), reach)
        skirt = float(far.mean() - np.exp(-(_SKIRT_RADIUS**2) / 2))
    return ColumnShape(
        steps=steps,
        values=values,
        width=width,
        ellipticity=float((1 + stretch) / (1 - stretch)),
        angle_deg=float(angle % 180),
        skirt=skirt,
        asymmetry=float(np.abs(values - values[::-1, ::-1]).max()),
    )


def _middle_region(measurement: Measurement) -> Region:
    region = measurement.region
    middle = np.median(measurement.columns[:, :2], axis=0).astype(int)
    low = np.maximum(middle - _MOST_JUDGED // 2, region[:2])
    high = np.minimum(low + _MOST_JUDGED, region[2:])
    return Region(*low.tolist(), *high.tolist())


def _beyond_the_columns(positions: Floats, corner: Sequence[int], shape: tuple[int, ...]) -> Flags:
    """Mark the pixels of a region that lie beyond the outermost columns, judging them in small squares."""
    height, width = shape
    tree = KDTree(positions)
    distances, _ = tree.query(positions[:: 1 + len(positions) // 500], k=2)
    spacing = np.median(distances[:, 1])
    side = max(1, int(spacing / 6))
    y, x = np.mgrid[:height:side, :width:side]
    centres = np.dstack([x, y]) + corner + (side - 1) / 2
    to_nearest, _ = tree.query(centres, distance_upper_bound=0.8 * spacing)
    return np.asarray(np.isinf(to_nearest).repeat(side, axis=0).repeat(side, axis=1)[:height, :width])


def _noise_by_brightness(expected: Floats, residuals: Floats) -> tuple[Floats, Floats]:
    """Give some levels of brightness, and the noise's variance at each."""
    is_good = np.isfinite(residuals)
    brightness = expected[is_good]
    squares = residuals[is_good] ** 2
    groups = np.array_split(np.argsort(brightness), _LEVELS)
    levels = np.array([brightness[group].mean() for group in groups])
    variances = np.array([squares[group].mean() for group in groups])
    return levels, variances


def _correlations(standardised: Floats) -> Floats:
    """Give the correlation between pixels along x and along y, as (2, lags). NaN marks pixels that are left out."""
    is_good = np.isfinite(standardised)
    pairs = np.maximum(_lagged_sums(is_good.astype(float)), 1)
    covariances = _lagged_sums(np.where(is_good, standardised, 0)) / pairs
    return np.asarray(covariances / (covariances[0, 0] or 1))


def _lagged_sums(values: Floats) -> Floats:
    """Sum the products of pixels at each lag, along x and along y."""
    sums = np.empty((2, _LAGS))
    for axis, lines in enumerate((values, values.T)):
        for lag in range(_LAGS):
            sums[axis, lag] = np.einsum("ik,ik->", lines[:, lag:], lines[:, : lines.shape[1] - lag])
    return sums


def _summarise(measurement: Measurement, image: Image) -> Microscope:
    judged = _middle_region(measurement)
    expected = np.add(*measurement.predicted(judged))
    residuals = measurement.residuals(image, judged, expected)
    # Beyond the outermost columns the model was not fitted.
    residuals[_beyond_the_columns(measurement.columns[:, :2], judged[:2], residuals.shape)] = np.nan
    levels, variances = _noise_by_brightness(expected, residuals)
    standardised = residuals / np.sqrt(np.interp(expected, levels, variances) + 1e-300)

    rows = measurement.rows
    shifts = rows[[SHIFT_X, SHIFT_Y]]
    jitter = float(np.sqrt(np.mean(np.diff(shifts) ** 2) / 2))
    vibration_squares = np.mean([np.sum(strip.model.vibration**2) / 2 for strip in measurement.strips])
    return Microscope(
        shapes=[_column_shape(measurement, site) for site in range(measurement.widths().shape[1])],
        shifts=shifts,
        jitter=jitter,
        wander=float(np.sqrt(max(shifts.var(axis=1).mean() - jitter**2, 0))),
        flicker=float(rows[GAIN].std()),
        vibration=float(np.sqrt(vibration_squares / shifts.shape[1])),
        levels=levels,
        noise_sds=np.sqrt(variances),
        correlations=_correlations(standardised),
    )
