"""A check of the error bars on the user's own data: two halves of it, each measured alone and compared with the whole.

A half differs from the whole by as much as its stated variance exceeds the whole's. An error that the halves share is
in both variances, so it is left out of what is expected, just as it cancels from what is observed.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from stemcore.checks.records import Check, note, warning
from stemcore.checks.splitting import has_two_frames, split
from stemcore.data.columns import SITE_NAMES, Columns, Status
from stemcore.data.image import Image
from stemcore.maps.field import Z_95, Field
from stemcore.maps.settings import MapSettings
from stemcore.maps.survey import Survey
from stemcore.measure.whole_frame import measure
from stemcore.runtime.arrays import Floats, Ints
from stemcore.runtime.errors import InputError
from stemcore.runtime.memory import remembered

_COMPARED = {
    "displacements": ("displacement_x", "displacement_y"),
    "spacings": ("spacing_1", "spacing_2"),
    "strains": ("strain_xx", "strain_yy", "strain_xy"),
    "heights": ("height",),
}
_TOO_FAR = 1.15  # beyond chance; a 95% interval then holds 91%
_LEAST_TESTED = 0.5  # of the whole's variance: independent halves add all of its noise again, and copies add none


class _Parts(NamedTuple):
    """What an image is halved by."""

    name: str
    most_columns: int  # in the middle of the crystal, so that the check of a large frame stays quick
    unseen: str
    shared_noise: str
    causes: str  # of too large a difference


_FRAMES = _Parts(
    "frames",
    500,  # every stack is checked, unasked
    "what all frames share, such as mistilt, contamination and the model's own faults",
    "as copies do",
    "the beam may have changed the specimen, or the frames are misaligned",
)
_ROWS = _Parts(
    "rows",
    3000,
    "what the pixels of one frame share: the scan's faults, contamination and the model's own faults",
    "as after a filter or registration; check the raw frame, or a stack of raw frames",
    "the noise is not as the model takes it to be",
)


class Agreement(NamedTuple):
    """How well the halves bear out the error bars of one group of quantities."""

    ratio: float  # observed over stated errors, as an rms
    outside: float  # the share of the differences that lie outside their 95% interval
    values: int

    @property
    def allowed(self) -> float:
        """The largest ratio that passes."""
        # Neighbours share errors, so a quarter of the differences count as independent.
        return float(_TOO_FAR + 2 / np.sqrt(2 * self.values / 4))


@dataclass(frozen=True, repr=False)
class ErrorCheck:
    """What two halves of an image say of its error bars. It prints as its sentence."""

    check: Check
    agreements: dict[str, Agreement] = field(default_factory=dict)  # none, if the halves can say nothing

    @property
    def ratios(self) -> dict[str, float]:
        """Observed over stated errors, for each group of quantities."""
        return {group: agreement.ratio for group, agreement in self.agreements.items()}

    def __repr__(self) -> str:
        return self.check.text


class _Differences(NamedTuple):
    """The halves less the whole, in the whole's sds."""

    observed: Floats  # (2, n)
    stated: Floats  # (n,) their variances, by the error bars


def check_errors(image: Image, columns: Columns) -> ErrorCheck:
    """Test the error bars on a stack's odd and even frames, or on one frame's odd and even rows."""
    return remembered(columns, ("halves", image), lambda: _check(image, columns))


def compare_halves(image: Image, columns: Columns) -> dict[str, Agreement]:
    """Compare a stack's odd and even frames. The result is empty for one frame."""
    return check_errors(image, columns).agreements if has_two_frames(image) else {}


def _check(image: Image, columns: Columns) -> ErrorCheck:
    parts = _FRAMES if has_two_frames(image) else _ROWS
    code = f"odd_and_even_{parts.name}"
    unchecked = f"The odd and the even {parts.name} cannot test the error bars"
    try:
        middle = _middle_columns(columns, parts.most_columns)
        whole = _surveyed(image, middle)
        halves = [_surveyed(half, middle) for half in split(image, whole)]
    except InputError:
        return ErrorCheck(note(code, f"{unchecked}: half of them are too noisy or too few to be measured."))
    differences = _differences_by_group(whole, halves) if halves else {}
    tested = [found.stated.mean() for found in differences.values()]
    if not tested or min(tested) <= 0 or np.mean(tested) < _LEAST_TESTED:
        return ErrorCheck(note(code, f"{unchecked}: they share much of their noise, {parts.shared_noise}."))
    agreements = {group: _agreement(found) for group, found in differences.items()}
    return ErrorCheck(_judged(code, parts, agreements), agreements)


def _surveyed(image: Image, columns: Columns) -> Survey:
    return Survey(columns, measure(image, columns), as_scanned=True)


def _middle_columns(columns: Columns, most: int) -> Columns:
    centre = np.median(columns.positions[columns.used], axis=0)
    distances = np.abs(columns.positions - centre).max(axis=1)
    reach = np.sort(distances[columns.measured])[:most].max()
    is_far = columns.measured & (distances > reach)
    marked = replace(columns, status=np.where(is_far, Status.REMOVED, columns.status).astype(np.int8))
    return marked.leave_out(is_far, Status.REMOVED)


def _differences_by_group(whole: Survey, halves: list[Survey]) -> dict[str, _Differences]:
    """Compare every site's quantities, in those groups that the crystal has."""
    settings = MapSettings(corners=SITE_NAMES[whole.cell_site])
    by_group = {}
    for group, names in _COMPARED.items():
        found = []
        for site in range(len(whole.sites)):
            pairs = _neighbours_along_rows(whole, site)
            for name in names:
                fields = [survey.field(name, site, settings).unflagged for survey in (whole, *halves)]
                is_defined = np.all([own.defined[pairs] for own in fields], axis=(0, 1))
                if is_defined.any():
                    found.append(_differences(fields, pairs[:, is_defined]))
        if found:
            by_group[group] = _Differences._make(map(np.hstack, zip(*found, strict=True)))
    return by_group


def _neighbours_along_rows(survey: Survey, site: int) -> Ints:
    """Return (2, n) pairs of a site's columns: each with the next, along the lattice vector nearest the scan's rows."""
    own = survey.sites[site]
    along_rows = int(survey.measurement.transposed)
    step = own.vectors[np.argmax(np.abs(own.vectors[:, along_rows]) / np.linalg.norm(own.vectors, axis=1))]
    distances, nearest = KDTree(own.points).query(own.points + step)
    firsts = np.flatnonzero(distances < np.linalg.norm(step) / 2)
    return np.array([firsts, nearest[firsts]])


def _differences(fields: list[Field], pairs: Ints) -> _Differences:
    """Compare the steps from column to column in the whole's field, which is the first, with those in the halves'.

    The values themselves would be ruled by a few slow waves of the scan, which are too few to judge error bars by.
    """
    first, second = pairs
    scales = np.hypot(*fields[0].scales[pairs])
    steps = np.array([own.values[second] - own.values[first] for own in fields]) / scales
    step_errors = np.array([own.errors[:, second] - own.errors[:, first] for own in fields]) / scales
    variances = np.mean(step_errors**2, axis=1)
    usual = variances[0].mean()
    added = variances[1:].mean(axis=0) - variances[0]
    return _Differences((steps[1:] - steps[0]) / np.sqrt(usual), added / usual)


def _agreement(differences: _Differences) -> Agreement:
    scores = differences.observed / np.sqrt(differences.stated.mean())
    rms = float(np.sqrt(np.mean(scores**2)))
    outside = float(np.mean(np.abs(scores) > Z_95))
    return Agreement(rms, outside, len(differences.stated))


def _judged(code: str, parts: _Parts, agreements: dict[str, Agreement]) -> Check:
    ratios = ", ".join(f"{agreement.ratio:.2f} for {group}" for group, agreement in agreements.items())
    found = (
        f"With the odd and the even {parts.name} measured apart, observed over stated errors "
        f"between neighbouring columns are {ratios}"
    )
    unseen = f"This cannot see {parts.unseen}."
    if any(agreement.ratio > agreement.allowed for agreement in agreements.values()):
        return warning(code, f"{found}, so the error bars are too small; {parts.causes}. {unseen}")
    if any(agreement.ratio < 1 / agreement.allowed for agreement in agreements.values()):
        return note(code, f"{found}, so the error bars more than account for the noise. {unseen}")
    return note(code, f"{found}, so the error bars account for the noise. {unseen}")
