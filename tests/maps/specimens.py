"""Crystals that the simulator's two sites cannot describe, under every fault of the microscope."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

import stemcore
from stemcore.simulate import faults, generator
from stemcore.simulate.scene import PURE
from tests.maps import scenes
from tests.maps.scenes import lattice


class Specimen(NamedTuple):
    image: stemcore.Image
    places: np.ndarray  # complex, in the image's pixels
    true: dict  # arrays, with a value for each place

    def at(self, table, name):
        """Return the true values for the rows of a table of maps."""
        points = np.column_stack([self.places.real, self.places.imag])
        return self.true[name][KDTree(points).query(table[["x", "y"]])[1]]


def in_view(scene, places):
    return np.maximum(abs(places.real), abs(places.imag)) < scene.size / 2 + 2 * scene.spacing


def lattice_in_view(scene, rng):
    places, is_a = lattice(scene, rng)
    shown = in_view(scene, places)
    return places[shown], is_a[shown]


def rendered(scene, places, heights, widths, ellipses=None):
    """Return the signal of columns at these places from the middle, and their places in the image's pixels."""
    moved = places + (scene.size - 1) / 2 * (1 + 1j)
    columns = np.column_stack([moved.real, moved.imag, heights])
    return faults.shaped_columns(scene, columns, widths, ellipses), moved


def recorded(scene, signal, rng):
    dirt = faults.contamination(scene, rng) if scene.contamination else 0
    return stemcore.Image(generator.record(scene, scene.beta0 + signal + dirt, rng))


def shaped(seed, flattest=1.3, widest=1.0, scene=PURE):
    """The A columns' ellipticities lie evenly from 1 to `flattest`, at any angle; or else they are the probe's."""
    rng = np.random.default_rng(seed)
    places, is_a = lattice_in_view(scene, rng)
    count = len(places)
    widths = np.where(is_a, scene.psi_A * widest ** rng.uniform(-0.5, 0.5, count), scene.psi_B)
    heights = np.where(is_a, rng.normal(scene.mu_beta_A, 30, count), rng.normal(scene.mu_beta_B, 15, count))
    ellipses = np.column_stack([np.where(is_a, rng.uniform(1, flattest, count), 1), rng.uniform(0, np.pi, count)])
    signal, moved = rendered(scene, places, heights, widths, ellipses if flattest > 1 else None)
    true = {"ellipticity": ellipses[:, 0], "angle_deg": np.degrees(ellipses[:, 1]), "width": widths}
    return Specimen(recorded(scene, signal, rng), moved, true | {"intensity": heights * widths**2})


def displaced(seed, moves, scene=PURE):
    """`moves` gives each A column's complex displacement from its cell, a complex number of lattice steps."""
    rng = np.random.default_rng(seed)
    scene = replace(scene, rotation=rng.choice([0, rng.uniform(-30, 30)]))
    places, is_a = lattice_in_view(scene, rng)
    places[is_a] += moves(places[is_a] / scene.spacing / np.exp(1j * np.radians(scene.rotation)), rng)
    return Specimen(scenes.recorded(scene, places, is_a, seed=seed), places, {})


def modulated(seed, amplitude=0.15, period=3.3, scene=PURE):
    def moves(cells, rng):
        along = (cells * np.exp(1j * rng.uniform(0, np.pi))).real
        return amplitude * np.cos(2 * np.pi * (along / period + rng.random()))

    return displaced(seed, moves, scene)


def patchy(seed, length=3.0, sd=0.3, scene=PURE):
    def moves(cells, rng):
        factor = np.linalg.cholesky(np.exp(-abs(cells[:, None] - cells) / length))
        return sd * factor @ rng.standard_normal((len(cells), 2)) @ (1, 1j)

    return displaced(seed, moves, scene)


def particle(seed, gain=9.0, is_continuous=False, background=60.0):
    """A dome of one site, from one atom thick to ten, on a thin support."""
    rng = np.random.default_rng(seed)
    scene = replace(PURE, gain=gain, beta0=background, mu_beta_B=300.0, side=17, spacing=20.0)
    steps = np.arange(-15, 16)
    places = (steps + np.exp(1j * np.pi / 3) * steps[:, None]).ravel() + rng.random(2) @ (1, 1j)
    places = places * scene.spacing * np.exp(1j * rng.uniform(0, np.pi))
    reach = abs(places) / rng.uniform(125, 150)
    places = places[reach < 1]
    thickness = 0.6 + 9.6 * (1 - reach[reach < 1] ** 2)
    counts = thickness if is_continuous else np.clip(np.rint(thickness + rng.normal(0, 0.5, len(places))), 1, 10)
    heights = 300 * counts * (1 - 0.01 * counts)
    signal, moved = rendered(scene, places, heights, np.full(len(places), 3.5))
    return Specimen(recorded(scene, signal, rng), moved, {"count": counts})


def tilted_pair(seed, tilt=5.0):
    """A perovskite along <110> by HAADF and by ABF, under one scan. The tilts die away over four cells."""
    rng = np.random.default_rng(seed)
    scene = replace(PURE, side=21, spacing=28.0)
    steps = np.arange(-16, 17)
    short = 30.0
    long = 42.4
    i, k = (part.ravel() for part in np.meshgrid(steps, steps))
    turn = np.exp(1j * np.radians(rng.choice([0, 90]) + rng.uniform(-3, 3)))
    b = i * short + 1j * k * long + rng.random(2) @ (short, 1j * long)
    tilts = tilt * np.clip((k + 2) / 4, 0, 1)
    oxygen = b + short / 2 + 1j * short / 2 * np.tan(np.radians(tilts)) * (-1.0) ** (i + k)
    places = np.concatenate([b + 0.5j * long, b, oxygen]) * turn
    shown = in_view(scene, places)
    places = places[shown]
    site = np.repeat([0, 1, 2], len(b))[shown]
    tilts = np.tile(tilts, 3)[shown]
    widths = np.array([4.3, 3.9, 3.7])[site]
    scan = rng.integers(2**31)
    images = []
    # The bright field has many more electrons, and so a lower gain.
    for heights, level, gain in (((3000, 1400, 0), scene.beta0, scene.gain), ((-2200, -1700, -750), 9000, 2.0)):
        signal, moved = rendered(scene, places, np.array(heights, float)[site], widths)
        mean = faults.scanned(scene, level + signal + faults.contamination(scene, rng), np.random.default_rng(scan))
        images.append(stemcore.Image(faults.processed(scene, gain * rng.poisson(mean / gain)), name=f"{len(images)}"))
    return Specimen(images[0].with_second(images[1]), moved, {"tilt": tilts})


def tilt_profile(specimen, maps):
    """Return the profile across the interface, which lies along the shorter vector, and each plane's true tilt."""
    across = 1 + int(np.linalg.norm(maps.crystal.survey.columns.lattice_vectors_px, axis=1).argmax())
    profile = maps.profile("staggered_tilt_deg", across, site="B")
    table = maps.table().query("site == 'B'")
    true = table.assign(true=specimen.at(table, "tilt")).groupby("cell_i" if across == 1 else "cell_j")["true"].mean()
    return profile, true[profile["plane"]].to_numpy()


def tilted_frame(shift, seed):
    """A small frame whose A columns are all displaced along x, and further by its own mistilt of 0.15 px rms."""
    rng = np.random.default_rng([28, seed])
    scene = scenes.small_scene(side=9)
    places, is_a = lattice(replace(scene, rotation=rng.uniform(-20, 20)), rng)
    places[is_a] += shift + rng.normal(0, 0.15, 2) @ (1, 1j)
    image = scenes.recorded(scene, places, is_a, seed=seed)
    return stemcore.Image(image.pixels, 0.02)


def miscalibrated(seed, scene=PURE):
    """A film of 390.5 × 402.2 pm above a substrate of 390.5 pm, sheared by 1°, whose stated pixel size is 3% out."""
    rng = np.random.default_rng([29, seed])
    places, is_a = lattice(scene, rng)
    places = places + 0.03j * np.minimum(places.imag, 0)
    places = places * np.exp(1j * np.radians(rng.choice([0, rng.uniform(-12, 12)])))
    places = places + np.tan(np.radians(rng.choice([-1, 1]))) * places.imag
    size = 0.3905 / scene.spacing * rng.choice([0.97, 1.03])
    return stemcore.Image(scenes.recorded(scene, places, is_a, seed=seed).pixels, size)


def substrate_and_film(scene):
    return (0, round(0.68 * scene.size), scene.size, scene.size), (0, 0, scene.size, round(0.32 * scene.size))
