"""Crystals with one known pattern each, under a microscope's faults. They fill their frames."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

import stemcore
from stemcore.simulate import faults, generator
from stemcore.simulate.scene import PURE, RAW

KINDS = ("uniform", "gradient", "plane", "layer", "domains", "texture")


def lattice(scene, rng=None):
    """A and B positions about the frame's middle as complex numbers, and which are A."""
    steps = np.arange(-scene.side, scene.side + 1)
    cells = (steps + 1j * steps[:, None]).ravel() + (rng.random(2) @ (1, 1j) if rng else 0.25 + 0.25j)
    places = np.concatenate([cells + 0.5 + 0.5j, cells]) * scene.spacing * np.exp(1j * np.radians(scene.rotation))
    return places, np.arange(len(places)) < len(cells)


def recorded(scene, places, is_a, factors=1.0, seed=0):
    rng, middle = np.random.default_rng(seed), (scene.size - 1) / 2
    places = places + scene.sigma_A * rng.standard_normal((len(places), 2)) @ (1, 1j)
    spreads = np.where(is_a, scene.sigma_beta_A, scene.sigma_beta_B)
    heights = factors * rng.normal(np.where(is_a, scene.mu_beta_A, scene.mu_beta_B), spreads)
    near = np.maximum(abs(places.real), abs(places.imag)) < middle + 2 * scene.spacing
    columns = np.column_stack([places.real + middle, places.imag + middle, heights])[near]
    light = faults.shaped_columns(scene, columns, np.where(is_a, scene.psi_A, scene.psi_B)[near])
    light += scene.beta0 + (faults.contamination(scene, rng) if scene.contamination else 0)
    return stemcore.Image(generator.record(scene, light, rng))


def mapped(image, **settings):
    return stemcore.map_crystal(image, stemcore.locate_columns(image), stemcore.MapSettings(**settings), jobs=1)


def numbers_in(sentence):
    return [float(number) for number in re.findall(r"\d+(?:\.\d+)?", sentence)]


def small_scene(**changes):
    """Quick to measure, with the faults of a steady scan."""
    return replace(PURE, **{"side": 15, "spacing": 18.0, "psi_A": 3.0, "psi_B": 2.6, "gain": 5.0} | changes)


class Drawn(NamedTuple):
    image: stemcore.Image
    kind: str
    subject: str  # displacement, spacing or height
    how: str


def random_scene(seed):
    """Of any size and rotation, with half of the scans as distorted as a raw frame's."""
    rng, kind = np.random.default_rng([24, seed]), KINDS[seed % len(KINDS)]
    spacing, is_raw = rng.uniform(19, 27), rng.random() < 0.5
    scene = replace(
        RAW if is_raw else PURE, side=int(rng.integers(16, 24)), spacing=spacing, gain=rng.uniform(5, 20),
        psi_A=0.17 * spacing, psi_B=0.15 * spacing, wave_phase=rng.uniform(0, 360), sigma_A=rng.uniform(0, 0.06),
        sigma_beta_B=rng.choice([15.0, 60.0]),
    )  # fmt: skip
    rotation = rng.choice([0.0, rng.uniform(-45, 45)], p=(0.3, 0.7))
    places, is_a = lattice(replace(scene, rotation=rotation), rng)
    half, factors = scene.size / 2, np.ones(len(places))

    def direction():
        return np.exp(2j * np.pi * rng.random())

    choices = {"domains": ["displacement"], "texture": ["displacement"], "layer": ["spacing", "height"]}
    subject = rng.choice(choices.get(kind, ["displacement", "spacing", "height"]))
    on_planes = kind == "plane" or (kind != "gradient" and rng.random() < 0.5)
    normal = np.exp(1j * np.radians(rotation + 90 * rng.integers(4))) if on_planes else direction()
    across = (places / normal).real - rng.uniform(-0.4, 0.4) * half
    size, shift = rng.choice([-1, 1]) * rng.uniform(1, 2), direction() * rng.uniform(0.6, 1.4)
    how, shape = kind, 0 * across
    if kind == "gradient":
        shape = (places / normal).real / half / 2
    elif kind == "plane":
        shape = 1.0 * (np.abs(across) < spacing / 2)
    elif kind in ("layer", "domains"):
        how, width = rng.choice(["step", "stripe"]), rng.choice([0.01, rng.uniform(0.3, 1)]) * spacing
        reach = rng.uniform(2 if kind == "domains" else 1.5, 3.5) * spacing
        shape = (1 + np.tanh((across if how == "step" else reach - np.abs(across)) / width)) / 2
    if kind == "texture":
        how, about = rng.choice(["vortex", "antivortex", "source", "turning"]), places - 0.3 * half * direction()
        core = np.tanh(np.abs(about) / (rng.uniform(1, 3) * spacing)) * about / np.abs(about)
        turning = np.exp(1j * np.pi * rng.uniform(0.5, 1) * across / half) * direction()
        textures = {"vortex": 1j * core, "antivortex": core.conj() * direction(), "source": core, "turning": turning}
        places = places + is_a * abs(shift) * np.sign(size) * textures[how]
    elif kind == "domains":
        turn = np.exp(1j * np.radians(rng.choice([71, 90, 109, 180])))
        places = places + is_a * shift * (1 + (turn - 1) * shape)
    elif subject == "displacement":
        places = places + is_a * (1.3 * shift * shape + rng.uniform(0, 0.5) * direction())
    elif subject == "height":
        factors += 0.2 * size * shape * (is_a if kind == "plane" else rng.choice([is_a, ~is_a, is_a | True]))
    elif kind == "plane":
        places = places + 0.06 * size * spacing * (across > 0) * normal
    else:
        order = np.argsort(across)
        stretched = np.cumsum(np.diff(across[order], prepend=across.min()) * shape[order])[np.argsort(order)]
        places = places + 0.035 * size * (stretched - np.median(stretched)) * normal
    how = f"{how} at {np.degrees(np.angle(normal)):.0f}°, {'raw' if is_raw else 'steady'} scan"
    return Drawn(recorded(scene, places, is_a, factors, seed), kind, str(subject), how)


def is_named_rightly(drawn, pattern):
    """Every other subject must be uniform, but for the displacement of a plane whose gap is odd."""
    named = {(found["quantity"].split("_")[0], found["kind"]) for found in pattern if found["kind"] != "uniform"}
    wanted = set() if drawn.kind == "uniform" else {(drawn.subject, drawn.kind)}
    allowed = {("displacement", "plane")} if wanted == {("spacing", "plane")} else set()
    return wanted <= named <= wanted | allowed
