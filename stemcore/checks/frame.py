"""Checks of a measurement, which bear on everything that is made from it."""

from collections.abc import Iterator

import numpy as np

from stemcore.checks.halves import check_errors
from stemcore.checks.locating import locating_checks
from stemcore.checks.microscope import microscope_of
from stemcore.checks.records import Check, error, warning
from stemcore.checks.response import response_checks
from stemcore.checks.splitting import has_two_frames
from stemcore.data.columns import SITE_NAMES
from stemcore.data.image import Image
from stemcore.maps.settings import MapSettings
from stemcore.maps.survey import Survey
from stemcore.measure.flags import Flag, widespread
from stemcore.measure.support import has_quiet_gaps
from stemcore.runtime.memory import remembered

_SEEN = 3.0  # a site's usual height over its sd; under this, a fit follows the noise as readily as the column
_REMEDIES = {Flag.SATURATED: "lower the detector's gain", Flag.CROWDED: "record them with a finer probe"}


def frame_checks(survey: Survey, image: Image) -> Iterator[Check]:
    """Check the dose, the noise, the flags and the locating of a measured frame."""
    measurement = survey.measurement
    yield from unseen_sites(survey)
    if microscope_of(measurement, image).is_heavily_filtered:
        yield warning(
            "filtered",
            "The image looks heavily filtered: almost no noise is left between the columns from which to judge the "
            "noise on them, so the intervals may be too narrow; use the unprocessed image.",
        )
    elif remembered(measurement, "quiet gaps", lambda: has_quiet_gaps(image, survey.columns)):
        yield warning(
            "quiet_gaps",
            "The noise stops between the columns, as in the paper's simulated boxes, so the error bars cannot be "
            "trusted; use an image with noise all over.",
        )
    if not measurement.settled:
        yield warning(
            "unsettled",
            "The fit of the whole frame did not settle, so the columns' errors may be too small; look at the residual "
            "map for defects, saturation or a second crystal, and choose a region without them.",
        )
    yield from response_checks(measurement.response)
    yield from _flagged(survey)
    if has_two_frames(image):
        yield check_errors(image, survey.columns).check
    yield from locating_checks(image, survey.columns)


def unseen_sites(survey: Survey) -> Iterator[Check]:
    """Check that each site's usual column stands out from its own noise."""
    measurement = survey.measurement
    unseen = []
    for site in range(len(survey.sites)):
        heights = survey.field("height", site, MapSettings()).unshared
        if np.median(heights.values / (heights.errors.std(axis=0) + 1e-30)) < _SEEN:
            unseen.append(site)
    if unseen:
        rows = survey.columns.measured_rows[np.flatnonzero(np.isin(measurement.site, unseen))]
        names = ", ".join(SITE_NAMES[site] for site in unseen)
        text = (
            f"Single columns of site {names} are hardly brighter than their noise, so their positions, and the sites "
            "themselves, may be noise too; use a longer exposure, or a stack."
        )
        if unseen[0] <= survey.columns.anchor:
            yield error("low_dose", "single columns cannot be seen", text, rows)
        else:
            yield warning("low_dose", text, rows)


def _flagged(survey: Survey) -> Iterator[Check]:
    measurement = survey.measurement
    for flag, remedy in _REMEDIES.items():
        name = str(flag.name).lower()
        rows = survey.columns.measured_rows[np.flatnonzero(measurement.flags & flag)]
        sites = [SITE_NAMES[site] for site in np.flatnonzero(widespread(measurement.flags, measurement.site) & flag)]
        if sites:
            kept = f"Most {' and '.join(sites)} columns are {name}, so they were kept in"
            yield warning(name, f"{kept}, and their errors may be too small; {remedy}.", rows)
        elif len(rows) and flag == Flag.SATURATED:
            left_out = f"Saturated columns ({len(rows):,}) are left out"
            yield warning(name, f"{left_out}, so the brightest are missing from means and slopes; {remedy}.", rows)
