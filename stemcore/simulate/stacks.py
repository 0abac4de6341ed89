"""Fast frames of one drifting specimen."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage

from stemcore.data.truth import Truth
from stemcore.runtime.arrays import Floats
from stemcore.runtime.errors import InputError, require_number, require_whole
from stemcore.runtime.limits import current_limits
from stemcore.runtime.threads import single_threaded_blas
from stemcore.simulate.generator import draw_specimen, record
from stemcore.simulate.scene import Scene

_WOBBLE = 0.3  # of a step: the sd by which each departs from a steady drift


def simulate_stack(scene: Scene, frames: int, drift: float, seed: int) -> tuple[Floats, Truth]:
    """Simulate frames that drift by `drift` px in all, and return them with the first frame's truth."""
    require_whole("The seed", seed, 0, 2**63 - 1)
    rng = np.random.default_rng(seed)
    path = drift_path(frames, drift, rng)
    limits = current_limits()
    if 4 * frames * scene.size**2 > limits.file_bytes:
        raise InputError(f"That stack would pass the limit of {limits.file_mb:,} MB; lower the frames or the side.")
    with single_threaded_blas():
        drawn, truth = draw_stack(scene, path, rng)
        return np.array(list(drawn)), truth


def drift_path(frames: int, drift: float, rng: np.random.Generator) -> Floats:
    """Draw (frames, 2) shifts in x and y, from none to `drift` px in a random direction."""
    require_whole("The number of frames", frames, 2, 1000)
    require_number("The drift in pixels", drift, 0, 1000)
    steps = 1 + _WOBBLE * rng.standard_normal((frames - 1, 2)) @ (1, 1j)  # as x + iy
    path = np.cumsum([0, *steps])
    path *= drift * np.exp(2j * np.pi * rng.random()) / path[-1]
    return np.column_stack([path.real, path.imag])


def draw_stack(
    scene: Scene, path: Floats, rng: np.random.Generator, turns: tuple[int, ...] = (0,)
) -> tuple[Iterator[Floats], Truth]:
    """Draw frames that share the scene's dose, and the truth in the first one's coordinates.

    The scan goes through `turns`, in quarters, again and again.
    """
    if scene.generator == "paper":
        raise InputError("The paper's generator makes no stacks; use the realistic one.")
    specimen, truth = draw_specimen(scene, rng)
    frame_scene = replace(scene, gain=scene.gain * len(path), sigma=scene.sigma * len(path) ** 0.5)

    def frames() -> Iterator[Floats]:
        for number, shift in enumerate(path):
            moved = ndimage.shift(specimen, shift[::-1], mode="nearest")
            moved = np.rot90(moved, -turns[number % len(turns)])
            yield (record(frame_scene, moved, rng) + scene.offset).astype(np.float32)

    return frames(), truth
