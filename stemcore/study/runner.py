"""Run a study, and resume one that was stopped."""

import contextlib
from collections.abc import Callable, Generator
from pathlib import Path
from typing import Any

from stemcore.parallel import run_tasks
from stemcore.progress import progress_bar
from stemcore.study.dataset import run_dataset
from stemcore.study.folder import StudyFolder, describe
from stemcore.study.results import StudyResult, tabulate
from stemcore.study.settings import Study


def study_records(
    study: Study, folder: StudyFolder | None, jobs: int | None, scheduler: str | None
) -> Generator[dict[str, Any], None, None]:
    """Each data set's record: first those already in the folder, then the rest as they finish."""
    finished = folder.finished() if folder else []
    yield from finished
    done = {(record["setting"], record["index"]) for record in finished}
    tasks = [
        (setting, study.fit, index)
        for index in range(study.datasets)
        for setting in study.settings
        if (setting.name, index) not in done
    ]
    with contextlib.closing(run_tasks(run_dataset, tasks, jobs, scheduler)) as results:
        for _, record in results:
            if folder:
                folder.add(record)
            yield record


def run_study(
    study: Study,
    folder: str | Path | None = None,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> StudyResult:
    """With a folder, each data set is saved as it finishes, and the same call resumes after an interruption.

    `scheduler` is a Dask address. A terminal shows a progress bar; `progress` is also called with the number of
    data sets done and their total.
    """
    store, records = StudyFolder(Path(folder), study) if folder is not None else None, []
    total = study.datasets * len(study.settings)
    with progress_bar() as show, contextlib.closing(study_records(study, store, jobs, scheduler)) as arriving:
        for record in arriving:
            records.append(record)
            show(len(records) / total, f"{len(records):,} of {total:,} data sets")
            if progress:
                progress(len(records), total)
    result = tabulate(records, describe(study))
    if store:
        store.write_tables(result)
    return result
