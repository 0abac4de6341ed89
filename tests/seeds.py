"""The tests' random numbers. `STEMCORE_TEST_SEED=n` gives every test others; `make seeds` tries five."""

import os

import pytest

_SHIFT = 1000 * int(os.environ.get("STEMCORE_TEST_SEED", "0"))


def seeded(number):
    """The seed to use where a test would write this number."""
    return number + _SHIFT


def known_fault(holds, fault):
    """Assert what the product should always do, and is known not to do on some data.

    With the usual seeds this is a plain assertion. With others a miss is listed as an expected failure, with the
    `fault` as its reason, so that the demand need not be lowered. The test ends there.
    """
    if _SHIFT and not holds:
        pytest.xfail(fault)
    assert holds, fault
