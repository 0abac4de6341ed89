"""A check of the error bars on the user's own data: a stack's odd and even frames, each measured alone."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stemcore.data.columns import A, Columns, Status
from stemcore.data.image import Image
from stemcore.maps.field import Z_95
from stemcore.maps.settings import MapSettings
from stemcore.maps.survey import Survey
from stemcore.measure.whole_frame import measure
from stemcore.runtime.arrays import Floats
from stemcore.runtime.errors import InputError
from stemcore.runtime.memory import remembered

_COMPARED = {
    "displacements": ("displacement_x", "displacement_y"),
    "spacings": ("spacing_1", "spacing_2"),
    "heights": ("height",),
}
_MOST_COLUMNS = 700  # in the middle of the crystal, so that the check of a large frame stays quick
_TOO_FAR = 1.15  # beyond chance; a 95% interval then holds 91%
_TOO_NEAR = 0.5


class Agreement(NamedTuple):
    """How well the odd and the even frames agree on one group of quantities."""

    ratio: float  # the rms difference, over what the error bars allow
    outside: float  # the share of the differences that lie outside their 95% interval
    values: int

    @property
    def is_poor(self) -> bool:
        # Neighbours share errors, so a quarter of the differences count as independent.
        return bool(self.ratio > _TOO_FAR + 2 / np.sqrt(2 * self.values / 4))


def compare_halves(image: Image, columns: Columns) -> dict[str, Agreement]:
    """Compare a stack's odd and even frames. The result is empty for one frame, or if a half cannot be measured."""
    if image.stack is None or image.stack.difference.size == 0:
        return {}
    return remembered(columns, ("halves", image), lambda: _compare(image, columns))


def _compare(image: Image, columns: Columns) -> dict[str, Agreement]:
    assert image.stack is not None
    try:
        middle = _middle_columns(columns)
        halves = [Image(image.pixels + sign * image.stack.difference) for sign in (1, -1)]
        surveys = [Survey(middle, measure(half, middle), as_scanned=True) for half in halves]
    except InputError:
        return {}
    agreements = {}
    for group, names in _COMPARED.items():
        scores = np.concatenate([_differences_in_sds(surveys, name) for name in names])
        scores = scores[np.isfinite(scores)]
        if len(scores):
            rms = float(np.sqrt(np.mean(scores**2)))
            outside = float(np.mean(np.abs(scores) > Z_95))
            agreements[group] = Agreement(rms, outside, len(scores))
    return agreements


def _middle_columns(columns: Columns) -> Columns:
    centre = np.median(columns.positions[columns.used], axis=0)
    distances = np.abs(columns.positions - centre).max(axis=1)
    reach = np.sort(distances[columns.measured])[:_MOST_COLUMNS].max()
    is_far = columns.measured & (distances > reach)
    marked = replace(columns, status=np.where(is_far, Status.REMOVED, columns.status).astype(np.int8))
    return marked.leave_out(is_far, Status.REMOVED)


def _differences_in_sds(surveys: list[Survey], quantity: str) -> Floats:
    odd, even = (survey.field(quantity, A, MapSettings()).unflagged for survey in surveys)
    return np.asarray((odd.values - even.values) / np.hypot(odd.sds, even.sds))


def halves_sentence(image: Image, columns: Columns) -> str:
    """Say whether the error bars account for the difference between the halves, or nothing if there are none."""
    agreements = compare_halves(image, columns)
    if not agreements:
        return ""
    ratios = ", ".join(f"{agreement.ratio:.2f} for {group}" for group, agreement in agreements.items())
    if any(agreement.is_poor for agreement in agreements.values()):
        verdict = "do not account"
        advice = "Widen them by that much; the beam may have changed the specimen, or the frames are misaligned."
    elif max(agreement.ratio for agreement in agreements.values()) < _TOO_NEAR:
        verdict = "more than account"
        advice = "The frames share their noise, as copies do, so this proves nothing."
    else:
        verdict = "account"
        advice = "Faults that all frames share, such as mistilt, cannot show in this check."
    return (
        f"The error bars {verdict} for the difference between the maps of the odd and the even frames: "
        f"its size over what they allow is {ratios}. {advice}"
    )
