"""Colours for values and for directions. Each scale has few steps, so that a map is few shapes to draw."""

import functools

import numpy as np
import plotly.colors

from stemcore.runtime.arrays import Floats, Ints

STEPS = 63  # along a scale
HUES = 36  # round the wheel
STRENGTHS = 5  # from its middle to its rim
MUTED = np.array([150, 150, 150])
PALE = np.array([226, 226, 226])
DIVERGING = "RdBu_r"
SEQUENTIAL = "Viridis"
GREY = "gray"
UNCERTAIN = "Cividis"
# Equal steps round a circle in Ottosson's Oklab look equal. This is about the most colourful circle that sRGB holds.
_LIGHTNESS = 0.74
_CHROMA = 0.125
_PALEST = 0.91  # the lightness at the wheel's middle
_FIRST_HUE = 25.0  # degrees: +x is red
_LAB_TO_CONES = np.array([[1, 0.3963378, 0.2158038], [1, -0.1055613, -0.0638542], [1, -0.0894842, -1.2914855]])
_CONES_TO_RGB = np.array(
    [[4.0767417, -3.3077116, 0.2309699], [-1.2684380, 2.6097574, -0.3413194], [-0.0041961, -0.7034186, 1.7076147]]
)


@functools.cache
def palette(scale: str) -> Ints:
    """Return the RGB colour of each step of one of Plotly's scales."""
    colours = plotly.colors.sample_colorscale(scale, (np.arange(STEPS) + 0.5) / STEPS, colortype="tuple")
    return np.rint(255 * np.array(colours)).astype(int)


def step_of(shares: Floats) -> Ints:
    """Return the steps that hold places from 0 to 1 along a scale."""
    return np.clip(shares * STEPS, 0, STEPS - 1).astype(int)


def on_scale(shares: Floats, scale: str) -> Ints:
    """Return the RGB colours at places from 0 to 1 along one of Plotly's scales."""
    return palette(scale)[step_of(shares)]


def on_wheel(angles: Floats, strengths: Floats | float = 1.0) -> Ints:
    """Return the RGB colours for angles in radians. A strength below 1 is paler."""
    hues = np.radians(_FIRST_HUE) + np.rint(angles / (2 * np.pi) * HUES) % HUES * 2 * np.pi / HUES
    strengths = np.clip(np.ceil(np.broadcast_to(strengths, hues.shape) * STRENGTHS), 1, STRENGTHS) / STRENGTHS
    lightness = _PALEST + (_LIGHTNESS - _PALEST) * strengths
    chroma = _CHROMA * strengths
    lab = np.stack([lightness, chroma * np.cos(hues), chroma * np.sin(hues)], axis=-1)
    linear = np.clip((lab @ _LAB_TO_CONES.T) ** 3 @ _CONES_TO_RGB.T, 0, 1)
    srgb = np.where(linear < 0.0031308, 12.92 * linear, 1.055 * linear ** (1 / 2.4) - 0.055)
    return np.rint(255 * srgb).astype(int)
