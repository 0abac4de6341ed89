"""The measurements that a session's jobs share, so that the maps and the fits never measure one frame twice."""

import threading

from stemcore.data.columns import Columns
from stemcore.data.image import Image
from stemcore.maps.survey import Survey
from stemcore.runtime.threads import available_cores
from stemcore.workflow.measuring import columns_to_fit, survey_of

_MOST_HELD = 3  # those of the present columns, of the ones that Undo leads to, and of the unedited ones


class SharedSurvey:
    """The survey of one set of columns. The first job that asks for it measures, and any other waits for that."""

    def __init__(
        self, image: Image, columns: Columns, before_edits: "SharedSurvey | None" = None, survey: Survey | None = None
    ) -> None:
        self.image = image
        self.columns = columns
        self._before_edits = before_edits
        self._survey = survey
        self._lock = threading.Lock()

    def get(self) -> Survey:
        with self._lock:
            if self._survey is None:
                fitted = self._before_edits.get() if self._before_edits else None
                self._survey = survey_of(self.image, self.columns, available_cores(), fitted)
            return self._survey


class Surveys:
    """The latest few surveys of one image's pixels. Only the script's own thread uses it."""

    def __init__(self) -> None:
        self._held: list[SharedSurvey] = []  # the latest last

    def of(self, image: Image, columns: Columns) -> SharedSurvey:
        """Give the survey of these columns, which need not have been measured yet."""
        fitted = columns_to_fit(columns)
        before_edits = None if fitted is columns else self.of(image, fitted)
        # Other pixels, or another second detector, always come with other columns.
        known = next((shared for shared in self._held if shared.columns is columns), None)
        shared = known or SharedSurvey(image, columns, before_edits)
        self._hold(shared)
        return shared

    def take(self, image: Image, survey: Survey) -> None:
        """Hold a survey that was reopened or calibrated, in place of any other of its columns."""
        self._hold(SharedSurvey(image, survey.columns, survey=survey))

    def _hold(self, latest: SharedSurvey) -> None:
        others = [
            shared
            for shared in self._held
            if shared.columns is not latest.columns and shared.image.pixels is latest.image.pixels
        ]
        self._held = [*others, latest][-_MOST_HELD:]
