"""What a measurement says of the microscope, in the numbers that a microscopist would ask for."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from stemcore.data.image import Image, Region
from stemcore.data.render import render_columns
from stemcore.measure import shapes
from stemcore.measure.kernels.records import GAIN, SHIFT_X, SHIFT_Y
from stemcore.measure.measurement import Measurement
from stemcore.runtime.arrays import Floats
from stemcore.runtime.memory import remembered

_MOST_SHOWN = 400  # pixels a side of the residual images
_LEVELS, _LAGS = 12, 8
_SKIRT_RADIUS = 3.0  # widths, where a Gaussian has 1% of its height
_FILTER = 0.45  # the noise's correlation between adjacent pixels; registration leaves up to about 0.4
_CLEAR_SKIRT = 0.005  # of the height: filtered noise alone passes for less than a tenth of this
_HEAVY_FILTER = 0.45  # the noise's correlation over one column's width; a 1.5 px filter leaves about 0.15


@dataclass(frozen=True, eq=False)
class ColumnShape:
    steps: Floats  # px from the centre
    values: Floats  # [y, x] as a share of the height
    width: float  # of the Gaussian with the same half maximum
    ellipticity: float  # long axis over short
    angle_deg: float  # of the long axis, from +x towards +y
    skirt: float  # the height beyond a Gaussian's, at three widths
    asymmetry: float  # the largest difference between opposite sides


@dataclass(frozen=True, eq=False)
class Microscope:
    shapes: list[ColumnShape]
    shifts: Floats  # (2, rows) px along the image's x and y
    jitter: float  # the sd from one row to the next, px
    wander: float  # the sd of the rest
    flicker: float
    vibration: float  # the rms of the shifts that change along a row, px
    levels: Floats  # of brightness
    noise_sds: Floats  # at those
    correlations: Floats  # (2, lags) of the noise along the image's x and y, from lag 0
    shown: Region  # of the residual images
    before: Floats  # less round Gaussians and a level background
    after: Floats

    @property
    def has_rows(self) -> bool:
        return bool(self.shifts.any() or self.flicker)

    @property
    def has_filtered_skirts(self) -> bool:
        skirt = max(shape.skirt for shape in self.shapes)
        return bool(self.correlations[:, 1].min() > _FILTER and skirt > _CLEAR_SKIRT)

    @property
    def is_heavily_filtered(self) -> bool:
        """Smooth along both axes over the narrowest column's width, with no white noise on top."""
        width = min(shape.width for shape in self.shapes)
        over_a_width = min(np.interp(width, np.arange(_LAGS), along) for along in self.correlations)
        return bool(over_a_width > _HEAVY_FILTER and self.correlations[:, 1].min() > 0.9)


def microscope_of(measurement: Measurement, image: Image) -> Microscope:
    return remembered(measurement, "microscope", lambda: _summarise(measurement, image))


def _column_shape(measurement: Measurement, site: int) -> ColumnShape:
    model, width = measurement.strips[0].model, float(measurement.widths()[0, site])
    shape = np.mean([strip.model.shapes[site] for strip in measurement.strips], axis=0)
    steps, ring = np.linspace(-4, 4, 81) * width, np.linspace(0, 2 * np.pi, 24, endpoint=False)
    values = measurement.oriented(shapes.profile(shape, steps, steps[:, None], model.reach))
    first, second = shape[shapes.ELLIPSE] * (-1 if measurement.transposed else 1, np.prod(measurement.signs))
    size, angle = (
        np.hypot(first, second),
        np.degrees(np.arctan2(second, first)) / 2,
    )
    far = shapes.profile(shape, _SKIRT_RADIUS * width * np.cos(ring), _SKIRT_RADIUS * width * np.sin(ring), model.reach)
    skirt = float(far.mean() - np.exp(-(_SKIRT_RADIUS**2) / 2)) if shape[shapes.SKIRT].any() else 0.0
    asymmetry = float(np.abs(values - values[::-1, ::-1]).max())
    return ColumnShape(steps, values, width, float((1 + size) / (1 - size)), float(angle % 180), skirt, asymmetry)


def _lagged_sums(values: Floats) -> Floats:
    """(2, lags) of the products of pixels so far apart, along x and along y."""
    pairs = [(lines[:, lag:], lines[:, : lines.shape[1] - lag]) for lines in (values, values.T) for lag in range(_LAGS)]
    return np.reshape([np.einsum("ik,ik->", *pair) for pair in pairs], (2, _LAGS))


def _summarise(measurement: Measurement, image: Image) -> Microscope:
    region = measurement.region
    middle = np.median(measurement.columns[:, :2], axis=0).astype(int)
    low = np.maximum(middle - _MOST_SHOWN // 2, region[:2])
    shown = Region(*low.tolist(), *np.minimum(low + _MOST_SHOWN, region[2:]).tolist())
    expected = np.add(*measurement.predicted(shown))
    after = measurement.residuals(image, shown, expected)
    # Beyond the outermost columns the model was not fitted.
    tree = KDTree(measurement.columns[:, :2])
    spacing = np.median(tree.query(measurement.columns[:: 1 + len(tree.data) // 500, :2], k=2)[0][:, 1])
    step = max(1, int(spacing / 6))
    points = np.moveaxis(np.mgrid[: after.shape[0] : step, : after.shape[1] : step][::-1], 0, -1) + low + (step - 1) / 2
    is_beyond = np.isinf(tree.query(points, distance_upper_bound=0.8 * spacing)[0]).repeat(step, 0).repeat(step, 1)
    after[is_beyond[: after.shape[0], : after.shape[1]]] = np.nan
    good = np.isfinite(after)

    widths = measurement.widths()[0]
    near = shown.holds(measurement.columns[:, :2], -5 * widths.max())
    round_ones = render_columns(after.shape, measurement.columns[near] - (*low, 0), widths[measurement.site[near]])
    before = (
        after + expected - np.polyval(np.polyfit(round_ones[good][::5], (after + expected)[good][::5], 1), round_ones)
    )

    groups = np.array_split(np.argsort(expected[good]), _LEVELS)
    levels, variances = (
        np.array([values[at].mean() for at in groups]) for values in (expected[good], after[good] ** 2)
    )
    standard = np.where(good, after, 0) / np.sqrt(np.interp(expected, levels, variances) + 1e-300)
    products = _lagged_sums(standard) / np.maximum(_lagged_sums(good * 1.0), 1)
    rows = measurement.rows
    shifts = rows[[SHIFT_X, SHIFT_Y]]
    jitter = float(np.sqrt(np.mean(np.diff(shifts) ** 2) / 2))
    return Microscope(
        shapes=[_column_shape(measurement, site) for site in range(len(widths))],
        shifts=shifts,
        jitter=jitter,
        wander=float(np.sqrt(max(shifts.var(axis=1).mean() - jitter**2, 0))),
        flicker=float(rows[GAIN].std()),
        vibration=float(
            np.sqrt(np.mean([np.sum(strip.model.vibration**2) / 2 for strip in measurement.strips]) / shifts.shape[1])
        ),
        levels=levels,
        noise_sds=np.sqrt(variances),
        correlations=products / (products[0, 0] or 1),
        shown=shown,
        before=before.astype(np.float32),
        after=after,
    )
