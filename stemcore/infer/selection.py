"""What a fit of the paper's question is given: the windows, the measurement if any, and which columns it rests on."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stemcore.data.columns import FEWEST_A_COLUMNS, A, B, Columns, Status
from stemcore.data.image import Image
from stemcore.data.recipe import Recipe
from stemcore.data.truth import Truth
from stemcore.data.windows import Windows
from stemcore.infer.question import PAPERS_QUESTION, Question
from stemcore.infer.settings import FitSettings
from stemcore.infer.variables import Variables, variables_once
from stemcore.locate.windows import place_windows
from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.settings import MapSettings
from stemcore.maps.survey import Survey
from stemcore.measure.measurement import PER_COLUMN, Measurement
from stemcore.measure.support import has_quiet_gaps
from stemcore.runtime.memory import remembered
from stemcore.version import __version__


def samples_windows(windows: Windows, settings: FitSettings) -> bool:
    """Say whether the fit samples the windows' pixels, as the paper preset and the paper's boxed frames need."""
    if settings.is_published:
        return True
    return remembered(windows, "quiet gaps", lambda: has_quiet_gaps(windows.image, windows.columns))


def windows_for_question(image: Image, columns: Columns, question: Question) -> Windows | None:
    """Give the windows that `relate` samples, as it does for alpha1 on the paper's boxed frames; or else None."""
    if question == PAPERS_QUESTION and columns.n_b and has_quiet_gaps(image, columns):
        return place_windows(image, columns)
    return None


def papers_variables(image: Image, survey: Survey) -> Variables:
    """Give each A column's displacement and offset, with their errors."""
    return variables_once(CrystalMaps(image, survey, MapSettings()), PAPERS_QUESTION, None)


def measurement_for(survey: Survey, columns: Columns) -> Measurement:
    """Reorder a survey's measurement for the same columns under other statuses, none of which is newly measured."""
    measurement = survey.measurement
    if columns is survey.columns:
        return measurement
    places = np.zeros(len(columns.site), int)
    places[survey.columns.measured_rows] = np.arange(len(survey.columns.measured_rows))
    order = places[columns.measured_rows]
    reordered = {name: getattr(measurement, name)[order] for name in PER_COLUMN}
    return replace(measurement, errors=measurement.errors[:, order], **reordered)


def poorly_measured_rows(windows: Windows, survey: Survey) -> tuple[int, ...]:
    """Find the columns that the slope does not rest on; or none, if too few would be left to show."""
    columns = windows.columns
    is_poor = np.zeros(len(columns.site), bool)
    is_poor[columns.rows[A]] = ~np.isin(columns.rows[A], papers_variables(windows.image, survey).rows)
    is_poor[columns.rows[B]] = columns.of_used(~measurement_for(survey, columns).is_unflagged)[B]
    if np.sum(~is_poor[columns.rows[A]]) < FEWEST_A_COLUMNS:
        return ()
    return tuple(np.flatnonzero(is_poor).tolist())


@dataclass(frozen=True, eq=False)
class FitInput:
    """The data of one fit of the paper's question, and where they came from."""

    placed: Windows
    survey: Survey | None = None  # that the slope is taken from; None where the windows' pixels are sampled
    poorly_measured: tuple[int, ...] = ()  # rows of the columns
    truth: Truth | None = None  # of a simulated image
    recipe: Recipe | None = None  # where the command line or the dashboard made it
    version: str = __version__  # of the stemcore that sampled it

    @cached_property
    def windows(self) -> Windows:
        """The placed windows, less those of poorly measured columns."""
        if not self.poorly_measured:
            return self.placed
        before = self.placed.columns
        after = before.leave_out(np.isin(np.arange(len(before.site)), self.poorly_measured), Status.POORLY_MEASURED)
        a_fits, b_fits = (fits[after.used[rows]] for fits, rows in zip(self.placed.fits, before.rows, strict=True))
        return replace(self.placed, columns=after, fits=(a_fits, b_fits), located=self.placed.located or before)

    @cached_property
    def measurement(self) -> Measurement | None:
        """The survey's measurement, in the order of the columns of `windows`."""
        return measurement_for(self.survey, self.windows.columns) if self.survey else None
