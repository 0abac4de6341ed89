"""What a user should know of a picture that is, or may be, gamma-corrected."""

from collections.abc import Iterator

import numpy as np

from stemcore.checks.records import Check, note
from stemcore.measure.response import LARGEST_GAMMA, Response


def response_checks(response: Response) -> Iterator[Check]:
    """Say what gamma was found, what was done about it, and in what units the heights then are."""
    if not response.log_sd:
        return
    factors = np.exp(1.96 * response.log_sd * np.array([-1, 1]))
    low, high = np.clip(response.gamma * factors, 1 / LARGEST_GAMMA, LARGEST_GAMMA)
    if response.gamma == 1:
        found = (
            f"The picture may be an export with a gamma of {low:.2f} to {high:.2f}. It was taken as linear, with "
            "heights in its own greys"
        )
    else:
        first, last = sorted((response.black, response.white))
        found = (
            f"The picture looks like an export with a gamma of {response.gamma:.2f} ({low:.2f} to {high:.2f}). That "
            f"was undone, so heights are in linear greys from {first:g} to {last:g}"
        )
    yield note("gamma", f"{found}, and the doubt is in their error bars; the microscope's own file would remove it.")
