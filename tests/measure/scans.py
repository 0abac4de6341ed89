"""Frames with the scan of a real microscope, no two alike, and the films and blemishes that are put in them."""

import itertools
from dataclasses import replace

import numpy as np

import stemcore
from stemcore.simulate import faults
from stemcore.simulate.generator import draw_specimen, record
from stemcore.simulate.scene import ALL_FAULTS, PURE, RAW
from stemcore.simulate.stacks import draw_stack, drift_path
from tests.maps import scenes

BLOCK_QUANTITIES = ("displacement_x", "displacement_y", "strain_xx", "strain_yy", "ratio")


def raw_scene(seed, **changes):
    """Each of the scan's faults is from half to one and a half times its usual size."""
    rng = np.random.default_rng([seed, 1])
    sizes = {name: getattr(RAW, name) * rng.uniform(0.5, 1.5) for name in ("wave", "settling", "creep", "vibration")}
    return replace(RAW, **sizes | {"wave_cycles": rng.uniform(1.2, 2.4), "wave_phase": rng.uniform(0, 360)} | changes)


def mapped(scene, seed):
    image, truth = stemcore.simulate_image(scene, seed=seed)
    return stemcore.map_crystal(image, stemcore.locate_columns(image), jobs=1), truth


def filled_film(scene, seed):
    """A film in a crystal that fills the frame, so that no vacuum shows the columns' skirts."""
    places, is_a = scenes.lattice(scene, np.random.default_rng(seed))
    normal = np.exp(1j * np.radians(scene.boundary))
    stretched = places + scene.film * normal * np.maximum((places / normal).real, 0)
    return scenes.recorded(scene, stretched, is_a, seed=seed)


def blocks_differing(maps, quantity):
    """The share of the 120 pairs among 4 × 4 blocks whose difference's interval leaves out zero, and its mean sd."""
    height, width = maps.image.shape
    blocks = [np.array([i, k, i + 1, k + 1]) * (width, height, width, height) / 4 for i in range(4) for k in range(4)]
    found = [maps.difference(quantity, first, second) for first, second in itertools.combinations(blocks, 2)]
    return np.mean([not one.low < 0 < one.high for one in found]), np.mean([one.sd for one in found])


def film_regions(scene):
    """The substrate, the film, the strain that is compared, and the film's true one.

    No column of either, nor a neighbour that its strain is fitted to, touches the interface.
    """
    size = scene.size
    near = scene.size / 2 - 1.25 * scene.spacing
    far = scene.size / 2 + 1.25 * scene.spacing
    if scene.boundary == 0:
        return (0, 0, near, size), (far, 0, size, size), "strain_xx", scene.film
    if scene.boundary == 270:
        return (0, far, size, size), (0, 0, size, near), "strain_yy", scene.film
    if scene.boundary == 90:
        return (0, 0, size, near), (0, far, size, size), "strain_yy", scene.film
    return (0, 0, near, near), (far, far, size, size), "strain_yy", scene.film * np.sin(np.radians(scene.boundary)) ** 2


def blemished(image, truth, seed):
    """With blobs beside columns, hot pixels, saturated patches and partly dropped lines; and the blobs and patches."""
    rng = np.random.default_rng([seed, 2])
    pixels = image.pixels.astype(float)
    y, x = np.indices(pixels.shape)
    chosen = truth.columns[rng.choice(len(truth.columns), 9, replace=False)]
    top = 2 * pixels.max()
    places = chosen[:, :2] + rng.uniform(3, 9, (9, 1)) * np.exp(2j * np.pi * rng.random((9, 1))).view(float)
    for (x0, y0), height in zip(places[:6], chosen[:6, 2], strict=True):
        pixels += (
            rng.uniform(0.2, 0.5) * height * np.exp(-((x - x0) ** 2 + (y - y0) ** 2) / (2 * rng.uniform(2, 4) ** 2))
        )
    pixels[tuple(rng.integers(0, len(pixels), (2, 60)))] += rng.uniform(0.1, 0.5, 60) * top
    for x0, y0 in np.rint(places[6:]).astype(int):
        pixels[y0 - 2 : y0 + 3, x0 - 2 : x0 + 3] = top
    for line, first in rng.integers(20, len(pixels) - 60, (4, 2)):
        pixels[line, first : first + rng.integers(30, 300)] = 0
    return stemcore.Image(pixels.astype(np.float32)), places


def unlike_interface(seed, widening=1.0, **changes):
    """Bright A columns over dim ones that are so much wider; all as broad as in a real superlattice."""
    scene = replace(PURE, psi_A=5.4, psi_B=4.7, **changes)
    rng = np.random.default_rng(seed)
    truth = draw_specimen(scene, rng)[1]
    columns = truth.columns.copy()
    is_a = truth.site == 0
    is_below = columns[:, 1] > scene.size / 2 + scene.spacing / 4
    columns[:, 2] *= np.where(is_below, np.where(is_a, 0.6, 1.05), 1)
    widths = np.where(is_a, scene.psi_A, scene.psi_B) * np.where(is_below, np.where(is_a, widening, 1), 1)
    specimen = scene.beta0 + faults.shaped_columns(scene, columns, widths) + faults.contamination(scene, rng)
    return stemcore.Image(record(scene, specimen, rng).astype(np.float32)), replace(truth, columns=columns)


def half_vacuum(scene, seed):
    """The crystal ends along a line that cuts through its columns."""
    rng = np.random.default_rng(seed)
    specimen, truth = draw_specimen(scene, rng)
    specimen[:, scene.size // 2 + rng.integers(int(scene.spacing)) :] = scene.beta0
    return stemcore.Image(record(scene, specimen, rng).astype(np.float32)), truth


def long_strip(seed, length):
    """The top 200 rows of a relaxor with every fault, whose rows are about this long."""
    image, truth = stemcore.simulate_image(replace(ALL_FAULTS, side=int(length / ALL_FAULTS.spacing)), seed=seed)
    return stemcore.Image(image.pixels[:200]), truth


def interface_displacements(maps):
    """Of the plane of B columns at `unlike_interface`: ours along y with its sd, and by plain Gaussians. It is 0."""
    width = maps.image.shape[1]
    middle = maps.image.shape[0] / 2
    plane = maps.table().query(f"site == 'B' and abs(y - {middle}) < 8")
    ours = maps.mean("displacement_y", (0, middle - 8, width, middle + 8), site="B")
    return ours.value, ours.sd, plane["gaussian_displacement_y"].mean()


def right_angled_pair(scene, seed):
    """The frames of a stack, the second scanned at 90°."""
    rng = np.random.default_rng(seed)
    frames, truth = draw_stack(scene, drift_path(2, 2.0, rng), rng, (0, 1 + 2 * (seed % 2)))
    return np.array(list(frames)), truth
