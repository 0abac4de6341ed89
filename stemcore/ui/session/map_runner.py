"""The maps' measurement, in the background."""

from collections.abc import Generator

from stemcore.data.columns import Columns
from stemcore.data.image import Image
from stemcore.maps.survey import Survey
from stemcore.ui.session.measure_runner import MEASURING
from stemcore.ui.session.runner import Runner, Update, wait_for_kernels
from stemcore.workflow.maps import map_crystal


class MapRunner(Runner[Survey]):
    _asked: Columns | None = None
    _done: Survey | None = None

    def ask_for(self, image: Image, columns: Columns, again: bool = False) -> None:
        """Once for these columns, unless it is asked for `again` after it was stopped."""
        if self.survey_of(columns) is None and (again or self._asked is not columns):
            self._asked = columns
            self._start(_survey(image, columns))

    def survey_of(self, columns: Columns | None) -> Survey | None:
        """Other pixels always come with other columns, so the columns say whether it is current."""
        if finished := self._take_result():
            self.hold(finished)
        return self._done if self._done and self._done.columns is columns else None

    def hold(self, survey: Survey | None) -> None:
        if self.job:
            self.job.cancel()
        self._done, self._asked, self.job = survey, None, None


def _survey(image: Image, columns: Columns) -> Generator[Update, None, Survey]:
    yield from wait_for_kernels(only_measuring=True)
    yield Update(MEASURING)
    maps = map_crystal(image, columns)
    yield Update("Looking for domains", 0.9)
    maps.finding(), maps.warnings()  # here, so that the page need not wait for them
    return maps.survey
