"""Crystals with one known pattern each, under a microscope's faults. They fill their frames."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

import stemcore
from stemcore.simulate import faults, generator
from stemcore.simulate.scene import PURE, RAW
from tests.seeds import seeded

KINDS = ("uniform", "gradient", "plane", "layer", "domains", "texture")
SEED = seeded(0)


def lattice(scene, rng=None):
    """Return A and B positions about the frame's middle as complex numbers, and which are A."""
    steps = np.arange(-scene.side, scene.side + 1)
    cells = (steps + 1j * steps[:, None]).ravel() + (rng.random(2) @ (1, 1j) if rng else 0.25 + 0.25j)
    places = np.concatenate([cells + 0.5 + 0.5j, cells]) * scene.spacing * np.exp(1j * np.radians(scene.rotation))
    return places, np.arange(len(places)) < len(cells)


def recorded(scene, places, is_a, factors=1.0, seed=SEED):
    """Return an image of columns at these places, whose heights are the scene's times these factors."""
    rng = np.random.default_rng(seed)
    middle = (scene.size - 1) / 2
    places = places + scene.sigma_A * rng.standard_normal((len(places), 2)) @ (1, 1j)
    spreads = np.where(is_a, scene.sigma_beta_A, scene.sigma_beta_B)
    heights = factors * rng.normal(np.where(is_a, scene.mu_beta_A, scene.mu_beta_B), spreads)
    near = np.maximum(abs(places.real), abs(places.imag)) < middle + 2 * scene.spacing
    columns = np.column_stack([places.real + middle, places.imag + middle, heights])[near]
    signal = faults.shaped_columns(scene, columns, np.where(is_a, scene.psi_A, scene.psi_B)[near])
    signal += scene.beta0 + (faults.contamination(scene, rng) if scene.contamination else 0)
    return stemcore.Image(generator.record(scene, signal, rng))


def mapped(image, **settings):
    return stemcore.map_crystal(image, stemcore.locate_columns(image), stemcore.MapSettings(**settings), jobs=1)


def numbers_in(sentence):
    return [float(number) for number in re.findall(r"\d+(?:\.\d+)?", sentence)]


def small_scene(**changes):
    """Return a scene that is quick to measure, with the faults of a steady scan."""
    return replace(PURE, **{"side": 15, "spacing": 18.0, "psi_A": 3.0, "psi_B": 2.6, "gain": 5.0} | changes)


class Drawn(NamedTuple):
    image: stemcore.Image
    kind: str
    subject: str  # displacement, spacing or height
    how: str


def random_scene(seed):
    """Draw a crystal of any size and rotation, of the kind that the seed picks. Half of the scans are raw."""
    rng = np.random.default_rng([24, seed])
    kind = KINDS[seed % len(KINDS)]
    spacing = rng.uniform(19, 27)
    is_raw = rng.random() < 0.5
    scene = replace(
        RAW if is_raw else PURE, side=int(rng.integers(16, 24)), spacing=spacing, gain=rng.uniform(5, 20),
        psi_A=0.17 * spacing, psi_B=0.15 * spacing, wave_phase=rng.uniform(0, 360), sigma_A=rng.uniform(0, 0.06),
        sigma_beta_B=rng.choice([15.0, 60.0]),
    )  # fmt: skip
    rotation = rng.choice([0.0, rng.uniform(-45, 45)], p=(0.3, 0.7))
    places, is_a = lattice(replace(scene, rotation=rotation), rng)
    half = scene.size / 2

    choices = {"domains": ["displacement"], "texture": ["displacement"], "layer": ["spacing", "height"]}
    subject = rng.choice(choices.get(kind, ["displacement", "spacing", "height"]))
    on_planes = kind == "plane" or (kind != "gradient" and rng.random() < 0.5)
    normal = np.exp(1j * np.radians(rotation + 90 * rng.integers(4))) if on_planes else _direction(rng)
    across = (places / normal).real - rng.uniform(-0.4, 0.4) * half
    size = rng.choice([-1, 1]) * rng.uniform(1, 2)
    shift = _direction(rng) * rng.uniform(0.6, 1.4)

    how = kind
    shape = np.zeros(len(places))
    if kind == "gradient":
        shape = (places / normal).real / half / 2
    elif kind == "plane":
        shape = np.where(np.abs(across) < spacing / 2, 1.0, 0)
    elif kind in ("layer", "domains"):
        how, shape = _step_or_stripe(rng, across / spacing, thinnest=2 if kind == "domains" else 1.5)

    factors = np.ones(len(places))
    if kind == "texture":
        how, texture = _texture(rng, places, across, half, spacing)
        places[is_a] += abs(shift) * np.sign(size) * texture[is_a]
    elif kind == "domains":
        turn = np.exp(1j * np.radians(rng.choice([71, 90, 109, 180])))
        places[is_a] += shift * (1 + (turn - 1) * shape[is_a])
    elif subject == "displacement":
        places[is_a] += 1.3 * shift * shape[is_a] + rng.uniform(0, 0.5) * _direction(rng)
    elif subject == "height":
        changed = is_a if kind == "plane" else rng.choice([is_a, ~is_a, np.ones_like(is_a)])
        factors[changed] += 0.2 * size * shape[changed]
    elif kind == "plane":
        places[across > 0] += 0.06 * size * spacing * normal
    else:
        order = np.argsort(across)
        stretched = np.cumsum(np.diff(across[order], prepend=across.min()) * shape[order])[np.argsort(order)]
        places += 0.035 * size * (stretched - np.median(stretched)) * normal
    how = f"{how} at {np.degrees(np.angle(normal)):.0f}°, {'raw' if is_raw else 'steady'} scan"
    return Drawn(recorded(scene, places, is_a, factors, seed), kind, str(subject), how)


def _direction(rng):
    return np.exp(2j * np.pi * rng.random())


def _step_or_stripe(rng, cells_across, thinnest):
    """Return which it is, and its profile from 0 to 1."""
    how = rng.choice(["step", "stripe"])
    width = rng.choice([0.01, rng.uniform(0.3, 1)])
    reach = rng.uniform(thinnest, 3.5)
    depth = cells_across if how == "step" else reach - np.abs(cells_across)
    return how, (1 + np.tanh(depth / width)) / 2


def _texture(rng, places, across, half, spacing):
    """Return a texture's name, and its vector of at most unit length at each place."""
    how = rng.choice(["vortex", "antivortex", "source", "turning"])
    about = places - 0.3 * half * _direction(rng)
    core = np.tanh(np.abs(about) / (rng.uniform(1, 3) * spacing)) * about / np.abs(about)
    turning = np.exp(1j * np.pi * rng.uniform(0.5, 1) * across / half) * _direction(rng)
    textures = {"vortex": 1j * core, "antivortex": core.conj() * _direction(rng), "source": core, "turning": turning}
    return how, textures[how]


def is_named_rightly(drawn, pattern):
    """Say whether the drawn pattern is named and all else is uniform, but for the displacement beside an odd gap."""
    named = {(found["quantity"].split("_")[0], found["kind"]) for found in pattern if found["kind"] != "uniform"}
    wanted = set() if drawn.kind == "uniform" else {(drawn.subject, drawn.kind)}
    allowed = {("displacement", "plane")} if wanted == {("spacing", "plane")} else set()
    return wanted <= named <= wanted | allowed
