"""The shapes and their derivatives on a fine grid, from which the kernels interpolate.

A site has a table for each class of width that its columns fall in, so that a column's own width is a small change.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from stemcore.measure import shapes
from stemcore.measure.kernels.records import (
    BY_SHAPE,
    BY_WIDTH_TWICE,
    BY_X,
    BY_Y,
    CURVATURE,
    DRAWN_LANES,
    ROUND_PARTS,
    SHAPE_SIZE,
    VALUE,
)
from stemcore.runtime.arrays import Flags, Floats, Ints
from stemcore.runtime.lanes import LINE, SINGLES, aligned_empty

_WIDTH_CLASS = 0.15  # of log width: within one, a change to second order is right to a thousandth
_STEPS_A_WIDTH = 5  # bilinear interpolation is then right to a few thousandths
# Widths, between which the derivatives by position fade out, so that columns far apart are not linked by them. A cut at
# four widths would understate the errors of skirted columns by 3%.
_GRADIENT_FADES = 4.5
_GRADIENT_ENDS = 5.0


@dataclass(frozen=True, eq=False)
class Tables:
    """Shapes and their derivatives, in the lanes that `kernels.records` names."""

    values: Floats  # (tables, lanes, side, side), centred
    widening: Floats  # of each table: its log width less its site's
    of_columns: Ints  # the table of each
    stride: int  # steps from one fitted pixel to the next
    gradient_reach: Floats  # px, beyond which each column's derivatives by position are zero
    _interleaved: dict[bytes, Floats] = field(default_factory=dict, init=False, repr=False)

    @property
    def side(self) -> int:
        return self.values.shape[-1]

    @cached_property
    def planes(self) -> Floats:
        """The lanes that draw a column, as `draw_columns` takes them."""
        by_lane = self.values[:, :DRAWN_LANES].swapaxes(0, 1)
        stacked = by_lane.reshape(len(by_lane), -1, self.side)
        steps = np.arange(self.stride + 1)[:, None] + np.arange(0, self.side + LINE * self.stride, self.stride)
        return np.take(stacked, np.minimum(steps, self.side - 1), axis=2)

    def interleaved(self, is_free: Flags) -> Floats:
        """Return (tables, side, side, lanes) for the normal equations, with the derivatives by the free parameters."""
        key = is_free.tobytes()
        if key not in self._interleaved:
            parameters = np.append(np.flatnonzero(is_free), ROUND_PARTS)
            lanes = np.append([VALUE, BY_X, BY_Y], BY_SHAPE + parameters)
            whole_vectors = np.pad(lanes, (0, -len(lanes) % SINGLES), constant_values=VALUE)
            by_step = np.moveaxis(self.values[:, whole_vectors], 1, -1)
            aligned = aligned_empty(by_step.size).reshape(by_step.shape)
            aligned[:] = by_step
            self._interleaved[key] = aligned
        return self._interleaved[key]


def make_tables(
    site_shapes: Floats, site: Ints, own_widths: Floats, reach: float, pitch: int, by_shape: bool
) -> Tables:
    """Tabulate shapes for columns of these sites and own log widths, on pixels that average `pitch` by `pitch`.

    With `by_shape`, the tables hold the derivatives by all the shapes' parameters, and not only by a column's own.
    """
    kinds, of_columns = np.unique(
        np.rint(own_widths / _WIDTH_CLASS).astype(int) * len(site_shapes) + site, return_inverse=True
    )
    classes, table_site = np.divmod(kinds, len(site_shapes))
    widening = _WIDTH_CLASS * classes
    parameters = site_shapes[table_site]
    parameters[:, shapes.LOG_WIDTH] += widening
    widths = np.exp(parameters[:, shapes.LOG_WIDTH])
    stride = int(np.ceil(_STEPS_A_WIDTH * pitch / np.exp(site_shapes[:, shapes.LOG_WIDTH].min())))
    step = pitch / stride
    half = int(np.ceil(reach / step)) + 2
    x = (np.arange(-half, half + 1, dtype=np.float32) * np.float32(step))[None]
    y = x.T
    radii = np.sqrt(x**2 + y**2)
    taper = shapes.taper(radii, reach)
    # The mean over a fitted pixel blurs by this variance in steps, less that by which interpolation will.
    blur = (pitch**2 - 1) / 12 / step**2 - 1 / 6
    long_axes = np.maximum(widths, shapes.half_maximum_widths(parameters))
    long_axes *= 1 + np.linalg.norm(parameters[:, shapes.ELLIPSE], axis=1)
    gradient_reach = np.minimum(_GRADIENT_ENDS * long_axes, reach)

    lanes = BY_SHAPE + SHAPE_SIZE if by_shape else DRAWN_LANES
    values = np.empty((len(parameters), lanes, *radii.shape), np.float32)
    for table, shape, end in zip(values, parameters, gradient_reach.tolist(), strict=True):
        terms = shapes.terms(shape, x, y)
        untapered = np.tensordot(shapes.term_weights(shape).astype(np.float32), terms, 1)
        table[VALUE] = _blur(untapered * taper, blur)
        fading = shapes.taper(radii, end, _GRADIENT_FADES / _GRADIENT_ENDS)
        by_y, by_x = np.gradient(table[VALUE], -step)  # by the column's position, not the pixel's
        table[BY_X] = by_x * fading
        table[BY_Y] = by_y * fading
        table[CURVATURE] = np.gradient(by_y, -step, axis=0) * fading
        by_width = _by_width(untapered, x, y, step)
        by_width_twice = _by_width(by_width, x, y, step)
        by_ellipse = _by_ellipse(shape, untapered, x, y, step)
        derivatives = [by_width_twice, by_width, *by_ellipse, *terms[1:]]
        for lane, derivative in zip(range(BY_WIDTH_TWICE, lanes), derivatives, strict=False):
            table[lane] = _blur(derivative * taper, blur)
    return Tables(values, widening, of_columns, stride, gradient_reach[of_columns])


def _by_width(values: Floats, x: Floats, y: Floats, step: float) -> Floats:
    """Return the derivative by a log width. That only changes the coordinates, so it follows from the gradient."""
    by_y, by_x = np.gradient(values, -step)
    return np.asarray(x * by_x + y * by_y)


def _by_ellipse(shape: Floats, values: Floats, x: Floats, y: Floats, step: float) -> list[Floats]:
    """Return a shape's derivatives by the two parts of its ellipse, in the same way."""
    by_y, by_x = np.gradient(values, step)
    small = 1e-6
    derivatives = []
    for unit in np.eye(SHAPE_SIZE)[shapes.ELLIPSE]:
        strain = np.linalg.solve(shapes.metric(shape), shapes.metric(shape + small * unit)) - np.eye(2)
        (xx, xy), (yx, yy) = (strain / small).tolist()
        derivatives.append(by_x * (xx * x + xy * y) + by_y * (yx * x + yy * y))
    return derivatives


def _blur(values: Floats, variance: float) -> Floats:
    """Blur a table in place along both axes, by three taps whose variance may be negative. Its outer steps are zero."""
    flat = values.reshape(-1)
    for lag in (1, len(values)):
        sides = flat[2 * lag :] + flat[: -2 * lag]
        sides *= variance / 2
        flat *= 1 - variance
        flat[lag:-lag] += sides
    return values
