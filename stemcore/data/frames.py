"""What a comparison needs of one frame."""

import math
from typing import NamedTuple

SLOPE = "slope"  # in place of a quantity: alpha1, or the answer to another question


class FrameValue(NamedTuple):
    """Holds one frame's value of the quantity that is compared."""

    name: str
    value: float = math.nan  # in pixels and fractions
    sd: float = math.nan
    pixel_size_nm: float | None = None
    left_out: str = ""  # the reason, if the frame is left out
    warnings: tuple[str, ...] = ()
