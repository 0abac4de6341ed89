"""Specimens that are laid out in picometres, and scanned with pixels of any two sizes."""

import numpy as np

import stemcore
from tests.crystals import turning

CELL = 390.5  # pm
SHIFT = np.array([12.0, 16.0])  # pm, of every A column
WIDTHS = np.array([62.0, 56.0])  # pm
HEIGHTS = np.array([300.0, 140.0])
_BACKGROUND = 30.0


def perovskite(side, degrees=20.0, shift=SHIFT):
    """Return the sites and the places of a turned cubic crystal that more than fills a square of this side in pm."""
    reach = int(side / CELL) + 2
    cells = np.indices((2 * reach, 2 * reach)).reshape(2, -1).T - reach + 0.13
    vectors = CELL * turning(np.radians(degrees))
    places = np.vstack([(cells + 0.5) @ vectors + shift, cells @ vectors]) + side / 2
    return np.repeat([0, 1], len(cells)), places


def scanned(site, places, side, sizes, rng, ellipse=((1, 0), (0, 1)), heights=HEIGHTS, jitter=0.0):
    """Record a square with shot noise. `ellipse` takes round columns to theirs, and `jitter` is the rows' sd in pm."""
    x, y = np.meshgrid(*(np.arange(0, side, size) for size in sizes))
    points = np.dstack([x, y]) + jitter * rng.standard_normal((len(x), 1, 2))
    mean = np.full(x.shape, _BACKGROUND)
    to_round = np.linalg.inv(ellipse)
    for kind, place in zip(site, places, strict=True):
        (x0, y0), (x1, y1) = np.maximum((place + np.array([[-CELL], [CELL]])) / sizes, 0).astype(int)
        steps = (points[y0:y1, x0:x1] - place) @ to_round / WIDTHS[min(kind, 1)]
        mean[y0:y1, x0:x1] += heights[kind] * np.exp(-np.sum(steps**2, axis=-1) / 2)
    return stemcore.Image(rng.poisson(mean), tuple(size / 1000 for size in sizes))


def cubic(sizes, rng, side=4000, degrees=20.0, **more):
    return scanned(*perovskite(side, degrees), side, sizes, rng, **more)


def transposed(image):
    size = image.pixel_size_nm
    return stemcore.Image(image.pixels.T, (size.y, size.x))


def mapped(image, **settings):
    return stemcore.map_crystal(image, stemcore.locate_columns(image), stemcore.MapSettings(**settings))
