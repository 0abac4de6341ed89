"""What a fit of the paper's question is given: the measurement, if any, and the columns that are measured well."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stemcore.data.columns import FEWEST_A_COLUMNS, A, B, Status
from stemcore.data.windows import Windows
from stemcore.infer.question import PAPERS_QUESTION
from stemcore.infer.settings import WHOLE_FRAME_MENDS, FitSettings
from stemcore.infer.variables import Variables, variables_once
from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.settings import MapSettings
from stemcore.maps.survey import Survey
from stemcore.measure.measurement import Measurement
from stemcore.measure.parts import Parts
from stemcore.measure.support import has_quiet_gaps
from stemcore.measure.whole_frame import measured_once
from stemcore.runtime.arrays import Flags
from stemcore.runtime.memory import remembered


def parts_for(settings: FitSettings) -> Parts:
    return Parts(*(mend in settings.mends for mend in (*WHOLE_FRAME_MENDS, "smooth_trends")))


def samples_windows(windows: Windows, settings: FitSettings) -> bool:
    """Whether the paper's sampler is used: the settings ask for no measurement, or the image does not support one."""
    if not settings.measures_whole_frame:
        return True
    return remembered(windows, "quiet gaps", lambda: has_quiet_gaps(windows.image, windows.columns))


def measurement_for(windows: Windows, settings: FitSettings, jobs: int = 1) -> Measurement | None:
    if samples_windows(windows, settings):
        return None
    return measured_once(windows.image, windows.columns, parts_for(settings), jobs)


class FitInput(NamedTuple):
    windows: Windows
    measurement: Measurement | None

    def survey(self) -> Survey:
        assert self.measurement is not None
        windows, measurement = self.windows, self.measurement
        return remembered(windows, measurement, lambda: Survey(windows.columns, measurement, windows.image.stack))

    def variables(self) -> Variables:
        return variables_once(CrystalMaps(self.windows.image, self.survey(), MapSettings()), PAPERS_QUESTION, None)

    def well_measured(self) -> "FitInput":
        """Without the columns that the slope does not rest on, unless too few would be left to show."""
        if self.measurement is None:
            return self
        columns = self.windows.columns
        is_poor = np.zeros(len(columns.site), bool)
        is_poor[columns.rows[A]] = ~np.isin(columns.rows[A], self.variables().rows)
        is_poor[columns.rows[B]] = columns.of_used(~self.measurement.is_sound)[B]
        return self.without(is_poor) if np.sum(~is_poor[columns.rows[A]]) >= FEWEST_A_COLUMNS else self

    def without(self, poor: Flags) -> "FitInput":
        """`poor` marks any of the columns. They stay in the measurement, which follows the new order."""
        windows, found, before = self.windows, self.measurement, self.windows.columns
        if found is None or not (poor & before.used).any():
            return self
        after = before.leave_out(poor, Status.POORLY_MEASURED)
        a_fits, b_fits = (fits[after.used[rows]] for fits, rows in zip(windows.fits, before.rows, strict=True))
        places = np.zeros(len(poor), int)
        places[before.measured_rows] = np.arange(len(before.measured_rows))
        order = places[after.measured_rows]
        return FitInput(
            replace(windows, columns=after, fits=(a_fits, b_fits)),
            replace(
                found,
                site=found.site[order],
                columns=found.columns[order],
                errors=found.errors[:, order],
                own_variances=found.own_variances[order],
                flags=found.flags[order],
                chi_square=found.chi_square[order],
            ),
        )
