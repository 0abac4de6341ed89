"""Bilinear interpolation between an image's pixels."""

import numpy as np

from stemcore.runtime.arrays import Floats, frozen
from stemcore.runtime.jit import inner_kernel, kernel

NO_STEP = frozen(np.zeros(2))


def sampled(values: Floats, points: Floats, steps: Floats = NO_STEP) -> Floats:
    """Interpolate at each of the `points` (..., 2), or at all these `steps` (..., 2) from each.

    Beyond an edge the image has that edge's value.
    """
    shape = points.shape[:-1] + steps.shape[:-1]
    points = np.array(points, float, order="C").reshape(-1, 2)
    steps = np.array(steps, float, order="C").reshape(-1, 2)
    found = np.empty((len(points), len(steps)), np.float32)
    _sample(np.ascontiguousarray(values, np.float32), points, steps, found)
    return found.reshape(shape)


@inner_kernel
def _interpolate(values: Floats, x: float, y: float) -> float:
    height, width = values.shape
    x = min(x, width - 1.0) if x > 0 else 0.0  # so that NaN too ends up within the image
    y = min(y, height - 1.0) if y > 0 else 0.0
    left = min(int(x), width - 2)
    top = min(int(y), height - 2)
    across = x - left
    upper = values[top, left] + across * (values[top, left + 1] - values[top, left])
    lower = values[top + 1, left] + across * (values[top + 1, left + 1] - values[top + 1, left])
    return upper + (y - top) * (lower - upper)


@kernel
def _sample(values: Floats, points: Floats, steps: Floats, out: Floats) -> None:
    for point in range(len(points)):
        for step in range(len(steps)):
            x = points[point, 0] + steps[step, 0]
            y = points[point, 1] + steps[step, 1]
            out[point, step] = _interpolate(values, x, y)
