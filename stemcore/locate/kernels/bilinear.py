"""An image's values between its pixels."""

import numpy as np

from stemcore.runtime.arrays import Floats, frozen
from stemcore.runtime.jit import bare_kernel
from stemcore.runtime.lanes import item, put

NO_STEP = frozen(np.zeros(2))


def sampled(values: Floats, points: Floats, steps: Floats = NO_STEP) -> Floats:
    """At each of the `points` (..., 2), or at all these `steps` (..., 2) from each. Beyond the edge is its value."""
    found = np.empty(points.shape[:-1] + steps.shape[:-1], np.float32)
    points, steps = (np.array(places, float, order="C").ravel() for places in (points, steps))
    _sample(np.ascontiguousarray(values, np.float32), points, steps, found.reshape(-1))
    return found


@bare_kernel
def _sample(values: Floats, points: Floats, steps: Floats, out: Floats) -> None:
    (height, width), done = values.shape, 0
    for point in range(0, len(points), 2):
        for step in range(0, len(steps), 2):
            x, y = item(points, point) + item(steps, step), item(points, point + 1) + item(steps, step + 1)
            # In this order, NaN too ends up within the image.
            x, y = min(max(0.0, x), width - 1.0), min(max(0.0, y), height - 1.0)
            left, top = min(np.int64(x), width - 2), min(np.int64(y), height - 2)
            at, across = top * width + left, x - left
            upper = item(values, at) + across * (item(values, at + 1) - item(values, at))
            lower = item(values, at + width) + across * (item(values, at + width + 1) - item(values, at + width))
            put(out, done, upper + (y - top) * (lower - upper))
            done += 1
