"""`stemcore fit`, `map` or `relate` over several images. What is done is skipped, and a bad image stops no other."""

import contextlib
import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from stemcore.data.recipe import Recipe
from stemcore.infer.posterior import Summary
from stemcore.maps.settings import MapSettings
from stemcore.present.contact_sheet import MARK, contact_sheet
from stemcore.runtime.errors import InputError
from stemcore.runtime.files import (
    OUTDATED,
    csv_bytes,
    mark_outdated,
    outdated_name,
    readable,
    require_not_in_use,
    write_files,
)
from stemcore.runtime.locks import sole_use
from stemcore.runtime.parallel import run_tasks
from stemcore.runtime.progress import progress_bar
from stemcore.store.exports import THUMBNAIL
from stemcore.store.folder import outdate_results, write_results
from stemcore.store.resuming import INDEX, Source, earlier_summary, folder_names, source_of
from stemcore.workflow.pipeline import MEANS, Outcome, Outputs, Settings, analyse_in_batch, command_of

_SHEET = "contact_sheet.png"
_FIT_COLUMNS = ("image", "folder", "model", *Summary._fields, "warnings", "error", "verdict")
_MAP_COLUMNS = (
    *("image", "folder", "domains", "finding", "warnings", "error", "columns", "pixel_size_nm"),
    *(name + end for name in MEANS for end in ("", "_sd")),
)


class _Entry(NamedTuple):
    """One image of a batch."""

    recipe: Recipe
    folder: Path
    source: Source | None  # a lone image that runs on a cluster has none, and is never skipped


def run_batch(
    recipes: list[Recipe], settings: Settings, options: Namespace, is_quiet: bool = False
) -> list[tuple[Path, str]]:
    """Analyse each image that is not done yet. Return each image's folder, and its error if it failed."""
    out = options.out
    is_batch = len(recipes) > 1 or is_quiet
    outputs = Outputs(not options.no_report, getattr(options, "export", None) or (), is_batch)
    headings = _MAP_COLUMNS if isinstance(settings, MapSettings) else _FIT_COLUMNS
    if is_batch:
        _require_overview_is_ours(out, headings)
        entries = _entries(recipes, out, (settings, outputs))
    else:
        entries = [_Entry(recipes[0], out, None)]
    had_index = (out / INDEX).is_file()
    outcomes = _analyse(entries, settings, outputs, options)
    if not is_quiet:
        for entry, outcome in zip(entries, outcomes, strict=True):
            _print(readable(entry.recipe.file), outcome)
    has_results = any(not outcome.error for outcome in outcomes)
    if is_batch and (had_index or has_results):
        _write_overview(out, entries, outcomes, headings)
    return [(entry.folder, outcome.error) for entry, outcome in zip(entries, outcomes, strict=True)]


def _require_overview_is_ours(out: Path, headings: tuple[str, ...]) -> None:
    first_headings = ",".join(headings[:4]).encode()  # later versions have added headings at the end
    for name, mark in ((INDEX, first_headings), (_SHEET, MARK)):
        for path in (out / name, outdated_name(out / name)):
            if path.is_file() and mark not in _start_of(path):
                raise InputError(
                    f"{path} would be replaced, and is not this command's; move it, or choose another folder."
                )


def _start_of(path: Path) -> bytes:
    require_not_in_use([path])
    with path.open("rb") as file:
        return file.read(200)


def _entries(recipes: list[Recipe], out: Path, settings: object) -> list[_Entry]:
    names = folder_names([recipe.file for recipe in recipes], out)
    return [
        _Entry(recipe, out / name, source_of(recipe, out, settings))
        for recipe, name in zip(recipes, names, strict=True)
    ]


def _analyse(entries: list[_Entry], settings: Settings, outputs: Outputs, options: Namespace) -> list[Outcome]:
    """Return each entry's outcome: an earlier run's, or else a new one, whose files are written as it arrives."""
    outcomes = {}
    for index, entry in enumerate(entries):
        if entry.source and (summary := earlier_summary(entry.folder, entry.source)):
            outcomes[index] = Outcome(**summary)
    if outcomes:
        print(f"Note: {len(outcomes)} of the {len(entries)} images were done before, and are not measured again.")
    left = [index for index in range(len(entries)) if index not in outcomes]
    recipes = [entries[index].recipe for index in left]
    if options.scheduler:  # its workers run in other folders
        recipes = [_with_absolute_paths(recipe) for recipe in recipes]
    tasks = [(recipe, settings, outputs) for recipe in recipes]
    results = run_tasks(analyse_in_batch, tasks, options.jobs, options.scheduler)
    with progress_bar() as show, contextlib.closing(results):
        for task_index, outcome in results:
            index = left[task_index]
            if entries[index].source:
                # From the first outcome on, an earlier run's overview is wrong, also if this run is interrupted.
                mark_outdated([options.out / INDEX, options.out / _SHEET])
            outcomes[index] = _store(outcome, entries[index], command_of(settings))
            show(len(outcomes) / len(entries), f"{len(outcomes)} of {len(entries)} images")
    return [outcomes[index] for index in range(len(entries))]


def _with_absolute_paths(recipe: Recipe) -> Recipe:
    def absolute(name: str) -> str:
        return str(Path(name).absolute())

    if recipe.second and recipe.second.signal is None:
        recipe = replace(recipe, with_file=absolute(recipe.second.file))
    return replace(
        recipe,
        file=absolute(recipe.file),
        more_files=tuple(map(absolute, recipe.more_files)),
        columns_file=recipe.columns_file and absolute(recipe.columns_file),
        cif=recipe.cif and absolute(recipe.cif),
        calibration=recipe.calibration and absolute(recipe.calibration),
    )


def _store(outcome: Outcome, entry: _Entry, command: str) -> Outcome:
    """Write one image's results and return its outcome without them; or, if it failed, mark an earlier run's."""
    error = outcome.error
    if not error:
        try:
            _write(outcome, entry, command)
            return replace(outcome, files={})
        except InputError as refusal:
            error = str(refusal)
    try:
        if entry.source and outdate_results(entry.folder):
            error += f" The names of its earlier results now end in {OUTDATED}."
    except InputError as refusal:
        if str(refusal) != error:  # a file that is open can be neither replaced nor renamed
            error += f" {refusal}"
    return Outcome(error)


def _write(outcome: Outcome, entry: _Entry, command: str) -> None:
    if entry.source is None:
        write_results(entry.folder, command, outcome.files)
        return
    summary = {"rows": outcome.rows, "finding": outcome.finding, "warnings": outcome.warnings}
    with sole_use(entry.folder):
        write_results(entry.folder, command, outcome.files, entry.source._asdict() | {"summary": summary})


def _print(image: str, outcome: Outcome) -> None:
    if outcome.error:
        print(f"stemcore: {image}: {outcome.error}", file=sys.stderr)
        return
    print(f"{image}: {outcome.finding}")
    for warning in outcome.warnings:
        print(f"Warning: {image}: {warning}", file=sys.stderr)


def _write_overview(out: Path, entries: list[_Entry], outcomes: list[Outcome], headings: tuple[str, ...]) -> None:
    rows = []
    pictures = []
    for entry, outcome in zip(entries, outcomes, strict=True):
        rows += _index_rows(entry, outcome)
        pictures.append((entry.folder.name, _thumbnail(entry, outcome)))
    contents = {out / INDEX: csv_bytes(pd.DataFrame(rows, columns=headings)), out / _SHEET: contact_sheet(pictures)}
    outdated = [outdated_name(out / _SHEET)]
    if not any(outcome.error for outcome in outcomes):  # otherwise it still says whose the failed images' folders are
        outdated.append(outdated_name(out / INDEX))
    write_files(contents, remove=outdated)


def _index_rows(entry: _Entry, outcome: Outcome) -> list[dict[str, Any]]:
    image = readable(entry.recipe.file)
    if outcome.error:
        return [{"image": image, "error": outcome.error}]
    labels = {"image": image, "folder": entry.folder.name, "warnings": " ".join(outcome.warnings)}
    return [labels | row for row in outcome.rows]


def _thumbnail(entry: _Entry, outcome: Outcome) -> bytes | str:
    """Return an image's leading map as PNG, or else the words to show in its place."""
    if outcome.error:
        return "failed"
    path = entry.folder / THUMBNAIL
    return path.read_bytes() if path.is_file() else "no maps"
