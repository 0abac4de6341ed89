"""`stemcore fit`, `map` or `relate` over several images. One bad image is reported, and the rest finish."""

import contextlib
import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import pandas as pd

from stemcore.data.recipe import Recipe
from stemcore.infer.posterior import Summary
from stemcore.maps.settings import MapSettings
from stemcore.runtime.errors import InputError
from stemcore.runtime.files import OUTDATED, csv_bytes, mark_outdated, readable, write_files
from stemcore.runtime.locks import sole_use
from stemcore.runtime.parallel import run_tasks
from stemcore.runtime.progress import progress_bar
from stemcore.store.folder import outdate_results, write_results
from stemcore.workflow.pipeline import Outcome, Settings, analyse_in_batch, command_of

_INDEX = "batch.csv"
_FIT_COLUMNS = ("image", "folder", "model", *Summary._fields, "warnings", "error", "verdict")
_MAP_COLUMNS = ("image", "folder", "domains", "finding", "warnings", "error")


def folder_names(files: list[str]) -> list[str]:
    """Each file's stem, numbered where two would collide on a file system that ignores case."""
    taken, names = {_INDEX}, []
    for file in files:
        name = stem = readable(Path(file).stem).strip(". ") or "image"
        copy = 1
        while name.casefold() in taken:
            copy += 1
            name = f"{stem}-{copy}"
        taken.add(name.casefold())
        names.append(name)
    return names


def _with_absolute_paths(recipe: Recipe) -> Recipe:
    columns_file = recipe.columns_file and str(Path(recipe.columns_file).absolute())
    file, *others = (str(Path(name).absolute()) for name in recipe.files)
    if recipe.second and recipe.second.signal is None:
        recipe = replace(recipe, with_file=str(Path(recipe.second.file).absolute()))
    return replace(recipe, file=file, more_files=tuple(others), columns_file=columns_file)


def _stored(outcome: Outcome, folder: Path, command: str, is_batch: bool) -> Outcome:
    """Write one image's results; or, if it failed, mark what an earlier run left in its folder."""
    try:
        if not outcome.error:
            with sole_use(folder) if is_batch else contextlib.nullcontext():
                write_results(folder, command, outcome.files)
            return outcome
    except InputError as error:
        outcome = Outcome(str(error))
    try:
        if is_batch and outdate_results(folder):
            return Outcome(f"{outcome.error} The names of its earlier results now end in {OUTDATED}.")
    except InputError as error:
        return Outcome(f"{outcome.error} {error}")
    return outcome


def _is_an_index(path: Path, headings: tuple[str, ...]) -> bool:
    """Later versions have added headings at the end."""
    with path.open("rb") as file:
        return file.read(1000).startswith(",".join(headings[:4]).encode())


def run_batch(recipes: list[Recipe], settings: Settings, options: Namespace) -> int:
    """Returns the number of images that failed."""
    names = folder_names([recipe.file for recipe in recipes]) if len(recipes) > 1 else [""]
    # A cluster's workers run in other folders.
    tasks = [
        (_with_absolute_paths(recipe) if options.scheduler else recipe, settings, not options.no_report)
        for recipe in recipes
    ]
    outcomes: dict[int, Outcome] = {}
    is_batch, is_rerun = len(recipes) > 1, False
    headings = _MAP_COLUMNS if isinstance(settings, MapSettings) else _FIT_COLUMNS
    for index in (options.out / _INDEX, options.out / (_INDEX + OUTDATED)):
        if is_batch and index.is_file() and not _is_an_index(index, headings):
            raise InputError(
                f"{index} would be replaced, and is not this command's; move it, or choose another folder."
            )
    with (
        progress_bar() as show,
        contextlib.closing(run_tasks(analyse_in_batch, tasks, options.jobs, options.scheduler)) as results,
    ):
        for place, outcome in results:
            # From the first outcome on, an earlier run's index is wrong, also if this run is interrupted.
            is_rerun |= is_batch and mark_outdated([options.out / _INDEX])
            outcome = _stored(outcome, options.out / names[place], command_of(settings), is_batch)
            outcomes[place] = replace(outcome, files={})
            show(len(outcomes) / len(tasks), f"{len(outcomes)} of {len(tasks)} images")

    rows = []
    for place, outcome in sorted(outcomes.items()):
        image = readable(recipes[place].file)
        if outcome.error:
            print(f"stemcore: {image}: {outcome.error}", file=sys.stderr)
            rows.append({"image": image, "error": outcome.error})
            continue
        print(f"{image}: {outcome.finding}")
        for warning in outcome.warnings:
            print(f"Warning: {image}: {warning}", file=sys.stderr)
        labels = {"image": image, "folder": names[place], "warnings": " ".join(outcome.warnings)}
        rows += [labels | row for row in outcome.rows]
    failed = sum(bool(outcome.error) for outcome in outcomes.values())
    if is_batch and (is_rerun or failed < len(recipes)):
        table = pd.DataFrame(rows, columns=headings)
        write_files({options.out / _INDEX: csv_bytes(table)})
        if not failed:
            (options.out / (_INDEX + OUTDATED)).unlink(missing_ok=True)
    return failed
