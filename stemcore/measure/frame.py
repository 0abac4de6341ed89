"""The data of one fit: a strip's binned pixels, and the simulated noise that goes with them."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from stemcore.measure.model import Grid
from stemcore.runtime.arrays import Flags, Floats, Ints

SEED = 0  # the same image always gives the same measurement
UNFITTED = "The whole frame could not be fitted; check the columns, or use the paper preset."


@dataclass(frozen=True, eq=False)
class Frame:
    """The fitted pixels, scaled so that the brightest site's height is about 1."""

    grid: Grid
    pixels: Floats
    usable: Flags
    is_measured: Flags  # of each column; the others lie at or beyond the edge, and are fitted only for their tails
    spacing: float  # the root of the area that one column has
    noise_bits: Ints  # eight random bytes for each pixel, in which each bit is the sign of one draw of white noise
    vibration_waves: int  # the most that a row of this length is given
    threads: int = 1  # that may work on it; the result does not depend on them
    known: Floats | None = None  # of the columns, from another detector; see `ties`


def unit_draws(count: int, streams: tuple[int, ...]) -> Floats:
    """Return (count, streams) normal quantiles in random orders, so that their spread is right however few they are."""
    quantiles = special.ndtri((np.arange(count) + 0.5) / count)
    orders = [np.random.default_rng([SEED, stream]).permutation(count) for stream in streams]
    return np.asarray(quantiles[np.transpose(orders)] / quantiles.std())
