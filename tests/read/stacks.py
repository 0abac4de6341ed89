"""Simulated stacks whose crystal fills the frame, so that its edges cannot show the drift."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from stemcore import Image
from stemcore.data.truth import Truth
from stemcore.read.stack.align import align_frames
from stemcore.read.stack.frames import Frames, unwatched
from stemcore.simulate.generator import draw_specimen, record
from stemcore.simulate.scene import CROWDED
from stemcore.simulate.stacks import draw_stack, drift_path
from tests.seeds import seeded

STRAYING = replace(CROWDED, jitter=0.4, wander=0.5)


def stack_of(scene=STRAYING, frames=6, drift=12.0, size=256, seed=0, turns=(0,), path=None):
    """The frames, the true shifts, and the true columns."""
    rng = np.random.default_rng(seeded(seed))
    path = drift_path(frames, drift, rng) if path is None else np.array(path, float)
    reach = size * (1.42 if scene.rotation else 1) + 2 * np.abs(path).max()
    scene = replace(scene, side=int(reach / scene.spacing) + 3)
    drawn, truth = draw_stack(scene, path, rng, turns)
    edge = (scene.size - size) // 2
    pixels = np.array([frame[edge:-edge, edge:-edge] for frame in drawn])
    return pixels, path, Truth(truth.parameters, truth.site, truth.columns - (edge, edge, 0))


def drifting_scans(drift, turns=(0, 1), scene=STRAYING, size=360, seed=0, pause=0.0):
    """The specimen moves by `drift` px during each frame. Also the true columns, in the middle of the first."""
    rng = np.random.default_rng(seeded(seed))
    scene = replace(scene, side=int(1.42 * (size + 3 * len(turns) * np.hypot(*drift)) / scene.spacing) + 3)
    specimen, truth = draw_specimen(scene, rng)
    edge = (scene.size - size) // 2
    frames = []
    places = np.indices(specimen.shape)
    time = (places[0] - (scene.size - 1) / 2) / size
    for number, turn in enumerate(turns):
        y, x = (np.rot90(along, -turn) for along in places)
        since = time + number * (1 + pause)
        seen = ndimage.map_coordinates(specimen, [y - drift[1] * since, x - drift[0] * since])
        frames.append(record(scene, seen, rng)[edge:-edge, edge:-edge].astype(np.float32))
    return np.array(frames), Truth(truth.parameters, truth.site, truth.columns - (edge, edge, 0))


def aligned(frames):
    pixels, stack = align_frames(Frames(len(frames), frames.shape[1:], frames.__getitem__), unwatched)
    return Image(pixels, stack=stack)
