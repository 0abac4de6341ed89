"""Leave out of a fit the columns that are flagged or were hardly measured.

The models take a displacement's error to be alike at every cell. A few errors that are ten times the rest would
swamp that estimate, the regressions and the reliability.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stemcore.data.columns import FEWEST_A_COLUMNS, A, B, Columns, Status
from stemcore.data.windows import Windows
from stemcore.measure.measurement import Measurement, are_far_worse
from stemcore.runtime.arrays import Flags

_POORLY_MEASURED = 2.5  # times the usual sd: dim columns, and those at a crystal's own edge, stay below it


class FitInput(NamedTuple):
    windows: Windows
    measurement: Measurement | None

    def well_measured(self) -> "FitInput":
        return self.without(_poorly_measured(self.measurement, self.windows.columns)) if self.measurement else self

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


def _poorly_measured(measurement: Measurement, columns: Columns) -> Flags:
    """None, if too few would be left."""
    (a, b), around = columns.of_used(measurement.errors, axis=1), columns.neighbours
    moves = a[..., :2] - sum(b[:, places, :2] for places in around.T) / around.shape[1]
    flagged_a, flagged_b = columns.of_used(~measurement.is_sound)
    poor_b = flagged_b | are_far_worse(np.mean(b[..., 2] ** 2, axis=0), _POORLY_MEASURED)
    poor_a = flagged_a | are_far_worse(np.mean(moves**2, axis=(0, 2)), _POORLY_MEASURED) | poor_b[around].any(axis=1)
    poor = np.zeros(len(columns.site), bool)
    if np.sum(~poor_a) >= FEWEST_A_COLUMNS:
        poor[columns.rows[A]], poor[columns.rows[B]] = poor_a, poor_b
    return poor
