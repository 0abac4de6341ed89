"""The shapes and their slopes on a fine grid, from which the kernels interpolate."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stemcore.measure import shapes
from stemcore.measure.kernels.records import (
    BY_SHAPE,
    BY_X,
    BY_Y,
    CURVATURE,
    ROUND_PARTS,
    SHAPE_SIZE,
    VALUE,
)
from stemcore.runtime.arrays import Flags, Floats
from stemcore.runtime.lanes import LINE, SINGLES, aligned_empty
from stemcore.runtime.memory import remembered

_STEPS_A_WIDTH = 5  # bilinear interpolation is then right to a few thousandths
# Widths, between which the slopes by position fade out, so that columns far apart are not linked by them. A cut at four
# widths would understate the errors of skirted columns by 3%.
_SLOPES_FADE, _SLOPES_END = 5.4, 6.0


@dataclass(frozen=True, eq=False)
class Tables:
    values: Floats  # (sites, lanes, side, side), centred
    stride: int  # steps from one fitted pixel to the next
    slope_reach: Floats  # px, of each site

    @cached_property
    def planes(self) -> Floats:
        """For `draw_columns`."""
        side, lanes = self.values.shape[2], min(self.values.shape[1], BY_SHAPE)
        steps = np.arange(self.stride + 1)[:, None] + np.arange(0, side + LINE * self.stride, self.stride)
        by_lane = self.values[:, :lanes].swapaxes(0, 1).reshape(lanes, -1, side)
        return np.take(by_lane, np.minimum(steps, side - 1), axis=2)

    def interleaved(self, free: Flags) -> Floats:
        """For the normal equations, with the slopes by these parameters."""

        def build() -> Floats:
            lanes = [*range(BY_SHAPE), *BY_SHAPE + np.append(np.flatnonzero(free), ROUND_PARTS)]
            lanes += [VALUE] * (-len(lanes) % SINGLES)
            by_step = np.moveaxis(self.values[:, lanes], 1, -1)
            aligned = aligned_empty(by_step.size).reshape(by_step.shape)
            aligned[:] = by_step
            return aligned

        return remembered(self, free.tobytes(), build)

    def changed(self, change: Floats) -> "Tables":
        """The values alone, to first order in a change of the shapes."""
        sites, _, side, _ = self.values.shape
        slopes = self.values[:, BY_SHAPE:].reshape(sites, SHAPE_SIZE, -1)
        more = change.reshape(sites, 1, -1).astype(np.float32) @ slopes
        return replace(self, values=self.values[:, :1] + more.reshape(sites, 1, side, side))


def make_tables(parameters: Floats, reach: float, pitch: int, by_shape: bool) -> Tables:
    """For pixels that each average `pitch` by `pitch` of the image's."""
    widths = np.exp(parameters[:, shapes.LOG_WIDTH])
    stride = int(np.ceil(_STEPS_A_WIDTH * pitch / widths.min()))
    step = pitch / stride
    half = int(np.ceil(reach / step)) + 2
    x = (np.arange(-half, half + 1, dtype=np.float32) * np.float32(step))[None]
    radii = np.sqrt(x**2 + x.T**2)
    # The mean over a fitted pixel blurs by this variance in steps, less that by which interpolation will.
    blur = (pitch**2 - 1) / 12 / step**2 - 1 / 6
    longest = np.maximum(widths, shapes.half_maximum_widths(parameters))
    longest *= 1 + np.linalg.norm(parameters[:, shapes.ELLIPSE], axis=1)
    slope_reach, taper = np.minimum(_SLOPES_END * longest, reach), shapes.taper(radii, reach)
    values = np.empty((len(parameters), BY_SHAPE + SHAPE_SIZE * by_shape, *radii.shape), np.float32)
    for table, shape, end in zip(values, parameters, slope_reach.tolist(), strict=True):
        terms = shapes.terms(shape, x, x.T)
        whole = np.tensordot(np.append(1, shape[shapes.SKIRT.start :]).astype(np.float32), terms, 1)
        table[VALUE] = _blurred(whole * taper, blur)
        fading = shapes.taper(radii, end, _SLOPES_FADE / _SLOPES_END)
        by_y, by_x = np.gradient(table[VALUE], -step)
        table[BY_X], table[BY_Y] = by_x * fading, by_y * fading
        table[CURVATURE] = np.gradient(by_y, -step, axis=0) * fading
        if by_shape:
            for lane, slope in enumerate([*_by_metric(shape, whole, x, step), *terms[1:]], BY_SHAPE):
                table[lane] = _blurred(slope * taper, blur)
    return Tables(values, stride, slope_reach)


def _by_metric(shape: Floats, whole: Floats, x: Floats, step: float) -> list[Floats]:
    """Width and ellipse only change the coordinates, so their slopes follow from those by x and y."""
    (by_y, by_x), found, small = np.gradient(whole, step), [], 1e-6
    for unit in np.eye(SHAPE_SIZE)[: shapes.SKIRT.start]:
        turn = np.linalg.solve(shapes.metric(shape), shapes.metric(shape + small * unit)) - np.eye(2)
        (xx, xy), (yx, yy) = (turn / small).tolist()
        found.append(by_x * (xx * x + xy * x.T) + by_y * (yx * x + yy * x.T))
    return found


def _blurred(values: Floats, variance: float) -> Floats:
    """In place, along both axes. The outer two steps are zero."""
    flat = values.reshape(-1)
    for lag in (1, len(values)):
        sides = flat[2 * lag :] + flat[: -2 * lag]
        sides *= variance / 2
        flat *= 1 - variance
        flat[lag:-lag] += sides
    return values
