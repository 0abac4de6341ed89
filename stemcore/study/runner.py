"""Run a study, and resume one that was stopped."""

import contextlib
from collections.abc import Callable, Generator
from pathlib import Path
from typing import Any

from stemcore.runtime.locks import sole_use
from stemcore.runtime.parallel import run_tasks
from stemcore.runtime.progress import progress_bar
from stemcore.study.dataset import run_dataset
from stemcore.study.folder import StudyFolder, describe
from stemcore.study.results import StudyResult, tabulate
from stemcore.study.settings import Study


def study_records(
    study: Study, folder: StudyFolder | None, jobs: int | None, scheduler: str | None
) -> Generator[dict[str, Any], None, None]:
    """Yield each data set's record: first those already in the folder, then the rest as they finish."""
    finished = folder.finished() if folder else []
    yield from finished
    done = {(record["setting"], record["index"]) for record in finished}
    tasks = [
        (setting, study.fit, index, study.automatic, study.question)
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
    """Simulate and fit every data set of a study.

    Parameters
    ----------
    study
        What to simulate, how often, and how to fit it.
    folder
        Each data set is saved here as it finishes, and the same call resumes after an interruption.
    jobs
        The number of threads, by default one a core.
    scheduler
        The address of a Dask scheduler to run on.
    progress
        Called with the number of data sets done and their total. A terminal also shows a progress bar.

    Returns
    -------
    StudyResult
        It has the data frames `table`, `alpha1` and `failures`.

    Examples
    --------
    >>> setting = stemcore.Setting("small", stemcore.Scene(side=7))
    >>> study = stemcore.Study((setting,), 2, stemcore.FitSettings(models="simple"))
    >>> len(stemcore.run_study(study).alpha1)
    2
    """
    if folder is None:
        return _run(study, None, jobs, scheduler, progress)
    with sole_use(Path(folder)):
        return _run(study, StudyFolder(Path(folder), study), jobs, scheduler, progress)


def _run(
    study: Study,
    store: StudyFolder | None,
    jobs: int | None,
    scheduler: str | None,
    progress: Callable[[int, int], None] | None,
) -> StudyResult:
    records = []
    if store:
        study = store.study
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
