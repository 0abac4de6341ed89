"""What a fit of the paper's question is given: the measurement, if any, and the columns that are measured well."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stemcore.data.columns import FEWEST_A_COLUMNS, A, B, Columns, Status
from stemcore.data.image import Image
from stemcore.data.windows import Windows
from stemcore.infer.question import PAPERS_QUESTION
from stemcore.infer.settings import FitSettings
from stemcore.infer.variables import Variables, variables_once
from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.settings import MapSettings
from stemcore.maps.survey import Survey
from stemcore.measure.amend import amended, differ_little
from stemcore.measure.measurement import PER_COLUMN, Measurement
from stemcore.measure.support import has_quiet_gaps
from stemcore.measure.whole_frame import measure
from stemcore.runtime.arrays import Flags
from stemcore.runtime.memory import remembered


def measured_once(image: Image, columns: Columns, jobs: int = 1, known: Measurement | None = None) -> Measurement:
    def find() -> Measurement:
        found, before = None, columns.unedited
        if before and differ_little(before, columns):
            found = amended(image, before, measured_once(image, before, jobs), columns, measure)
        return found or measure(image, columns, jobs)

    return remembered(columns, ("measurement", image), lambda: known or find())


def samples_windows(windows: Windows, settings: FitSettings) -> bool:
    """Whether the paper's sampler is used: the settings ask for no measurement, or the image does not support one."""
    if not settings.measures_whole_frame:
        return True
    return remembered(windows, "quiet gaps", lambda: has_quiet_gaps(windows.image, windows.columns))


def survey_for(windows: Windows, settings: FitSettings, jobs: int = 1) -> Survey | None:
    """Of every column that was located, as the maps are, so the windows have no part in it."""
    if samples_windows(windows, settings):
        return None
    image, columns = windows.image, windows.located or windows.columns
    return survey_once(windows, columns, measured_once(image, columns, jobs))


def survey_once(windows: Windows, columns: Columns, measurement: Measurement) -> Survey:
    return remembered(windows, measurement, lambda: Survey(columns, measurement, windows.image.stack))


def papers_variables(image: Image, survey: Survey) -> Variables:
    return variables_once(CrystalMaps(image, survey, MapSettings()), PAPERS_QUESTION, None)


def _in_order(measurement: Measurement, before: Columns, after: Columns) -> Measurement:
    """For the same columns under other statuses, none of which is newly measured."""
    if after is before:
        return measurement
    places = np.zeros(len(before.site), int)
    places[before.measured_rows] = np.arange(len(before.measured_rows))
    order = places[after.measured_rows]
    return replace(
        measurement,
        errors=measurement.errors[:, order],
        **{name: getattr(measurement, name)[order] for name in PER_COLUMN},
    )


class FitInput(NamedTuple):
    windows: Windows
    measurement: Measurement | None  # of the windows' columns

    @classmethod
    def of(cls, windows: Windows, survey: Survey | None) -> "FitInput":
        return cls(windows, _in_order(survey.measurement, survey.columns, windows.columns) if survey else None)

    def resting_on(self, variables: Variables) -> "FitInput":
        """Without the columns that the slope does not rest on, unless too few would be left to show."""
        assert self.measurement is not None
        columns = self.windows.columns
        is_poor = np.zeros(len(columns.site), bool)
        is_poor[columns.rows[A]] = ~np.isin(columns.rows[A], variables.rows)
        is_poor[columns.rows[B]] = columns.of_used(~self.measurement.is_unflagged)[B]
        return self.without(is_poor) if np.sum(~is_poor[columns.rows[A]]) >= FEWEST_A_COLUMNS else self

    def without(self, poor: Flags) -> "FitInput":
        """`poor` marks any of the columns. They stay in the measurement, which follows the new order."""
        windows, before = self.windows, self.windows.columns
        if self.measurement is None or not (poor & before.used).any():
            return self
        after = before.leave_out(poor, Status.POORLY_MEASURED)
        a_fits, b_fits = (fits[after.used[rows]] for fits, rows in zip(windows.fits, before.rows, strict=True))
        return FitInput(
            replace(windows, columns=after, fits=(a_fits, b_fits)), _in_order(self.measurement, before, after)
        )
