"""One site type's windows as the models see them: binned if large, and folded for the kernels."""

from dataclasses import dataclass, replace

import numpy as np

from stemcore.data.windows import Windows
from stemcore.paper.kernels.records import PIXEL_COUNT, Site
from stemcore.runtime.arrays import Floats, Ints

_LARGEST_UNBINNED = 17  # pixels a side; a draw's cost grows with the fourth power of this


def pitch_for(half_widths: tuple[int, int]) -> int:
    """How many image pixels a side to average into one. At least five must be left across the smaller window."""
    return max(1, min(-(-(2 * max(half_widths) + 1) // _LARGEST_UNBINNED), (2 * min(half_widths) + 1) // 5))


@dataclass(frozen=True, eq=False)
class WindowPixels:
    values: Floats  # (n, W, W)
    centres: Floats  # (n, 2)
    pitch: int

    @classmethod
    def cut(cls, windows: Windows, site: int, pitch: int) -> "WindowPixels":
        return cls.binned(windows.pixels(site), windows.centres[site], pitch)

    @classmethod
    def binned(cls, values: Floats, centres: Ints, pitch: int) -> "WindowPixels":
        side = values.shape[1] // pitch
        side -= 1 - side % 2
        # Bins of even width leave an odd pixel over, which puts their centre half a pixel off the window's.
        spare = values.shape[1] - side * pitch
        kept = slice(spare // 2, spare // 2 + side * pitch)
        binned = values[:, kept, kept].reshape(len(values), side, pitch, side, pitch).mean(axis=(2, 4), dtype=float)
        return cls(binned, centres - spare % 2 / 2, pitch)

    @property
    def steps(self) -> Floats:
        """From a window's centre to each of its rows or columns, in image pixels."""
        side = self.values.shape[1]
        return (np.arange(side, dtype=float) - side // 2) * self.pitch

    def minus(self, values: Floats) -> "WindowPixels":
        return replace(self, values=self.values - values)

    def profiles(self, positions: Floats, psi: Floats | float) -> tuple[Floats, Floats]:
        """Gaussians at `positions` (n, ..., 2), along each window's x and y: two of (n, ..., W)."""
        offsets = positions - self.centres.reshape(len(positions), *[1] * (positions.ndim - 2), 2)
        along = np.exp(-0.5 * ((self.steps - offsets[..., None]) / np.asarray(psi)[..., None, None]) ** 2)
        return along[..., 0, :], along[..., 1, :]

    def subset(self, which: list[int]) -> "WindowPixels":
        return WindowPixels(self.values[which], self.centres[which], self.pitch)

    def columns_drawn(self, columns: Floats, psi: float) -> Floats:
        """(n, W, W) for each window's own (x, y, amplitude)."""
        along_x, along_y = self.profiles(columns[:, :2], psi)
        return (columns[:, 2:] * along_y)[:, :, None] * along_x[:, None]

    def regress(self, positions: Floats, psi: float) -> tuple[Floats, Floats]:
        """The slope and intercept of each window regressed on its column's kernel."""
        along_x, along_y = self.profiles(positions, psi)
        kernel_mean, pixel_mean = along_x.mean(axis=1) * along_y.mean(axis=1), self.values.mean(axis=(1, 2))
        product = np.einsum("ny,nyx,nx->n", along_y, self.values, along_x) / self.values[0].size
        kernel_variance = (along_x**2).mean(axis=1) * (along_y**2).mean(axis=1) - kernel_mean**2
        slopes = (product - kernel_mean * pixel_mean) / kernel_variance
        return slopes, pixel_mean - slopes * kernel_mean

    def folded(self) -> Floats:
        """(n, K, 4): even or odd along y, then even or odd along x."""
        half = self.values.shape[1] // 2
        blocks = np.empty((2, 2, len(self.values), half + 1, half + 1))
        for y_odd, y_sign in enumerate((1, -1)):
            rows = self.values[:, half:] + y_sign * self.values[:, half::-1]
            for x_odd, x_sign in enumerate((1, -1)):
                blocks[y_odd, x_odd] = (rows[:, :, half:] + x_sign * rows[:, :, half::-1]) / 4
        return np.ascontiguousarray(blocks.reshape(4, len(self.values), -1).transpose(1, 2, 0))

    def as_site(self, columns: Floats) -> Site:
        """With empty caches: set the noise before use."""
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
