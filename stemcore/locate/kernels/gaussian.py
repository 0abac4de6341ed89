"""Levenberg-Marquardt fits of the rotated elliptical Gaussian plus background (the paper's appendix).

The ellipse is held as exp(-(u² + 2·skew·u·v + v²)/2), with u = kx·dx and v = ky·dy, which stays regular for a round
column, where an angle does not. The peak is a parameter in place of the background because the data fix it well.
"""

from typing import NamedTuple

import numpy as np

from stemcore.runtime.arrays import Floats
from stemcore.runtime.jit import inner_kernel, kernel

X, Y, PEAK, HEIGHT, KX, KY, SKEW = range(7)
_PARAMETERS = 7
_RESIDUAL = _PARAMETERS  # the row after the parameters', in the Jacobian and in the normal equations
_DX, _DY, _VALUE = range(3)  # the rows of a window's samples
_FEWEST_PIXELS = 9
_MOST_STEPS = 80  # a clear column settles in under ten; this ends fits to noise
_SETTLED_PX = 2e-4  # far below the error of the best frames
_LARGEST_SKEW = 0.7  # axes in the ratio 2.4; near 1 the ellipse becomes a ridge through the neighbours
_WIDTH_RANGE = 2.5  # about the typical width: beyond it, a fit has taken a hot pixel or the background


class _Window(NamedTuple):
    """The pixels round a point that are fitted: a disc, or a square about the nearest pixel."""

    reach: float
    is_disc: bool
    samples: Floats  # (3, room for all its pixels), which `_gather` fills


class _Bounds(NamedTuple):
    low: Floats
    high: Floats


class _Work(NamedTuple):
    jacobian: Floats  # (parameters and the residual, pixels)
    guess: Floats
    normal: Floats  # the lower triangle of JᵀJ at `guess`
    trial: Floats
    trial_normal: Floats
    factor: Floats  # Cholesky's, of the damped normal equations


def _window(reach: float, disc: bool) -> _Window:
    return _Window(float(reach), bool(disc), np.empty((3, (2 * int(reach) + 3) ** 2)))


def weighted_centres(pixels: Floats, starts: Floats, reach: float, disc: bool) -> Floats:
    """Return the centre of mass of the intensity above the mean, in a window round each start."""
    centres = starts.copy()
    _move_to_centres(pixels, centres, _window(reach, disc))
    return centres


def round_heights(pixels: Floats, points: Floats, reach: float, width: float) -> Floats:
    """Return the height of a round Gaussian at each point, fitted over a disc; zero where that has too few pixels."""
    heights = np.empty(len(points))
    _guess_each(pixels, points, _window(reach, disc=True), width, np.empty(_PARAMETERS), heights)
    return np.where(np.isfinite(heights), heights, 0)


def fit_gaussians(pixels: Floats, starts: Floats, reach: float, disc: bool, width: float, free_shape: bool) -> Floats:
    """Fit (n, 7) parameters, with X and Y measured from the starts; NaN where there is no peak inside the window."""
    freedom = _WIDTH_RANGE if free_shape else 1.0
    skew = _LARGEST_SKEW if free_shape else 0.0
    bounds = _Bounds(
        low=np.array([-reach, -reach, -np.inf, 0.0, 1 / (width * freedom), 1 / (width * freedom), -skew]),
        high=np.array([reach, reach, np.inf, np.inf, freedom / width, freedom / width, skew]),
    )
    window = _window(reach, disc)
    rows = _PARAMETERS + 1
    work = _Work(
        jacobian=np.empty((rows, window.samples.shape[1])),
        guess=np.empty(_PARAMETERS),
        normal=np.empty((rows, rows)),
        trial=np.empty(_PARAMETERS),
        trial_normal=np.empty((rows, rows)),
        factor=np.empty((rows, rows)),
    )
    fits = np.empty((len(starts), _PARAMETERS))
    _fit_each(pixels, starts, window, width, bounds, work, fits)
    return fits


@inner_kernel
def _gather(pixels: Floats, x: float, y: float, window: _Window) -> int:
    """Collect the window's finite pixels, with their positions from (x, y), and return their number."""
    height, width = pixels.shape
    half = int(window.reach) + 1 if window.is_disc else int(window.reach)
    farthest = window.reach**2 if window.is_disc else np.inf
    nearest_row = int(np.floor(y + 0.5))
    nearest_column = int(np.floor(x + 0.5))
    count = 0
    for row in range(max(nearest_row - half, 0), min(nearest_row + half + 1, height)):
        for column in range(max(nearest_column - half, 0), min(nearest_column + half + 1, width)):
            value = pixels[row, column]
            dx = column - x
            dy = row - y
            if abs(value) < np.inf and dx * dx + dy * dy <= farthest:
                window.samples[_DX, count] = dx
                window.samples[_DY, count] = dy
                window.samples[_VALUE, count] = value
                count += 1
    return count


@inner_kernel
def _bell(squares: float) -> float:
    """Return exp(−squares / 2) to within 1e-12, by arithmetic alone, so that a loop over pixels is vectorised."""
    x = min(squares, 128.0) / -128
    tail = 1 / 120 + x * (1 / 720 + x * (1 / 5040 + x / 40320))
    root = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * tail))))
    for _ in range(6):
        root *= root
    return root


@inner_kernel
def _first_guess(samples: Floats, count: int, width: float, guess: Floats) -> None:
    """Guess a round column at the start, with its height and background from a straight-line fit."""
    shapes = squares = values = products = 0.0
    for k in range(count):
        shape = _bell((samples[_DX, k] ** 2 + samples[_DY, k] ** 2) / width**2)
        shapes += shape
        squares += shape * shape
        values += samples[_VALUE, k]
        products += shape * samples[_VALUE, k]
    guess[HEIGHT] = (count * products - shapes * values) / (count * squares - shapes**2)
    guess[PEAK] = (values - guess[HEIGHT] * shapes) / count + guess[HEIGHT]
    guess[X] = guess[Y] = guess[SKEW] = 0.0
    guess[KX] = guess[KY] = 1 / width


@inner_kernel
def _normal_equations(samples: Floats, count: int, guess: Floats, jacobian: Floats, normal: Floats) -> float:
    """Fill JᵀJ, with Jᵀr as its last row, and return the sum of squares."""
    x = guess[X]
    y = guess[Y]
    kx = guess[KX]
    ky = guess[KY]
    skew = guess[SKEW]
    height = guess[HEIGHT]
    level = guess[PEAK] - height
    # Apart, the two loops write so few rows that the compiler can check that none overlap.
    for k in range(count):
        u = kx * (samples[_DX, k] - x)
        v = ky * (samples[_DY, k] - y)
        jacobian[HEIGHT, k] = _bell(u * (u + skew * v) + v * (v + skew * u)) - 1
    for k in range(count):
        dx = samples[_DX, k] - x
        dy = samples[_DY, k] - y
        intensity = height * (jacobian[HEIGHT, k] + 1)
        u = kx * dx
        v = ky * dy
        along_u = u + skew * v
        along_v = v + skew * u
        jacobian[X, k] = intensity * along_u * kx
        jacobian[Y, k] = intensity * along_v * ky
        jacobian[KX, k] = -intensity * along_u * dx
        jacobian[KY, k] = -intensity * along_v * dy
        jacobian[PEAK, k] = 1.0
        jacobian[SKEW, k] = -intensity * u * v
        jacobian[_RESIDUAL, k] = samples[_VALUE, k] - (level + intensity)
    for p in range(len(normal)):
        for q in range(p + 1):
            total = 0.0
            for k in range(count):
                total += jacobian[p, k] * jacobian[q, k]
            normal[p, q] = total
    return normal[_RESIDUAL, _RESIDUAL]


@inner_kernel
def _presses_on_bound(p: int, bounds: _Bounds, work: _Work) -> bool:
    if work.normal[_RESIDUAL, p] < 0:
        return work.guess[p] <= bounds.low[p]
    return work.guess[p] >= bounds.high[p]


@inner_kernel
def _damped_step(damping: float, bounds: _Bounds, work: _Work) -> None:
    """Take one step from `work.guess` to `work.trial`. A parameter that presses on its bound is held there."""
    factor = work.factor
    size = len(work.guess)  # as a constant, it would have the compiler spend seconds on unrolling
    for p in range(size + 1):
        for q in range(min(p + 1, size)):
            value = work.normal[p, q]
            for k in range(q):
                value -= factor[p, k] * factor[q, k]
            if p != q:
                factor[p, q] = value / factor[q, q]
            elif _presses_on_bound(p, bounds, work):
                factor[p, p] = np.inf
            else:
                factor[p, p] = np.sqrt(value + damping * work.normal[p, p])
    # Back substitution turns the factor's last row into the step.
    for p in range(size - 1, -1, -1):
        value = factor[_RESIDUAL, p]
        for k in range(p + 1, size):
            value -= factor[k, p] * factor[_RESIDUAL, k]
        factor[_RESIDUAL, p] = value / factor[p, p]
        work.trial[p] = min(max(work.guess[p] + factor[_RESIDUAL, p], bounds.low[p]), bounds.high[p])


@inner_kernel
def _accept_trial(work: _Work) -> None:
    for p in range(len(work.guess)):
        work.guess[p] = work.trial[p]
    for p in range(len(work.normal)):
        for q in range(p + 1):
            work.normal[p, q] = work.trial_normal[p, q]


@inner_kernel
def _refine(samples: Floats, count: int, width: float, bounds: _Bounds, work: _Work) -> None:
    """Move `work.guess` to the least sum of squares."""
    guess = work.guess
    trial = work.trial
    squares = _normal_equations(samples, count, guess, work.jacobian, work.normal)
    damping = 1e-3
    for _ in range(_MOST_STEPS):
        _damped_step(damping, bounds, work)
        trial_squares = _normal_equations(samples, count, trial, work.jacobian, work.trial_normal)
        moved = abs(trial[X] - guess[X]) + abs(trial[Y] - guess[Y])
        moved += width**2 * (abs(trial[KX] - guess[KX]) + abs(trial[KY] - guess[KY]))
        if trial_squares <= squares:
            _accept_trial(work)
            squares = trial_squares
            damping /= 5
        else:
            damping = max(damping * 6, 1e-6)
        if moved < _SETTLED_PX:
            break


@kernel
def _move_to_centres(pixels: Floats, centres: Floats, window: _Window) -> None:
    samples = window.samples
    for j in range(len(centres)):
        count = _gather(pixels, centres[j, X], centres[j, Y], window)
        mean = x_moment = y_moment = mass = 0.0
        for k in range(count):
            mean += samples[_VALUE, k] / count
        for k in range(count):
            weight = max(samples[_VALUE, k] - mean, 0.0)
            x_moment += weight * samples[_DX, k]
            y_moment += weight * samples[_DY, k]
            mass += weight
        if mass > 0:
            centres[j, X] += x_moment / mass
            centres[j, Y] += y_moment / mass


@kernel
def _guess_each(pixels: Floats, points: Floats, window: _Window, width: float, guess: Floats, heights: Floats) -> None:
    for j in range(len(points)):
        count = _gather(pixels, points[j, X], points[j, Y], window)
        _first_guess(window.samples, count, width, guess)
        heights[j] = guess[HEIGHT] if count > 1 else 0.0


@kernel
def _fit_each(
    pixels: Floats, starts: Floats, window: _Window, width: float, bounds: _Bounds, work: _Work, fits: Floats
) -> None:
    guess = work.guess
    for j in range(len(starts)):
        count = _gather(pixels, starts[j, X], starts[j, Y], window)
        _first_guess(window.samples, count, width, guess)
        is_found = guess[HEIGHT] > 0 and count >= _FEWEST_PIXELS
        if is_found:
            _refine(window.samples, count, width, bounds, work)
            is_found = guess[HEIGHT] > 0 and max(abs(guess[X]), abs(guess[Y])) < window.reach
        for p in range(len(guess)):
            fits[j, p] = guess[p] if is_found else np.nan
