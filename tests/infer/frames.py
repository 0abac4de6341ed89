"""Frames whose slopes along x and y may differ."""

from dataclasses import replace

import numpy as np

import stemcore
from stemcore.simulate import faults
from stemcore.simulate.generator import draw_specimen, record


def frame_with_slopes(scene, slopes, seed):
    """Simulate a frame whose A columns follow their neighbours' offset with these slopes in x and in y."""
    along_x, along_y = (draw_specimen(replace(scene, alpha1=slope), np.random.default_rng(seed))[1] for slope in slopes)
    columns = along_x.columns.copy()
    columns[:, 1] = along_y.columns[:, 1]
    rng = np.random.default_rng([seed, 1])
    widths = np.array([scene.psi_A, scene.psi_B])[along_x.site]
    specimen = scene.beta0 + faults.shaped_columns(scene, columns, widths) + faults.contamination(scene, rng)
    return stemcore.Image(record(scene, specimen, rng).astype(np.float32))


def parts_of(pixels):
    """Cut a frame into its halves and its quarters, and at 560 px from the left."""
    height, width = pixels.shape
    down = {"": np.s_[:], "top": np.s_[: height // 2], "bottom": np.s_[height // 2 :]}
    across = {"": np.s_[:], "left": np.s_[: width // 2], "right": np.s_[width // 2 :]}
    parts = {
        f"{upper} {side}".strip() or "whole": pixels[rows, columns]
        for upper, rows in down.items()
        for side, columns in across.items()
    }
    return parts | {"left 560 px": pixels[:, :560], "the rest": pixels[:, 560:]}
