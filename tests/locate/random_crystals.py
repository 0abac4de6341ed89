"""Crystals with a random cell, sites, boundary, vacancies, noise and vacuum; and whether they were located rightly."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from stemcore import Image, InputError, locate_columns
from stemcore.data.render import render_columns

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


def turning(angle):
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def random_cell(rng, count):
    """Vectors of unit area, the sites' fractions, and the shortest distance between two columns."""
    around = np.indices((3, 3)).reshape(2, -1).T - 1
    while True:
        angle, ratio = np.radians(rng.choice([90, 60, rng.uniform(70, 90)])), rng.choice([1, rng.uniform(1, 1.5)])
        vectors = np.array([[1, 0], [ratio * np.cos(angle), ratio * np.sin(angle)]]) / np.sqrt(ratio * np.sin(angle))
        fractions = np.vstack(
            [[0, 0], rng.integers(0, 6, (count - 1, 2)) / 6 if rng.random() < 0.5 else rng.random((count - 1, 2))]
        )
        points = (fractions[:, None] + around).reshape(-1, 2) @ vectors
        nearest = KDTree(points).query(points, k=2)[0][:, 1].min()
        if nearest > 0.6 / np.sqrt(count):
            return vectors, fractions, nearest


def random_crystal(seed):
    rng = np.random.default_rng(seed)
    count, boundary, has_vacuum = int(rng.integers(1, 5)), rng.choice(BOUNDARIES), rng.random() < 0.4
    vectors, fractions, nearest = random_cell(rng, count)
    cell = rng.uniform(10, 15) / nearest
    vectors, nearest, side = (
        cell * vectors @ turning(rng.uniform(0, 2 * np.pi)),
        cell * nearest,
        round(cell * rng.uniform(13, 17)),
    )
    heights, width = np.append(1, rng.uniform(0.25, 0.85, count - 1)), nearest * rng.uniform(0.16, 0.26)
    cells, middle = np.indices((50, 50)).reshape(2, -1).T - 25 + rng.random(2), side * rng.uniform(0.42, 0.58, 2)
    points, site = (cells[:, None] + fractions).reshape(-1, 2) @ vectors, np.tile(np.arange(count), len(cells))
    across = turning(rng.uniform(0, 2 * np.pi))[0]
    if boundary != "none":
        other = {
            "fault": points
            + (fractions[-1] if count > 1 and rng.random() < 0.5 else rng.uniform(0.3, 0.7, 2)) @ vectors,
            "twin": points - 2 * np.outer(points @ across, across),
            "grain": points @ turning(np.radians(rng.uniform(12, 40))),
        }[boundary]
        here, there = points @ across < 0, other @ across >= 0
        there[there] = KDTree(points[here]).query(other[there])[0] > 0.85 * nearest
        points, site = np.vstack([points[here], other[there]]), np.append(site[here], site[there])
    points = points + middle + rng.normal(0, 0.015 * nearest, points.shape)
    outwards = turning(rng.uniform(0, 2 * np.pi))[0]
    depth = 0.3 * side - (points - side / 2) @ outwards if has_vacuum else np.full(len(points), np.inf)
    kept = (depth > 0) & (np.abs(points - side / 2).max(axis=1) < side / 2 + cell) & (rng.random(len(site)) > 0.01)
    points, site = points[kept], site[kept]

    columns = np.column_stack([points, heights[site] * rng.normal(1, 0.04, len(site))])
    light = sum(
        share * render_columns((side, side), columns, np.full(len(site), scale * width))
        for share, scale in ((0.88, 1), (0.12, 2.2))
    )
    rows = rng.normal(0, rng.uniform(0, 0.4), (2, side, 1))
    light = 0.1 + ndimage.map_coordinates(light, np.indices(light.shape) + rows, order=1, mode="nearest")
    dose = np.exp(rng.uniform(np.log(150), np.log(3000))) / width**2  # electrons in a pixel at the brightest column
    interior = (np.abs(points - side / 2).max(axis=1) < side / 2 - cell) & (depth[kept] > cell / 2)
    about = f"{count} sites, {boundary}{', vacuum' * has_vacuum}"
    return Drawn(Image(rng.poisson(dose * light)), site, points, interior, nearest, about)


def faults_in(drawn, columns):
    """In words; empty if 95% of the interior columns are there, with 1% under a wrong label and 2% of false ones."""
    points, site = columns.positions[columns.measured], columns.site[columns.measured]
    misses, rows = KDTree(points).query(drawn.points[drawn.interior])
    is_found, count = misses < 0.3 * drawn.nearest, drawn.site.max() + 1
    labels = np.zeros((count, columns.site_count))
    np.add.at(labels, (drawn.site[drawn.interior][is_found], site[rows[is_found]]), 1)
    scores = {
        "sites": (columns.site_count, columns.site_count != count or len(set(labels.argmax(axis=1))) < count),
        "found": (is_found.mean(), is_found.mean() < 0.95),
        "wrong": (wrong := 1 - labels.max(axis=1).sum() / max(labels.sum(), 1), wrong > 0.01),
        "false": (false := np.mean(KDTree(drawn.points).query(points)[0] > 0.3 * drawn.nearest), false > 0.02),
    }
    return ", ".join(f"{name} {value:.2g}" for name, (value, is_bad) in scores.items() if is_bad)


def outcome(seed):
    """`right`, `noted`, `refused` or `silently wrong`; and why."""
    drawn = random_crystal(seed)
    try:
        columns = locate_columns(drawn.image)
    except InputError as error:
        return "refused", f"{drawn.about}: {error}"
    faults, warnings = faults_in(drawn, columns), [note for note in columns.notes if not note.startswith(NO_WARNING)]
    kind = "right" if not faults else "noted" if warnings else "silently wrong"
    return kind, f"{drawn.about}: {faults}; {columns.grain_count} grains; {' '.join(warnings)}"
