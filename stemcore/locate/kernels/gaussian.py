"""Levenberg-Marquardt fits of the rotated elliptical Gaussian plus background (the paper's appendix).

The ellipse is held as exp(-(u² + 2·skew·u·v + v²)/2), with u = kx·dx and v = ky·dy, which stays regular for a round
column, where an angle does not. The peak is a parameter in place of the background because the data fix it well.
"""

import numpy as np

from stemcore.runtime.arrays import Floats
from stemcore.runtime.jit import bare_kernel, helper_kernel, leaf_kernel
from stemcore.runtime.lanes import item, put

X, Y, PEAK, HEIGHT, KX, KY, SKEW = range(7)
_MOST_STEPS = 80  # a clear column settles in under ten; this ends fits to noise
_SETTLED_PX = 2e-4  # far below the error of the best frames
_LARGEST_SKEW = 0.7  # axes in the ratio 2.4; near 1 the ellipse becomes a ridge through the neighbours
_WIDTH_RANGE = 2.5  # about the typical width: beyond it, a fit has taken a hot pixel or the background


@leaf_kernel
def _bell(squares: float) -> float:
    """exp(−squares / 2) to within 1e-12, by arithmetic alone, so that a loop over pixels works on several at once."""
    x = min(squares, 128.0) / -128
    tail = 1 / 120 + x * (1 / 720 + x * (1 / 5040 + x / 40320))
    root = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * tail))))
    for _ in range(6):
        root *= root
    return root


@helper_kernel
def _normal_equations(samples: Floats, count: int, guess: Floats, jacobian: Floats, normal: Floats) -> float:
    """Fill JᵀJ, with Jᵀr as its last row, and return the sum of squares."""
    x, y, kx, ky, skew = guess[X], guess[Y], guess[KX], guess[KY], guess[SKEW]
    top, level = guess[HEIGHT], guess[PEAK] - guess[HEIGHT]
    # Apart, the two loops write so few rows that the compiler can check that none overlap.
    for k in range(np.uint64(count)):
        u, v = kx * (samples[0, k] - x), ky * (samples[1, k] - y)
        jacobian[HEIGHT, k] = _bell(u * (u + skew * v) + v * (v + skew * u)) - 1
    for k in range(np.uint64(count)):
        dx, dy, height = samples[0, k] - x, samples[1, k] - y, top * (jacobian[HEIGHT, k] + 1)
        u, v = kx * dx, ky * dy
        along_u, along_v = u + skew * v, v + skew * u
        jacobian[X, k], jacobian[Y, k] = height * along_u * kx, height * along_v * ky
        jacobian[KX, k], jacobian[KY, k] = -height * along_u * dx, -height * along_v * dy
        jacobian[PEAK, k], jacobian[SKEW, k] = 1.0, -height * u * v
        jacobian[7, k] = samples[2, k] - (level + height)
    for p in range(len(normal)):
        for q in range(p + 1):
            total = 0.0
            for k in range(np.uint64(count)):
                total += jacobian[p, k] * jacobian[q, k]
            normal[p, q] = total
    return normal[7, 7]


@leaf_kernel
def _damped_step(normal: Floats, damping: float, guess: Floats, bounds: Floats, work: Floats, out: Floats) -> None:
    """One step from `guess` into `out`. A parameter that presses on its bound is held there."""
    size = len(guess)  # as a constant, it would have the compiler spend seconds on unrolling
    for p in range(size + 1):
        for q in range(min(p + 1, size)):
            value = normal[p, q]
            for k in range(q):
                value -= work[p, k] * work[q, k]
            if p != q:
                work[p, q] = value / work[q, q]
            elif guess[p] <= bounds[0, p] if normal[7, p] < 0 else guess[p] >= bounds[1, p]:
                work[p, p] = np.inf
            else:
                work[p, p] = np.sqrt(value + damping * normal[p, p])
    for p in range(size - 1, -1, -1):
        value = work[7, p]
        for k in range(p + 1, size):
            value -= work[k, p] * work[7, k]
        work[7, p] = value / work[p, p]
        out[p] = min(max(guess[p] + work[7, p], bounds[0, p]), bounds[1, p])


@leaf_kernel
def _gather(pixels: Floats, x: float, y: float, reach: float, disc: bool, samples: Floats) -> int:
    """Collect the finite pixels of a disc, or of a square about the nearest pixel, with positions from (x, y)."""
    (height, width), room, count, half = pixels.shape, samples.shape[1], 0, int(reach) + disc
    row, column, farthest = int(np.floor(y + 0.5)), int(np.floor(x + 0.5)), reach * reach if disc else np.inf
    for r in range(max(row - half, 0), min(row + half + 1, height)):
        for c in range(max(column - half, 0), min(column + half + 1, width)):
            value, across, down = item(pixels, r * width + c), c - x, r - y
            put(samples, count, across)
            put(samples, room + count, down)
            put(samples, 2 * room + count, value)
            count += (abs(value) < np.inf) & (across * across + down * down <= farthest)
    return count


def weighted_centres(pixels: Floats, starts: Floats, reach: float, disc: bool) -> Floats:
    """Centres weighted by the intensity above each window's mean."""
    centres = starts.copy()
    _move_to_centres(pixels, centres, reach, disc, np.empty((3, (2 * int(reach) + 3) ** 2)))
    return centres


@bare_kernel
def _move_to_centres(pixels: Floats, centres: Floats, reach: float, disc: bool, samples: Floats) -> None:
    for j in range(len(centres)):
        count = _gather(pixels, centres[j, 0], centres[j, 1], reach, disc, samples)
        mean = x = y = total = 0.0
        for k in range(count):
            mean += samples[2, k] / count
        for k in range(count):
            weight = max(samples[2, k] - mean, 0.0)
            x, y, total = x + weight * samples[0, k], y + weight * samples[1, k], total + weight
        if total > 0:
            centres[j, 0] += x / total
            centres[j, 1] += y / total


@leaf_kernel
def _first_guess(samples: Floats, count: int, width: float, guess: Floats) -> None:
    """A round column at the start, with its height and background from a straight-line fit."""
    shapes = squares = values = products = 0.0
    for k in range(np.uint64(count)):
        shape = _bell((samples[0, k] ** 2 + samples[1, k] ** 2) / width**2)
        shapes, squares = shapes + shape, squares + shape * shape
        values, products = values + samples[2, k], products + shape * samples[2, k]
    guess[HEIGHT] = (count * products - shapes * values) / (count * squares - shapes**2)
    guess[PEAK] = (values - guess[HEIGHT] * shapes) / count + guess[HEIGHT]
    guess[X] = guess[Y] = guess[SKEW] = 0.0
    guess[KX] = guess[KY] = 1 / width


def round_heights(pixels: Floats, points: Floats, reach: float, width: float) -> Floats:
    """The first guess alone, over a disc. Zero where that holds too few pixels."""
    heights, samples = np.empty(len(points)), np.empty((3, (2 * int(reach) + 3) ** 2))
    _guess_each(pixels, points, (reach, True, width), samples, np.empty(7), heights)
    return np.where(np.isfinite(heights), heights, 0)


@bare_kernel
def _guess_each(
    pixels: Floats, points: Floats, window: tuple[float, bool, float], samples: Floats, guess: Floats, heights: Floats
) -> None:
    for j in range(len(points)):
        count = _gather(pixels, points[j, 0], points[j, 1], window[0], window[1], samples)
        _first_guess(samples, count, window[2], guess)
        heights[j] = guess[HEIGHT] if count > 1 else 0.0


def fit_gaussians(pixels: Floats, starts: Floats, reach: float, disc: bool, width: float, free_shape: bool) -> Floats:
    """(n, 7) parameters, with X and Y measured from the starts. NaN where there is no peak inside the window."""
    freedom, skew = (_WIDTH_RANGE, _LARGEST_SKEW) if free_shape else (1.0, 0.0)
    lows = (-reach, -reach, -np.inf, 0.0, 1 / (width * freedom), 1 / (width * freedom), -skew)
    highs = (reach, reach, np.inf, np.inf, freedom / width, freedom / width, skew)
    capacity, fits = (2 * int(reach) + 3) ** 2, np.empty((len(starts), 7))
    space = np.empty((3, capacity)), np.empty((8, capacity)), *np.empty((3, 8, 8)), *np.empty((2, 7))
    _fit_each(pixels, starts, (reach, disc, width), np.array([lows, highs]), space, fits)
    return fits


@bare_kernel
def _fit_each(
    pixels: Floats,
    starts: Floats,
    window: tuple[float, bool, float],
    bounds: Floats,
    space: tuple[Floats, ...],
    fits: Floats,
) -> None:
    (reach, disc, width), (samples, jacobian, normal, new_normal, work, guess, new_guess) = window, space
    for j in range(len(starts)):
        count = _gather(pixels, starts[j, 0], starts[j, 1], reach, disc, samples)
        _first_guess(samples, count, width, guess)
        squares, damping = _normal_equations(samples, count, guess, jacobian, normal), 1e-3
        for _ in range(_MOST_STEPS if guess[HEIGHT] > 0 and count >= 9 else 0):
            _damped_step(normal, damping, guess, bounds, work, new_guess)
            new_squares = _normal_equations(samples, count, new_guess, jacobian, new_normal)
            moved = abs(new_guess[X] - guess[X]) + abs(new_guess[Y] - guess[Y])
            moved += width**2 * (abs(new_guess[KX] - guess[KX]) + abs(new_guess[KY] - guess[KY]))
            if new_squares <= squares:
                guess, new_guess, normal, new_normal = new_guess, guess, new_normal, normal
                squares, damping = new_squares, damping / 5
            else:
                damping = max(damping * 6, 1e-6)
            if moved < _SETTLED_PX:
                break
        found = guess[HEIGHT] > 0 and count >= 9 and max(abs(guess[X]), abs(guess[Y])) < reach
        for p in range(len(guess)):
            fits[j, p] = guess[p] if found else np.nan
