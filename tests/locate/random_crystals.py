"""Crystals with a random cell, sites, boundary, vacancies, noise and vacuum; and whether they were located rightly."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from stemcore import Image, InputError, locate_columns
from stemcore.data.render import render_columns
from stemcore.locate.geometry import THREE_BY_THREE, distances_to, neighbour_distances
from tests.crystals import turning

BOUNDARIES = ("none", "none", "fault", "twin", "grain")
# Notes that describe a crystal, and so are no excuse for a wrong one.
NO_WARNING = ("Grain", "Vacancies", "A is not surrounded", "Left out")


class Drawn(NamedTuple):
    image: Image
    site: np.ndarray
    points: np.ndarray
    interior: np.ndarray
    nearest: float
    about: str


def random_cell(rng, count):
    """Draw vectors of unit area and the sites' fractions, and return them with the shortest bond."""
    while True:
        angle = np.radians(rng.choice([90, 60, rng.uniform(70, 90)]))
        ratio = rng.choice([1, rng.uniform(1, 1.5)])
        vectors = np.array([[1, 0], [ratio * np.cos(angle), ratio * np.sin(angle)]]) / np.sqrt(ratio * np.sin(angle))
        is_on_sixths = rng.random() < 0.5
        others = rng.integers(0, 6, (count - 1, 2)) / 6 if is_on_sixths else rng.random((count - 1, 2))
        fractions = np.vstack([[0, 0], others])
        points = (fractions[:, None] + THREE_BY_THREE).reshape(-1, 2) @ vectors
        nearest = neighbour_distances(points).min()
        if nearest > 0.6 / np.sqrt(count):
            return vectors, fractions, nearest


def random_direction(rng):
    angle = rng.uniform(0, 2 * np.pi)
    return np.array([np.cos(angle), np.sin(angle)])


def second_grains(rng, points, vectors, fractions, normal):
    """Return the points of the second grain for each kind of boundary."""
    is_site_to_site = len(fractions) > 1 and rng.random() < 0.5
    shift = fractions[-1] if is_site_to_site else rng.uniform(0.3, 0.7, 2)
    return {
        "fault": points + shift @ vectors,
        "twin": points - 2 * np.outer(points @ normal, normal),
        "grain": points @ turning(np.radians(rng.uniform(12, 40))),
    }


def recorded(rng, side, columns, width):
    """Draw columns with a skirt, and record them with scan jitter and shot noise."""
    cores = render_columns((side, side), columns, np.full(len(columns), width))
    skirts = render_columns((side, side), columns, np.full(len(columns), 2.2 * width))
    row_shifts = rng.normal(0, rng.uniform(0, 0.4), (2, side, 1))
    probe_places = np.indices((side, side)) + row_shifts
    intensity = 0.1 + ndimage.map_coordinates(0.88 * cores + 0.12 * skirts, probe_places, order=1, mode="nearest")
    dose = np.exp(rng.uniform(np.log(150), np.log(3000))) / width**2  # electrons in a pixel at the brightest column
    return Image(rng.poisson(dose * intensity))


def random_crystal(seed):
    rng = np.random.default_rng(seed)
    count = int(rng.integers(1, 5))
    boundary = rng.choice(BOUNDARIES)
    has_vacuum = rng.random() < 0.4
    vectors, fractions, nearest = random_cell(rng, count)
    cell = rng.uniform(10, 15) / nearest
    vectors = cell * vectors @ turning(rng.uniform(0, 2 * np.pi))
    nearest = cell * nearest
    side = round(cell * rng.uniform(13, 17))
    heights = np.append(1, rng.uniform(0.25, 0.85, count - 1))
    width = nearest * rng.uniform(0.16, 0.26)

    cells = np.indices((50, 50)).reshape(2, -1).T - 25 + rng.random(2)
    middle = side * rng.uniform(0.42, 0.58, 2)
    points = (cells[:, None] + fractions).reshape(-1, 2) @ vectors
    site = np.tile(np.arange(count), len(cells))
    normal = random_direction(rng)
    if boundary != "none":
        other = second_grains(rng, points, vectors, fractions, normal)[boundary]
        here = points @ normal < 0
        there = other @ normal >= 0
        there[there] = distances_to(other[there], points[here]) > 0.85 * nearest
        points = np.vstack([points[here], other[there]])
        site = np.append(site[here], site[there])
    points = points + middle + rng.normal(0, 0.015 * nearest, points.shape)

    outwards = random_direction(rng)
    depth = 0.3 * side - (points - side / 2) @ outwards if has_vacuum else np.full(len(points), np.inf)
    from_centre = np.abs(points - side / 2).max(axis=1)
    is_vacant = rng.random(len(site)) <= 0.01
    kept = (depth > 0) & (from_centre < side / 2 + cell) & ~is_vacant
    interior = (depth > cell / 2) & (from_centre < side / 2 - cell)
    columns = np.column_stack([points[kept], heights[site[kept]] * rng.normal(1, 0.04, kept.sum())])
    about = f"{count} sites, {boundary}"
    if has_vacuum:
        about += ", vacuum"
    return Drawn(recorded(rng, side, columns, width), site[kept], points[kept], interior[kept], nearest, about)


def faults_in(drawn, columns):
    """Name what is wrong: nothing, if 95% of the interior columns are there, with 1% mislabelled and 2% false."""
    points = columns.positions[columns.measured]
    site = columns.site[columns.measured]
    true_count = drawn.site.max() + 1
    misses, rows = KDTree(points).query(drawn.points[drawn.interior])
    is_found = misses < 0.3 * drawn.nearest
    confusion = np.zeros((true_count, columns.site_count))
    np.add.at(confusion, (drawn.site[drawn.interior][is_found], site[rows[is_found]]), 1)
    mislabelled = 1 - confusion.max(axis=1).sum() / max(confusion.sum(), 1)
    false = np.mean(distances_to(points, drawn.points) > 0.3 * drawn.nearest)

    faults = []
    if columns.site_count != true_count or len(set(confusion.argmax(axis=1))) < true_count:
        faults.append(f"sites {columns.site_count}")
    if is_found.mean() < 0.95:
        faults.append(f"found {is_found.mean():.2g}")
    if mislabelled > 0.01:
        faults.append(f"wrong {mislabelled:.2g}")
    if false > 0.02:
        faults.append(f"false {false:.2g}")
    return ", ".join(faults)


def outcome(seed):
    """Locate a random crystal, and return `right`, `noted`, `refused` or `silently wrong`, and why."""
    drawn = random_crystal(seed)
    try:
        columns = locate_columns(drawn.image)
    except InputError as error:
        return "refused", f"{drawn.about}: {error}"
    faults = faults_in(drawn, columns)
    warnings = [note for note in columns.notes if not note.startswith(NO_WARNING)]
    if not faults:
        kind = "right"
    elif warnings:
        kind = "noted"
    else:
        kind = "silently wrong"
    return kind, f"{drawn.about}: {faults}; {columns.grain_count} grains; {' '.join(warnings)}"
