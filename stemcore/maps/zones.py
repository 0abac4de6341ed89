"""Which projection of a known crystal a measured cell is."""

import itertools
from typing import NamedTuple

import numpy as np

from stemcore.maps.known_cell import is_like, shape_of, shape_of_constants
from stemcore.runtime.arrays import Floats
from stemcore.runtime.errors import InputError

_STEPS = np.array(list(itertools.product(range(-3, 4), repeat=3)))
_ZONES = [zone for zone in itertools.product((0, 1, -1), repeat=3) if zone > (0, 0, 0)]
_SAME_SCALE = 0.12  # a stated pixel size is seldom further out
_SAME_CELL = 0.002
_SHORT_EDGES = 18  # of the projected lattice, among which a cell's two are sought


class Projection(NamedTuple):
    """A crystal's two-dimensional cell, as it is seen along one zone axis."""

    zone: tuple[int, ...]
    constants: tuple[float, float, float]  # pm, pm and degrees
    directions: tuple[str, str]  # of the two lattice vectors


def _written(indices: Floats) -> str:
    """Write a direction in the smallest whole numbers, such as [1-10]; or return "" if there are none."""
    for factor in range(1, 7):
        scaled = factor * indices / np.abs(indices[np.abs(indices) > 1e-6]).min()
        if np.allclose(scaled, np.rint(scaled), atol=1e-3):
            return f"[{''.join(str(int(part)) for part in np.rint(scaled))}]"
    return ""


def _short_edges(cell: Floats, centrings: Floats, axis: Floats) -> Floats:
    """Return the shortest vectors of the lattice that is seen along an axis, the shortest first."""
    steps = (_STEPS[:, None] + centrings).reshape(-1, 3) @ cell
    projected = np.round(steps - np.outer(steps @ axis, axis), 4) + 0.0  # adding zero makes −0 equal to 0
    edges = np.unique(projected, axis=0)[::-1]
    order = np.argsort(np.round(np.linalg.norm(edges, axis=1), 2), kind="stable")
    return np.asarray(edges[order[1 : 1 + _SHORT_EDGES]])


def _projections(cell: Floats, centrings: Floats, zone: tuple[int, ...]) -> list[Projection]:
    """List each way of choosing two short edges that span the lattice which is seen along the zone axis."""
    axis = zone @ cell / np.linalg.norm(zone @ cell)
    pairs = list(itertools.product(_short_edges(cell, centrings, axis), repeat=2))
    areas = [float(np.cross(first, second) @ axis) for first, second in pairs]
    smallest = min(area for area in areas if area > 1)
    to_indices = np.linalg.inv(cell)
    projections = []
    for (first, second), area in zip(pairs, areas, strict=True):
        if abs(area / smallest - 1) < 0.01:
            constants = (
                round(float(np.linalg.norm(first)), 2),
                round(float(np.linalg.norm(second)), 2),
                round(float(np.degrees(np.arctan2(area, first @ second))), 3),
            )
            directions = (_written(first @ to_indices), _written(second @ to_indices))
            projections.append(Projection(zone, constants, directions))
    return projections


def _fits(projection: Projection, vectors: Floats, pixel_size_nm: float | None) -> bool:
    """Say whether the measured vectors have a projection's shape, and its scale if the pixel size is known."""
    if pixel_size_nm:
        length_pm = 1000 * pixel_size_nm * float(np.linalg.norm(vectors[0]))
        if abs(projection.constants[0] / length_pm - 1) >= _SAME_SCALE:
            return False
    return is_like(shape_of(vectors), shape_of_constants(*projection.constants))


def projection_like(
    cell: Floats, centrings: Floats, vectors: Floats, pixel_size_nm: float | None, zone: tuple[int, ...] | None
) -> Projection:
    """Find the projection of a crystal's `cell`, three edges in pm, that has the measured `vectors`, in pixels."""
    if zone is not None and (len(zone) != 3 or not any(zone) or max(map(abs, zone)) > 3):
        raise InputError(f"The zone axis is {zone}; give three whole numbers of at most 3, such as 1,1,0.")
    zones = [zone] if zone else _ZONES
    candidates = [projection for axis in zones for projection in _projections(cell, centrings, axis)]
    fitting = [projection for projection in candidates if _fits(projection, vectors, pixel_size_nm)]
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
