"""`stemcore fit`, `map` or `relate` over several images. What is done is skipped, and a bad image stops no other."""

import contextlib
import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from stemcore.data.recipe import Recipe
from stemcore.infer.posterior import Summary
from stemcore.maps.settings import MapSettings
from stemcore.present.contact_sheet import MARK, contact_sheet
from stemcore.runtime.errors import InputError
from stemcore.runtime.files import OUTDATED, csv_bytes, mark_outdated, readable, write_files
from stemcore.runtime.locks import sole_use
from stemcore.runtime.parallel import run_tasks
from stemcore.runtime.progress import progress_bar
from stemcore.store.exports import THUMBNAIL
from stemcore.store.folder import outdate_results, write_results
from stemcore.store.resuming import INDEX, Source, earlier_summary, folder_names, source_of
from stemcore.workflow.pipeline import MEANS, Outcome, Outputs, Settings, analyse_in_batch, command_of

_SHEET = "contact_sheet.png"
_FIT_COLUMNS = ("image", "folder", "model", *Summary._fields, "warnings", "error", "verdict")
_MAP_COLUMNS = ("image", "folder", "domains", "finding", "warnings", "error", "columns", "pixel_size_nm")
_MAP_COLUMNS_ALL = (*_MAP_COLUMNS, *(name + end for name in MEANS for end in ("", "_sd")))


def _with_absolute_paths(recipe: Recipe) -> Recipe:
    columns_file = recipe.columns_file and str(Path(recipe.columns_file).absolute())
    file, *others = (str(Path(name).absolute()) for name in recipe.files)
    if recipe.second and recipe.second.signal is None:
        recipe = replace(recipe, with_file=str(Path(recipe.second.file).absolute()))
    cif, calibration = (name and str(Path(name).absolute()) for name in (recipe.cif, recipe.calibration))
    return replace(
        recipe, file=file, more_files=tuple(others), columns_file=columns_file, cif=cif, calibration=calibration
    )


def _stored(outcome: Outcome, folder: Path, command: str, source: Source | None) -> Outcome:
    """Write one image's results; or, if it failed, mark what an earlier run left. Only a batch gives a `source`."""
    try:
        if not outcome.error:
            summary = {"rows": outcome.rows, "finding": outcome.finding, "warnings": outcome.warnings}
            with sole_use(folder) if source else contextlib.nullcontext():
                write_results(folder, command, outcome.files, source._asdict() | {"summary": summary} if source else {})
            return outcome
    except InputError as error:
        outcome = Outcome(str(error))
    try:
        if source and outdate_results(folder):
            return Outcome(f"{outcome.error} The names of its earlier results now end in {OUTDATED}.")
    except InputError as error:
        return Outcome(f"{outcome.error} {error}")
    return outcome


def _require_ours(out: Path, headings: tuple[str, ...]) -> None:
    """Later versions have added headings at the end."""
    start = ",".join(headings[:4]).encode()
    for path, mark in ((out / INDEX, start), (out / (INDEX + OUTDATED), start), (out / _SHEET, MARK)):
        if path.is_file():
            with path.open("rb") as file:
                if mark not in file.read(200):
                    raise InputError(
                        f"{path} would be replaced, and is not this command's; move it, or choose another folder."
                    )


def run_batch(
    recipes: list[Recipe], settings: Settings, options: Namespace, is_quiet: bool = False
) -> list[tuple[Path, str]]:
    """Each image's folder, and its error if it failed."""
    is_batch, is_rerun, out = len(recipes) > 1 or is_quiet, False, options.out
    outputs = Outputs(not options.no_report, getattr(options, "export", None) or (), is_batch)
    names = folder_names([recipe.file for recipe in recipes], out) if is_batch else [""]
    headings = _MAP_COLUMNS_ALL if isinstance(settings, MapSettings) else _FIT_COLUMNS
    if is_batch:
        _require_ours(out, headings)
    sources = [source_of(recipe, out, (settings, outputs)) if is_batch else None for recipe in recipes]
    outcomes = {
        place: Outcome(**summary)
        for place, source in enumerate(sources)
        if source and (summary := earlier_summary(out / names[place], source))
    }
    if outcomes:
        print(f"Note: {len(outcomes)} of the {len(recipes)} images were done before, and are not measured again.")
    left = [place for place in range(len(recipes)) if place not in outcomes]
    # A cluster's workers run in other folders.
    tasks = [(_with_absolute_paths(recipes[k]) if options.scheduler else recipes[k], settings, outputs) for k in left]
    with (
        progress_bar() as show,
        contextlib.closing(run_tasks(analyse_in_batch, tasks, options.jobs, options.scheduler)) as results,
    ):
        for number, outcome in results:
            # From the first outcome on, an earlier run's index is wrong, also if this run is interrupted.
            is_rerun |= is_batch and mark_outdated([out / INDEX])
            place = left[number]
            outcomes[place] = replace(
                _stored(outcome, out / names[place], command_of(settings), sources[place]), files={}
            )
            show(len(outcomes) / len(recipes), f"{len(outcomes)} of {len(recipes)} images")
    done = [(readable(recipe.file), names[place], outcomes[place]) for place, recipe in enumerate(recipes)]
    for image, _, outcome in () if is_quiet else done:
        _print(image, outcome)
    if is_batch and (is_rerun or not all(outcome.error for outcome in outcomes.values())):
        _write_overview(out, done, headings)
    return [(out / name, outcome.error) for _, name, outcome in done]


def _print(image: str, outcome: Outcome) -> None:
    if outcome.error:
        print(f"stemcore: {image}: {outcome.error}", file=sys.stderr)
        return
    print(f"{image}: {outcome.finding}")
    for warning in outcome.warnings:
        print(f"Warning: {image}: {warning}", file=sys.stderr)


def _write_overview(out: Path, done: list[tuple[str, str, Outcome]], headings: tuple[str, ...]) -> None:
    rows, pictures = list[dict[str, Any]](), list[tuple[str, bytes | str]]()
    for image, name, outcome in done:
        labels = {"image": image, "folder": name, "warnings": " ".join(outcome.warnings)}
        rows += [{"image": image, "error": outcome.error}] if outcome.error else [labels | row for row in outcome.rows]
        has_map = not outcome.error and (out / name / THUMBNAIL).is_file()
        pictures.append(
            (name, (out / name / THUMBNAIL).read_bytes() if has_map else "failed" if outcome.error else "no maps")
        )
    write_files({out / INDEX: csv_bytes(pd.DataFrame(rows, columns=headings)), out / _SHEET: contact_sheet(pictures)})
    if not any(outcome.error for *_, outcome in done):
        (out / (INDEX + OUTDATED)).unlink(missing_ok=True)
