"""A warm-up fits small simulated images, so that numba compiles or loads the kernels that a preset needs."""

import dataclasses
from pathlib import Path

from stemcore.runtime.cache import cache_folder

# The package whose kernels take the longest to compile, for each preset.
_PACKAGES = {"default": "measure", "paper": "paper"}
PRESETS = tuple(_PACKAGES)


def warm_up(preset: str) -> None:
    """Fit two small images under a preset, and record in the cache that its kernels are there."""
    # The dashboard asks `is_cold` before it has any use for these.
    from stemcore.infer.settings import FitSettings
    from stemcore.locate.automatic import locate_columns
    from stemcore.locate.windows import place_windows
    from stemcore.simulate.generator import simulate_image
    from stemcore.simulate.scene import ALL_FAULTS, CROWDED
    from stemcore.workflow.sampler import fit

    # A smooth background far above the noise is too stiff for single precision, and so compiles the factor in double.
    stiff = dataclasses.replace(CROWDED, contamination=0.1, gain=1.0)
    for scene in (ALL_FAULTS, stiff):
        image, _ = simulate_image(dataclasses.replace(scene, side=7))
        windows = place_windows(image, locate_columns(image))
        fit(windows, FitSettings(preset=preset, chains=1, draws=10, warmup=0))
    if marker := _marker(preset):
        marker.touch()


def is_cold(preset: str) -> bool:
    """Return whether the cache lacks a preset's kernels, and could be given them by another process."""
    marker = _marker(preset)
    return marker is not None and not marker.exists()


def _marker(preset: str) -> Path | None:
    """Return the file that marks a finished warm-up, or None where no cache can be written."""
    folder = cache_folder(Path(__file__).parents[1] / _PACKAGES[preset] / "kernels")
    return folder / "warmed-up" if folder else None
