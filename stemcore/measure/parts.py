"""Which parts of the microscope may be learned."""

from typing import NamedTuple


class Parts(NamedTuple):
    shape: bool = True  # else columns are round Gaussians
    rows: bool = True  # else the scan is exact
    background: bool = True  # else it is level, but for any `trend`
    noise: bool = True  # else it is white, and alike everywhere
    trend: bool = True
