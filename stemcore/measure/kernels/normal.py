"""The normal equations of the whole frame, summed tile by tile.

In a tile, the Jacobian J is small and dense: the local parameters that reach it, then every site's shape, then the
residual and the simulated draws of noise. It is weighed and whitened, and JᵀJ is added to the whole.
"""

import numpy as np

from stemcore.measure.kernels.light import interpolate, line_of
from stemcore.measure.kernels.records import (
    BLUR,
    BOTTOM,
    BY_SHAPE,
    BY_X,
    BY_Y,
    CURVATURE,
    GAIN,
    LEFT,
    OFFSET,
    RIGHT,
    ROW_FIELDS,
    SHAPE_SIZE,
    SHIFT_X,
    SHIFT_Y,
    SLOPES,
    TOP,
    VALUE,
    Band,
    Lights,
    Pixels,
    Splines,
    Tiles,
    Waves,
)
from stemcore.runtime.arrays import Floats, Ints
from stemcore.runtime.jit import inner_kernel, kernel, leaf_kernel, scipy_routine

_ssyrk = scipy_routine("blas", "ssyrk", 10)
_LOWER, _PLAIN = np.array([ord("L")], np.uint8), np.array([ord("N")], np.uint8)
_WAVE_STEP = 3  # pixels along a row that share the errors of the vibration
_ONE, _ZERO = np.ones(1, np.float32), np.zeros(1, np.float32)


@inner_kernel
def _gram(jacobian: Floats, count: int, size: int, out: Floats) -> None:
    """The upper triangle of JᵀJ, for the first `count` rows and `size` columns."""
    sizes = np.empty((3, 1), np.int32)
    sizes[0, 0], sizes[1, 0], sizes[2, 0] = size, count, jacobian.shape[1]
    n, k, stride = sizes[0].ctypes, sizes[1].ctypes, sizes[2].ctypes
    _ssyrk(_LOWER.ctypes, _PLAIN.ctypes, n, k, _ONE.ctypes, jacobian.ctypes, stride, _ZERO.ctypes, out.ctypes, stride)


@leaf_kernel
def _add_column(lights: Lights, flat: Floats, j: int, box: Ints, own: int, out: tuple[Floats, Floats]) -> None:
    """`out` is J, where the column's three values start at `own`; and each site's sum of heights times its table."""
    (jacobian, sums), lanes, site = out, lights.tables.shape[3], np.uint64(lights.site[j])
    height = np.float32(lights.columns[j, 2])
    likely, mean = np.float32(lights.slope_heights[j, 0]), np.float32(lights.slope_heights[j, 1])
    for i in range(max(box[TOP], lights.boxes[j, TOP]), min(box[BOTTOM], lights.boxes[j, BOTTOM])):
        line, gain = line_of(lights, j, i, box[LEFT], box[RIGHT]), np.float32(1 + lights.rows[GAIN, i])
        for k in range(line.first, line.stop):
            pixel = np.uint64((i - box[TOP]) * (box[RIGHT] - box[LEFT]) + k - box[LEFT])
            place, slot = np.uint64(line.place + (k - line.first) * line.stride), np.uint64(own)
            for lane in range(np.uint64(lanes)):
                factor = (
                    height
                    if lane < np.uint64(BY_SHAPE)
                    else likely
                    if lane < np.uint64(BY_SHAPE + SHAPE_SIZE)
                    else mean
                )
                sums[pixel, site, lane] += factor * interpolate(flat, line, lanes, place + lane)
            jacobian[pixel, slot] = gain * height * interpolate(flat, line, lanes, place + np.uint64(BY_X))
            jacobian[pixel, slot + np.uint64(1)] = (
                gain * height * interpolate(flat, line, lanes, place + np.uint64(BY_Y))
            )
            jacobian[pixel, slot + np.uint64(2)] = gain * interpolate(flat, line, lanes, place)


@leaf_kernel
def _add_rows_and_shapes(
    lights: Lights, box: Ints, row_slots: Ints, first_shape: int, out: tuple[Floats, Floats]
) -> None:
    """`row_slots` is (ROW_FIELDS, rows), with -1 for a field that is not in use."""
    (jacobian, sums), pixel = out, 0
    for i in range(box[TOP], box[BOTTOM]):
        gain = 1 + lights.rows[GAIN, i]
        for _ in range(box[LEFT], box[RIGHT]):
            by_x, by_y, curvature, light = 0.0, 0.0, 0.0, lights.pedestal
            for site in range(sums.shape[1]):
                by_x, by_y = by_x + sums[pixel, site, BY_X], by_y + sums[pixel, site, BY_Y]
                light, curvature = light + sums[pixel, site, VALUE], curvature + sums[pixel, site, CURVATURE]
                for lane in range(SLOPES):
                    jacobian[pixel, first_shape + site * SLOPES + lane] = gain * sums[pixel, site, BY_SHAPE + lane]
            effects = (SHIFT_X, gain * by_x), (SHIFT_Y, gain * by_y), (GAIN, light), (OFFSET, 1.0), (BLUR, curvature)
            for field, effect in effects:
                if row_slots[field, i] >= 0:
                    jacobian[pixel, row_slots[field, i]] = effect
            pixel += 1


@leaf_kernel
def _add_vibration_errors(
    vibration: tuple[Waves, Floats], box: Ints, first: int, out: tuple[Floats, Floats, Floats]
) -> None:
    """From lane `first` on, what each draw of the waves' errors leaves in the residuals."""
    (jacobian, sums, shifts), (waves, errors), pixel = out, vibration, 0
    draws = np.uint64(errors.shape[2])
    for i in range(box[TOP], box[BOTTOM]):
        for k in range(box[LEFT], box[RIGHT]):
            if k == box[LEFT] or k % _WAVE_STEP == 0:
                middle = min(k - k % _WAVE_STEP + _WAVE_STEP // 2, len(waves.values) - 1)
                for draw in range(draws):
                    shifts[SHIFT_X, draw] = shifts[SHIFT_Y, draw] = 0
                for wave, axis in enumerate(waves.axes):
                    value = waves.values[middle, wave]
                    for draw in range(draws):
                        shifts[axis, draw] += value * errors[i, wave, draw]
            by_x = by_y = np.float32(0)
            for site in range(sums.shape[1]):
                by_x, by_y = by_x + sums[pixel, site, BY_X], by_y + sums[pixel, site, BY_Y]
            for draw in range(draws):
                jacobian[pixel, np.uint64(first) + draw] = -by_x * shifts[SHIFT_X, draw] - by_y * shifts[SHIFT_Y, draw]
            pixel += 1


@leaf_kernel
def _add_knots(splines: tuple[Splines, Splines], box: Ints, knot_slots: Ints, jacobian: Floats) -> None:
    (down, across), pixel = splines, 0
    for i in range(box[TOP], box[BOTTOM]):
        for k in range(box[LEFT], box[RIGHT]):
            for m in range(3):
                for n in range(3):
                    slot = knot_slots[(down.first[i] + m) * across.knots + across.first[k] + n]
                    if slot >= 0:
                        jacobian[pixel, slot] = down.values[i, m] * across.values[k, n]
            pixel += 1


@leaf_kernel
def _whiten(pixels: Pixels, boxes: tuple[Ints, Ints], size: int, draws: int, raw: Floats, out: Floats) -> int:
    """From J in the padded box to its kept rows in the tile, with noise added to the draws. Returns how many rows."""
    (tile, box), count = boxes, 0
    for i in range(tile[TOP], tile[BOTTOM]):
        for k in range(tile[LEFT], tile[RIGHT]):
            if not pixels.kept[i, k]:
                continue
            row = np.uint64(count)
            for slot in range(np.uint64(size)):
                out[row, slot] = 0
            for draw in range(np.uint64(draws)):
                bit = (pixels.signs[i, k] >> draw) & np.uint64(1)
                out[row, np.uint64(size) + draw] = np.float32(2) * np.float32(bit) - np.float32(1)
            for tap in range(len(pixels.taps)):
                y, x = i - pixels.lags[tap, 0], k - pixels.lags[tap, 1]
                source = np.uint64((y - box[TOP]) * (box[RIGHT] - box[LEFT]) + x - box[LEFT])
                weight = np.float32(pixels.taps[tap] * pixels.weights[y, x])
                raw[source, size - 1] = pixels.residuals[y, x]
                for slot in range(np.uint64(size + draws)):
                    out[row, slot] += weight * raw[source, slot]
            count += 1
    return count


@kernel
def add_normal_equations(
    model: tuple[Lights, tuple[Splines, Splines], tuple[Waves, Floats]],
    pixels: Pixels,
    tiles: Tiles,
    sums: tuple[Band, Floats, Floats],
) -> None:
    """`sums` are the local parameters with each other, with the shapes and right-hand sides, and the shapes' own.

    The first two are in the band's order.
    """
    (lights, splines, vibration), (matrix, border, corner) = model, sums
    (shapes, extra), flat = corner.shape, lights.tables.reshape(-1)
    pad, widest, largest = 0, 0, 0
    for tap in range(len(pixels.taps)):
        pad = max(pad, pixels.lags[tap, 0], abs(pixels.lags[tap, 1]))
    for t in range(len(tiles.boxes)):
        tile = tiles.boxes[t]
        widest = max(widest, tiles.starts[t + 1] - tiles.starts[t] + extra)
        largest = max(largest, (tile[RIGHT] - tile[LEFT] + 2 * pad) * (tile[BOTTOM] - tile[TOP] + pad))
    raw, white = np.empty((largest, widest), np.float32), np.empty((largest, widest), np.float32)
    gram = np.empty((widest, widest), np.float32)
    by_site = np.empty((largest, len(lights.tables), lights.tables.shape[3]), np.float32)
    slot_of, box = np.full(tiles.unknowns, -1), np.empty(4, np.int64)
    shifts = np.empty((2, extra), np.float32)
    row_slots = slot_of[tiles.first_row :].reshape((ROW_FIELDS, -1))
    for t in range(len(tiles.boxes)):
        tile, members = tiles.boxes[t], tiles.members[tiles.starts[t] : tiles.starts[t + 1]]
        box[LEFT], box[TOP] = max(tile[LEFT] - pad, 0), max(tile[TOP] - pad, 0)
        box[RIGHT], box[BOTTOM] = min(tile[RIGHT] + pad, pixels.kept.shape[1]), tile[BOTTOM]
        raw.fill(0)
        by_site.fill(0)
        local = len(members)
        for slot, p in enumerate(members):
            slot_of[p] = slot
            if p < tiles.first_knot and p % 3 == 0:
                _add_column(lights, flat, p // 3, box, slot, (raw, by_site))
        _add_knots(splines, box, slot_of[tiles.first_knot :], raw)
        _add_rows_and_shapes(lights, box, row_slots, local, (raw, by_site))
        if len(vibration[0].axes):
            _add_vibration_errors(vibration, box, local + shapes + 1, (raw, by_site, shifts))
        count = _whiten(pixels, (tile, box), local + shapes + 1, extra - shapes - 1, raw, white)
        _gram(white, count, local + extra, gram)
        for slot, p in enumerate(members):
            row = np.uint64(matrix.place_of[p])
            for other in range(slot, local):
                # The product is zero where two parameters share the tile but no pixel, and may lie outside the band.
                if gram[slot, other] != 0:
                    matrix.values[row, np.uint64(matrix.place_of[members[other]]) - row] += gram[slot, other]
            for lane in range(np.uint64(extra)):
                border[row, lane] += gram[slot, np.uint64(local) + lane]
        for p in range(shapes):
            for lane in range(p, extra):
                corner[p, lane] += gram[local + p, local + lane]
        for p in members:
            slot_of[p] = -1
