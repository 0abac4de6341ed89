"""The intensity that other columns add to each window (the paper's equation 1), at their estimated values."""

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
    """Each window's nearest other columns, including lattice sites that have no window."""

    def __init__(self, windows: Windows) -> None:
        self._image = windows.image
        used_rows = np.concatenate(windows.columns.rows)
        self._unused = [unused_sites(windows.columns, used_rows, kind) for kind in (A, B)]
        used = [fits[:, :2] for fits in windows.fits]
        self._positions = np.vstack([*used, *self._unused])
        self._kinds = np.repeat([A, B, A, B], [len(points) for points in (*used, *self._unused)])
        tree = KDTree(self._positions)
        self._nearest = []
        for points in used:
            _, nearest = tree.query(points, k=_NEIGHBOURS + 1)
            self._nearest.append(nearest[:, 1:])  # the first is the column itself

    def render(
        self, pixels: list[WindowPixels], amplitudes: list[Floats], psi: Floats, beta0: float, background: Surface
    ) -> list[Floats]:
        """Draw the neighbours' tails in the A windows and in the B windows, each as (n, W, W)."""
        unused_amplitudes = [
            self._amplitudes_at(points, psi[kind], beta0 + background(points), float(np.median(amplitudes[kind])))
            for kind, points in enumerate(self._unused)
        ]
        heights = np.concatenate([*amplitudes, *unused_amplitudes])
        tails = []
        for site_pixels, nearest in zip(pixels, self._nearest, strict=True):
            along_x, along_y = site_pixels.profiles(self._positions[nearest], psi[self._kinds[nearest]])
            tails.append((along_y * heights[nearest, None]).transpose(0, 2, 1) @ along_x)
        return tails

    def _amplitudes_at(self, points: Floats, psi: float, background: Floats, typical: float) -> Floats:
        """Read the amplitudes at unused sites from the image, since there may be a column there, or vacuum.

        A site that is mostly masked, or outside the frame, gets the `typical` amplitude.
        """
        image = self._image
        steps = np.arange(-round(psi), round(psi) + 1)
        site_x, site_y = points.T[:, :, None, None]
        x = np.rint(site_x).astype(int) + steps
        y = np.rint(site_y).astype(int) + steps[:, None]
        kernel = np.exp(-0.5 * ((x - site_x) ** 2 + (y - site_y) ** 2) / psi**2)
        row = np.clip(y, 0, image.shape[0] - 1)
        column = np.clip(x, 0, image.shape[1] - 1)
        is_seen = (row == y) & (column == x) & ~image.gaps[row, column]
        values = np.where(is_seen, image.filled[row, column] - background[:, None, None], 0)
        weight = np.where(is_seen, kernel**2, 0).sum(axis=(1, 2))
        is_enough = weight > 0.2 * (kernel**2).sum(axis=(1, 2))
        measured = (values * kernel).sum(axis=(1, 2)) / np.where(is_enough, weight, 1)
        return np.where(is_enough, np.maximum(measured, 0), typical)
