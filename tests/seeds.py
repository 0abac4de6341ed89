"""The tests' random numbers. `STEMCORE_TEST_SEED=n` gives every test others; `make seeds` tries five."""

import os

_SHIFT = 1000 * int(os.environ.get("STEMCORE_TEST_SEED", "0"))


def seeded(number):
    """The seed to use where a test would write this number."""
    return number + _SHIFT
