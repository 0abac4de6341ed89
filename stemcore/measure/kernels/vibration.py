"""The normal equations of the vibration, summed column by column, with what each could explain itself taken out.

A shift that all of a column's rows share may be the column's own. So only how the rows differ, which shears and
stretches it, tells of the vibration. The slopes are exact; the matrix leaves out the light that neighbours share.
"""

import numpy as np

from stemcore.measure.kernels.light import interpolate, line_of
from stemcore.measure.kernels.records import BOTTOM, BY_X, BY_Y, LEFT, RIGHT, TOP, VALUE, Lights, Pixels, Waves
from stemcore.runtime.arrays import Floats, Ints
from stemcore.runtime.jit import kernel, leaf_kernel

_OWN = 3  # a column's x, y and height; each of its rows has the same three
_RIDGE = 1e-7  # of a pivot, for a column with too few pixels to be placed


@leaf_kernel
def _stamp(lights: Lights, flat: Floats, j: int, where: tuple[Ints, int], out: Floats) -> None:
    """The column's slopes. `where` is its box, and the margin that `out` has for the noise's filter."""
    (box, margin), lanes, height = where, lights.tables.shape[3], np.float32(lights.columns[j, 2])
    for i in range(box[TOP], box[BOTTOM]):
        line = line_of(lights, j, i, box[LEFT], box[RIGHT])
        for k in range(line.first, line.stop):
            place = np.uint64(line.place + (k - line.first) * line.stride)
            y, x = i - box[TOP] + margin, k - box[LEFT] + margin
            out[y, x, 0] = height * interpolate(flat, line, lanes, place + np.uint64(BY_X))
            out[y, x, 1] = height * interpolate(flat, line, lanes, place + np.uint64(BY_Y))
            out[y, x, 2] = interpolate(flat, line, lanes, place + np.uint64(VALUE))


@leaf_kernel
def _add_pixel(stamp: Floats, pixels: Pixels, at: tuple[int, int, int, int], white: Floats, sums: Floats) -> None:
    """`at` is the pixel's y and x in the frame, and then in the stamp."""
    (y, x, down, across), depth, size, one = at, pixels.lags[-1, 0], np.uint64(len(sums)), np.uint64(1)
    count, lanes, first = _OWN * (depth + 1), np.uint64(sums.shape[1]) - size, np.uint64(_OWN * (down - depth))
    slopes, goals = white[0], white[1]
    for slot in range(count):
        slopes[slot] = 0
    goals[0] = 0
    for tap in range(len(pixels.taps)):
        up, left = pixels.lags[tap, 0], pixels.lags[tap, 1]
        weight = pixels.taps[tap] * pixels.weights[y - up, x - left]
        for own in range(_OWN):
            slopes[_OWN * (depth - up) + own] += weight * stamp[down - up, across - left, own]
        goals[0] += weight * pixels.residuals[y - up, x - left]
    for draw in range(lanes - one):
        goals[one + draw] = 2.0 * ((pixels.signs[y, x] >> draw) & one) - 1
    for slot in range(np.uint64(count)):
        slope = slopes[slot]
        for other in range(np.uint64(count)):
            sums[first + slot, first + other] += slope * slopes[other]
        for lane in range(lanes):
            sums[first + slot, size + lane] += slope * goals[lane]


@leaf_kernel
def _free_the_column(sums: Floats, pivot: Floats) -> None:
    """Gaussian elimination of the column's own values, each of which is alike in all its rows."""
    size, width = len(sums), np.uint64(sums.shape[1])
    for own in range(_OWN):
        diagonal, whole = 0.0, 1e-30
        for place in range(width):
            pivot[place] = 0
        for slot in range(own, size, _OWN):
            whole += abs(sums[slot, slot])
            for place in range(width):
                pivot[place] += sums[slot, place]
        for slot in range(own, size, _OWN):
            diagonal += pivot[slot]
        for slot in range(size):
            share = pivot[slot] / (max(diagonal, 0) + _RIDGE * whole)
            for place in range(width):
                sums[slot, place] -= share * pivot[place]


@kernel
def add_vibration_equations(
    lights: Lights, boxes: Ints, pixels: Pixels, waves: Waves, out: tuple[Floats, Floats]
) -> None:
    """`boxes` are the pixels that count for each column, and `waves` have a row for each.

    `out` are the band, which may be empty, and the right-hand sides: (rows, waves, the residual and then the draws).
    """
    (band, goals), depth, count, flat = out, pixels.lags[-1, 0], len(waves.axes), lights.tables.reshape(-1)
    tallest, widest, lanes = 0, 0, goals.shape[2]
    for box in boxes:
        tallest, widest = max(tallest, box[BOTTOM] - box[TOP]), max(widest, box[RIGHT] - box[LEFT])
    size = _OWN * (tallest + depth)
    stamp, sums = np.empty((tallest + depth, widest + 2 * depth, _OWN), np.float32), np.empty((size, size + lanes))
    pivot, white, spread = np.empty(size + lanes), np.empty((2, size + lanes)), np.empty((tallest + depth) * count)
    for j, box in enumerate(boxes):
        stamp.fill(0)
        sums.fill(0)
        _stamp(lights, flat, j, (box, depth), stamp)
        for y in range(box[TOP], box[BOTTOM]):
            for x in range(box[LEFT], box[RIGHT]):
                if pixels.kept[y, x]:
                    _add_pixel(stamp, pixels, (y, x, y - box[TOP] + depth, x - box[LEFT] + depth), white, sums)
        _free_the_column(sums, pivot)
        top, rows = box[TOP] - depth, box[BOTTOM] - box[TOP] + depth
        for i in range(depth, rows):
            for wave in range(count):
                slot, value = _OWN * i + waves.axes[wave], waves.values[j, wave]
                for lane in range(np.uint64(lanes)):
                    goals[top + i, wave, lane] += value * sums[slot, np.uint64(size) + lane]
                if len(band) == 0:
                    continue
                if wave == 0 or waves.axes[wave] != waves.axes[wave - 1]:
                    for later in range(i, rows):
                        for other in range(count):
                            product = sums[slot, _OWN * later + waves.axes[other]]
                            spread[later * count + other] = waves.values[j, other] * product
                own, row = np.uint64(i * count + wave), np.uint64((top + i) * count + wave)
                for step in range(np.uint64(rows * count) - own):
                    band[row, step] += value * spread[own + step]
