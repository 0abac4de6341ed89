"""Running sums of aligned frames, kept for two halves of a stack."""

import numpy as np

from stemcore.read.stack.template import smoothed_pair
from stemcore.runtime.arrays import Floats

BOTH = [0, 1]


class HalfSums:
    def __init__(self, shape: tuple[int, int]) -> None:
        self.totals = np.zeros((2, *shape), np.float32)
        self.counts = np.zeros((2, *shape), np.float32)

    def add(self, half: int, values: Floats) -> None:
        is_known = np.isfinite(values)
        np.add(self.totals[half], values, out=self.totals[half], where=is_known)
        self.counts[half] += is_known

    def clear(self, halves: list[int]) -> None:
        self.totals[halves] = 0
        self.counts[halves] = 0

    def means(self) -> tuple[Floats, Floats]:
        """Return each half's mean. Where one half has no frame, it takes the other's."""
        first, second = self.totals / np.maximum(self.counts, 1)
        has_first, has_second = self.counts > 0
        return np.where(has_first, first, second), np.where(has_second, second, first)

    def smoothed(self, halves: list[int]) -> Floats:
        """Return the mean of these halves, without the detail on which the two disagree."""
        smoothed = smoothed_pair(*self.means())
        frame_counts = self.counts.max(axis=(1, 2))
        total = sum(smoothed[half] * frame_counts[half] for half in halves)
        return np.asarray(total / frame_counts[halves].sum())
