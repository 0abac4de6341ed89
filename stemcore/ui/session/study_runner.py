"""A simulation study in the background."""

from collections.abc import Generator
from typing import Any

from stemcore.models.settings import require_within
from stemcore.runtime.limits import Limits
from stemcore.study.folder import describe
from stemcore.study.results import StudyResult, tabulate
from stemcore.study.runner import study_records
from stemcore.study.settings import Study
from stemcore.ui.session.runner import Runner, Update, wait_for_kernels


class StudyRunner(Runner[StudyResult]):
    study: Study | None = None

    def start(self, study: Study, limits: Limits) -> None:
        limits.require("datasets", study.datasets * len(study.settings), "The study has", "ask for fewer")
        for setting in study.settings:
            limits.require("pixels", setting.scene.size**2, "Each image would have", "lower the side or the spacing")
            require_within(limits, 2 * setting.scene.side**2, study.fit)
        self.study = study
        self._start(_run_study(study))


def _run_study(study: Study) -> Generator[Update, None, StudyResult]:
    yield from wait_for_kernels()
    total, records = study.datasets * len(study.settings), list[dict[str, Any]]()
    yield Update(f"0 of {total} data sets")
    for record in study_records(study, None, None, None):
        records.append(record)
        yield Update(f"{len(records)} of {total} data sets", len(records) / total, records=tuple(records))
    return tabulate(records, describe(study))
