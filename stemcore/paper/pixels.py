"""One site type's windows as the models see them: binned if large, and folded for the kernels."""

import math
from dataclasses import dataclass, replace

import numpy as np

from stemcore.data.windows import Windows
from stemcore.paper.kernels.records import PIXEL_COUNT, Site
from stemcore.runtime.arrays import Floats, Ints

_LARGEST_UNBINNED = 17  # pixels a side; a draw's cost grows with the fourth power of this


def pitch_for(half_widths: tuple[int, int]) -> int:
    """Choose how many image pixels a side to average into one. Five must be left across the smaller window."""
    needed = math.ceil((2 * max(half_widths) + 1) / _LARGEST_UNBINNED)
    most = (2 * min(half_widths) + 1) // 5
    return max(1, min(needed, most))


@dataclass(frozen=True, eq=False)
class WindowPixels:
    """One site type's square windows, each of an odd number of bins that are `pitch` image pixels wide."""

    values: Floats  # (n, W, W)
    centres: Floats  # (n, 2)
    pitch: int

    @classmethod
    def cut(cls, windows: Windows, site: int, pitch: int) -> "WindowPixels":
        return cls.binned(windows.pixels(site), windows.centres[site], pitch)

    @classmethod
    def binned(cls, values: Floats, centres: Ints, pitch: int) -> "WindowPixels":
        side = values.shape[1] // pitch
        if side % 2 == 0:
            side -= 1
        # Bins of even width leave an odd pixel over, which puts their centre half a pixel off the window's.
        spare = values.shape[1] - side * pitch
        kept = slice(spare // 2, spare // 2 + side * pitch)
        binned = values[:, kept, kept].reshape(len(values), side, pitch, side, pitch).mean(axis=(2, 4), dtype=float)
        return cls(binned, centres - spare % 2 / 2, pitch)

    @property
    def steps(self) -> Floats:
        """The steps from a window's centre to each of its rows or columns, in image pixels."""
        side = self.values.shape[1]
        return (np.arange(side, dtype=float) - side // 2) * self.pitch

    def minus(self, values: Floats) -> "WindowPixels":
        return replace(self, values=self.values - values)

    def profiles(self, positions: Floats, psi: Floats | float) -> tuple[Floats, Floats]:
        """Draw Gaussians at `positions` (n, ..., 2), along each window's x and y: two of (n, ..., W)."""
        offsets = positions - np.expand_dims(self.centres, tuple(range(1, positions.ndim - 1)))
        along = np.exp(-0.5 * ((self.steps - offsets[..., None]) / np.asarray(psi)[..., None, None]) ** 2)
        return along[..., 0, :], along[..., 1, :]

    def subset(self, which: list[int]) -> "WindowPixels":
        return WindowPixels(self.values[which], self.centres[which], self.pitch)

    def columns_drawn(self, columns: Floats, psi: float) -> Floats:
        """Draw each window's own column, from its x, y and amplitude, as (n, W, W)."""
        along_x, along_y = self.profiles(columns[:, :2], psi)
        return (columns[:, 2:] * along_y)[:, :, None] * along_x[:, None]

    def regress(self, positions: Floats, psi: float) -> tuple[Floats, Floats]:
        """Regress each window on a Gaussian at its column's position, and return the amplitudes and backgrounds."""
        along_x, along_y = self.profiles(positions, psi)
        kernel_mean = along_x.mean(axis=1) * along_y.mean(axis=1)
        pixel_mean = self.values.mean(axis=(1, 2))
        product = np.einsum("ny,nyx,nx->n", along_y, self.values, along_x) / self.values[0].size
        kernel_variance = (along_x**2).mean(axis=1) * (along_y**2).mean(axis=1) - kernel_mean**2
        amplitudes = (product - kernel_mean * pixel_mean) / kernel_variance
        return amplitudes, pixel_mean - amplitudes * kernel_mean

    def folded(self) -> Floats:
        """Split each window into four blocks, even or odd along y and then along x, as (n, K, 4)."""
        half = self.values.shape[1] // 2
        blocks = np.empty((2, 2, len(self.values), half + 1, half + 1))
        for y_odd, y_sign in enumerate((1, -1)):
            rows = self.values[:, half:] + y_sign * self.values[:, half::-1]
            for x_odd, x_sign in enumerate((1, -1)):
                blocks[y_odd, x_odd] = (rows[:, :, half:] + x_sign * rows[:, :, half::-1]) / 4
        return np.ascontiguousarray(blocks.reshape(4, len(self.values), -1).transpose(1, 2, 0))

    def as_site(self, columns: Floats) -> Site:
        """Make the kernels' record of these windows. Its caches are empty until its noise is set."""
        pixels = self.folded()
        count, places, blocks = pixels.shape
        return Site(
            pitch=float(self.pitch),
            centres=self.centres,
            pixels=pixels,
            trend=np.zeros(count),
            precision=np.zeros((places, places, blocks)),
            weighted=np.zeros(pixels.shape),
            totals=np.zeros(PIXEL_COUNT + 1),
            columns=np.array(columns, order="C"),
            overlaps=np.zeros((count, 3)),
            anchors=np.zeros((count, 3, 3)),
        )
