"""A cubic crystal on pixels that are not square, at any angle and with rows that stray."""

from collections.abc import Iterator

import numpy as np

from stemcore.maps.field import Z_95
from tests import rectangular

_FRAMES = 40
_SIZES = ((17.4, 17.4), (16.0, 19.0), (24.0, 12.0))  # pm
_JITTER = 3.0  # pm


def rectangular_pixels() -> Iterator[str]:
    rng = np.random.default_rng(1000)
    truths = {"displacement_x_pm": rectangular.SHIFT[0], "displacement_y_pm": rectangular.SHIFT[1]}
    truths |= {"spacing_1_pm": rectangular.CELL, "spacing_2_pm": rectangular.CELL, "ratio": 1.0}
    for sizes in _SIZES:
        scores = []
        means = []
        for _ in range(_FRAMES):
            image = rectangular.cubic(sizes, rng, degrees=rng.uniform(0, 90), jitter=_JITTER)
            table = rectangular.mapped(image).table().query("site == 'A' and flags == ''")
            scores += [((table[name] - true) / table[f"{name}_sd"]).dropna() for name, true in truths.items()]
            means.append(table[["ratio", "ellipticity"]].mean())
        covered = np.mean(np.abs(np.concatenate(scores)) < Z_95)
        ratio, ellipticity = np.mean(means, axis=0)
        yield (
            f"{sizes[0]:g} x {sizes[1]:g} pm, {_FRAMES} frames: c/a {ratio:.4f}, ellipticity {ellipticity:.3f}; "
            f"{covered:.1%} of displacements, spacings and c/a covered"
        )
