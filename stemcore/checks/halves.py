"""A check of the error bars on the user's own data: two halves of it, each measured alone.

A half's stated variance exceeds the whole's by the variance of half the difference between the two halves. An error
that they share is in both variances, so it cancels from what is expected, just as it does from what is observed.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from stemcore.checks.records import Check, note, warning
from stemcore.checks.splitting import has_two_frames, split
from stemcore.data.columns import SITE_NAMES, Columns, Status
from stemcore.data.image import Image
from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.field import Z_95, Field
from stemcore.maps.settings import MapSettings
from stemcore.maps.survey import Survey
from stemcore.measure.response import Response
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
_RELEARNED = 0.25  # how uncertain the variance that the halves share is, since each fit learns its priors afresh
_VAGUEST = 0.25  # the relative sd of a ratio that is still worth giving
_TOO_LITTLE = "the crystal is too small or too faint to be measured in half of them"


class _Parts(NamedTuple):
    """What an image is halved by."""

    name: str
    most_columns: int  # in the middle of the crystal, so that the check of a large frame stays quick
    unseen: str
    causes: str  # of too large a difference


_FRAMES = _Parts(
    "frames",
    500,  # every stack is checked, unasked
    "what all frames share, such as mistilt, contamination and the model's own faults",
    "the beam may have changed the specimen, or the frames are misaligned",
)
_ROWS = _Parts(
    "rows",
    3000,
    "what the pixels of one frame share: the scan's faults, contamination and the model's own faults",
    "the noise is not as the model takes it to be",
)


class Agreement(NamedTuple):
    """How well the halves bear out the error bars of one group of quantities."""

    ratio: float  # observed over stated errors, as an rms
    outside: float  # the share of the differences that lie outside their 95% interval
    values: int
    relative_sd: float  # of the ratio
    is_least: bool  # the ratio may be larger, since how much of their errors the halves share is not known

    @property
    def allowed(self) -> float:
        """The largest ratio that passes."""
        return _TOO_FAR + Z_95 * self.relative_sd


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
    """Half the differences between the halves, in the whole's sds."""

    observed: Floats  # (n,)
    stated: Floats  # (2, n) their variances, by each half's error bars


def check_errors(image: Image, columns: Columns) -> ErrorCheck:
    """Test the error bars on a stack's odd and even frames, or on one frame's odd and even rows."""
    return remembered(columns, ("halves", image), lambda: _check(image, columns))


def reported_check(maps: CrystalMaps) -> ErrorCheck | None:
    """Return the test that goes with the maps: a stack's always, and one frame's if their settings ask for it."""
    if maps.settings.check_errors or has_two_frames(maps.image):
        return check_errors(maps.image, maps.survey.columns)
    return None


def _check(image: Image, columns: Columns) -> ErrorCheck:
    parts = _FRAMES if has_two_frames(image) else _ROWS
    code = f"odd_and_even_{parts.name}"
    unchecked = f"The odd and the even {parts.name} cannot test the error bars"
    try:
        middle = _middle_columns(columns, parts.most_columns)
        whole = _surveyed(image, middle)
        halves = [_surveyed(half, middle, whole.measurement.response) for half in split(image, whole)]
    except InputError:
        return ErrorCheck(note(code, f"{unchecked}: {_TOO_LITTLE}."))
    if not halves:
        cause = "neighbouring rows share their noise, as after a filter or registration"
        return ErrorCheck(note(code, f"{unchecked}: {cause}; check a raw frame, or a stack of them."))
    by_group = {group: _agreement(found) for group, found in _differences_by_group(whole, halves).items()}
    agreements = {group: found for group, found in by_group.items() if found}
    if not agreements:
        return ErrorCheck(note(code, f"{unchecked}: they share most of their errors, or {_TOO_LITTLE}."))
    return ErrorCheck(_judged(code, parts, agreements), agreements)


def _surveyed(image: Image, columns: Columns, response: Response | None = None) -> Survey:
    return Survey(columns, measure(image, columns, response=response), as_scanned=True)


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
    along_rows = int(survey.measurement.rows_run_along_y)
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
    _, odd, even = steps
    return _Differences((odd - even) / 2 / np.sqrt(usual), (variances[1:] - variances[0]) / usual)


def _agreement(differences: _Differences) -> Agreement | None:
    """Compare the differences with the error bars, unless they are too few or too small to mean anything."""
    by_odd, by_even = differences.stated.mean(axis=1).tolist()
    stated = (by_odd + by_even) / 2  # 1 if the halves share no error, and 0 if they share all
    count = len(differences.observed)
    chance = float(1 / np.sqrt(2 * count / 4))  # neighbours share errors, so a quarter of them count as independent
    stated_sd = np.hypot(_RELEARNED * (1 - stated), (by_odd - by_even) / 2)
    relative_sd = float(np.hypot(chance, stated_sd / max(stated, 1e-9) / 2))
    is_least = relative_sd > _VAGUEST
    if is_least:
        stated = 1.0
        relative_sd = chance
    scores = differences.observed / np.sqrt(stated)
    rms = float(np.sqrt(np.mean(scores**2)))
    if is_least and (chance > _VAGUEST or rms < _VAGUEST):
        return None
    outside = float(np.mean(np.abs(scores) > Z_95))
    return Agreement(rms, outside, count, relative_sd, is_least)


def _in_words(agreement: Agreement) -> str:
    if agreement.is_least:
        return f"at least {agreement.ratio:.2f}"
    return f"{agreement.ratio:.2f} ± {Z_95 * agreement.relative_sd * agreement.ratio:.2f}"


def _judged(code: str, parts: _Parts, agreements: dict[str, Agreement]) -> Check:
    ratios = ", ".join(f"{_in_words(own)} for {group}" for group, own in agreements.items())
    found = (
        f"With the odd and the even {parts.name} measured apart, observed over stated errors "
        f"between neighbouring columns are {ratios}"
    )
    unseen = f"This cannot see {parts.unseen}."
    if any(agreement.ratio > agreement.allowed for agreement in agreements.values()):
        return warning(code, f"{found}, so the error bars are too small; {parts.causes}. {unseen}")
    if any(agreement.is_least for agreement in agreements.values()):
        shared = "The halves share much of their errors, and only the rest was tested."
        return note(code, f"{found}, so their differences lie within the error bars. {shared} {unseen}")
    if any(agreement.ratio < 1 / agreement.allowed for agreement in agreements.values()):
        return note(code, f"{found}, so the error bars more than account for the noise. {unseen}")
    return note(code, f"{found}, so the error bars account for the noise. {unseen}")
