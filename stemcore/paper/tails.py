"""The light that other columns shed into each window (the paper's equation 1), at their estimated values."""

import numpy as np
from scipy.spatial import KDTree

from stemcore.data.columns import A, B
from stemcore.data.windows import Windows
from stemcore.infer.trends import Surface
from stemcore.locate.outskirts import unused_sites
from stemcore.paper.pixels import WindowPixels
from stemcore.runtime.arrays import Floats

_NEIGHBOURS = 12  # two shells of every supported structure


class Tails:
    def __init__(self, windows: Windows) -> None:
        self._windows = windows
        self._outsiders = [unused_sites(windows.columns, np.concatenate(windows.columns.rows), site) for site in (A, B)]
        used = [fits[:, :2] for fits in windows.fits]
        self._positions = np.vstack([*used, *self._outsiders])
        self._site = np.repeat([A, B, A, B], [len(part) for part in (*used, *self._outsiders)])
        tree = KDTree(self._positions)
        self._nearest = [tree.query(points, k=_NEIGHBOURS + 1)[1][:, 1:] for points in used]

    def render(
        self, pixels: list[WindowPixels], amplitudes: list[Floats], psi: Floats, beta0: float, background: Surface
    ) -> list[Floats]:
        """(n, W, W) for the A windows and for the B windows."""
        outsiders = [
            self._measure(points, psi[site], beta0 + background(points), float(np.median(amplitudes[site])))
            for site, points in enumerate(self._outsiders)
        ]
        heights, tails = np.concatenate([*amplitudes, *outsiders]), []
        for site_pixels, nearest in zip(pixels, self._nearest, strict=True):
            along_x, along_y = site_pixels.profiles(self._positions[nearest], psi[self._site[nearest]])
            tails.append((along_y * heights[nearest, None]).transpose(0, 2, 1) @ along_x)
        return tails

    def _measure(self, points: Floats, psi: float, background: Floats, typical: float) -> Floats:
        """Amplitudes at unused sites, read from the image: there may be a column there, or vacuum."""
        image, steps = self._windows.image, np.arange(-round(psi), round(psi) + 1)
        x = np.rint(points[:, 0, None, None]).astype(int) + steps
        y = np.rint(points[:, 1, None, None]).astype(int) + steps[:, None]
        kernel = np.exp(-0.5 * ((x - points[:, 0, None, None]) ** 2 + (y - points[:, 1, None, None]) ** 2) / psi**2)
        row, column = np.clip(y, 0, image.shape[0] - 1), np.clip(x, 0, image.shape[1] - 1)
        seen = (row == y) & (column == x) & ~image.gaps[row, column]
        values = np.where(seen, image.filled[row, column] - background[:, None, None], 0)
        weight = (seen * kernel**2).sum(axis=(1, 2))
        enough = weight > 0.2 * (kernel**2).sum(axis=(1, 2))
        measured = (values * kernel).sum(axis=(1, 2)) / np.where(enough, weight, 1)
        return np.where(enough, np.maximum(measured, 0), typical)
