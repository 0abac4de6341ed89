"""The one exception that bad input raises, and checks that raise it."""

import math
from numbers import Integral, Real


class InputError(ValueError):
    """The error for input that stemcore cannot use. Its message is one sentence with the cause and the remedy."""


def require_whole(name: str, value: object, low: int, high: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} is {value}; give a whole number from {low:,} to {high:,}.")


def require_number(name: str, value: object, low: float, high: float) -> None:
    if not isinstance(value, Real) or not math.isfinite(value) or not low <= float(value) <= high:
        raise InputError(f"{name} is {value}; give a number from {low:g} to {high:g}.")
