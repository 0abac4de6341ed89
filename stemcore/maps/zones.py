"""Which projection of a known crystal a measured cell is."""

import itertools
from typing import NamedTuple

import numpy as np

from stemcore.maps.known_cell import is_like, shape_of
from stemcore.runtime.arrays import Floats
from stemcore.runtime.errors import InputError

_STEPS = np.array(list(itertools.product(range(-3, 4), repeat=3)))
_ZONES = [zone for zone in itertools.product((0, 1, -1), repeat=3) if zone > (0, 0, 0)]
_SAME_SCALE = 0.12  # a stated pixel size is seldom further out
_SAME_CELL = 0.002


class Projection(NamedTuple):
    zone: tuple[int, ...]
    constants: tuple[float, float, float]  # pm, pm and degrees
    directions: tuple[str, str]  # of the two lattice vectors


def _written(indices: Floats) -> str:
    """The smallest whole numbers in this direction; empty if there are none."""
    for factor in range(1, 7):
        scaled = factor * indices / np.abs(indices[np.abs(indices) > 1e-6]).min()
        if np.allclose(scaled, np.rint(scaled), atol=1e-3):
            return f"[{''.join(str(int(part)) for part in np.rint(scaled))}]"
    return ""


def _projections(cell: Floats, centrings: Floats, zone: tuple[int, ...]) -> list[Projection]:
    """Each way of choosing two short edges of the lattice that is seen along the zone axis."""
    axis = zone @ cell / np.linalg.norm(zone @ cell)
    steps = (_STEPS[:, None] + centrings).reshape(-1, 3) @ cell
    seen = np.unique(np.round(steps - np.outer(steps @ axis, axis), 4) + 0.0, axis=0)[::-1]
    lengths = np.round(np.linalg.norm(seen, axis=1), 2)
    order = np.argsort(lengths, kind="stable")[1:19]
    pairs = [(seen[i], seen[k], float(np.cross(seen[i], seen[k]) @ axis)) for i in order for k in order]
    smallest = min(area for *_, area in pairs if area > 1)
    found = []
    for first, second, area in pairs:
        if abs(area / smallest - 1) < 0.01:
            angle = float(np.degrees(np.arctan2(area, first @ second)))
            sizes = (round(float(np.linalg.norm(edge)), 2) for edge in (first, second))
            names = (_written(edge @ np.linalg.inv(cell)) for edge in (first, second))
            found.append(Projection(zone, (next(sizes), next(sizes), round(angle, 3)), (next(names), next(names))))
    return found


def projection_like(
    cell: Floats, centrings: Floats, vectors: Floats, pixel_size_nm: float | None, zone: tuple[int, ...] | None
) -> Projection:
    """`cell` are the crystal's three edges in pm, and `vectors` the measured ones in pixels."""
    if zone is not None and (len(zone) != 3 or not any(zone) or max(map(abs, zone)) > 3):
        raise InputError(f"The zone axis is {zone}; give three whole numbers of at most 3, such as 1,1,0.")
    length, fitting = 1000 * (pixel_size_nm or 0) * float(np.linalg.norm(vectors[0])), []
    for own in [zone] if zone else _ZONES:
        for found in _projections(cell, centrings, own):
            first, second, angle = found.constants
            has_the_scale = not length or abs(first / length - 1) < _SAME_SCALE
            if has_the_scale and is_like(shape_of(vectors), second / first * np.exp(1j * np.radians(angle))):
                fitting.append(found)
    if not fitting:
        raise InputError(
            "No low-index projection of that crystal has the reference's cell; give the zone axis, check the pixel "
            "size, or give the lattice constants yourself."
        )
    if not np.allclose([found.constants for found in fitting], fitting[0].constants, rtol=_SAME_CELL):
        cells = dict.fromkeys("{:g},{:g},{:g}".format(*found.constants) for found in fitting)
        raise InputError(
            f"Several of that crystal's cells fit the reference ({'; '.join(list(cells)[:4])}); give the zone axis, "
            "or one of these as the lattice constants."
        )
    return min(fitting, key=lambda found: "".join(found.directions).count("-"))
