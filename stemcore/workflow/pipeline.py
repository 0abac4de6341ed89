"""From a recipe to the files of a finished analysis, for one image or for many."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

from stemcore.checks.records import warning_texts
from stemcore.checks.verdict import verdict_of
from stemcore.data.columns import A, Columns
from stemcore.data.image import Image
from stemcore.data.recipe import Recipe
from stemcore.infer.result import Result
from stemcore.infer.selection import samples_windows
from stemcore.infer.settings import FitSettings, require_within
from stemcore.locate.actions import edit_columns
from stemcore.locate.automatic import locate_columns
from stemcore.locate.edits import choose_sites
from stemcore.locate.given import read_columns
from stemcore.locate.windows import place_windows
from stemcore.maps.averages import mean_of
from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.settings import MapSettings
from stemcore.present.checklist import checklist
from stemcore.present.contact_sheet import thumbnail
from stemcore.present.finding import finding
from stemcore.present.maps.finding import map_finding
from stemcore.read.images import opened_from
from stemcore.read.stack.frames import Watch, unwatched
from stemcore.runtime.errors import InputError
from stemcore.runtime.limits import current_limits
from stemcore.runtime.memory import give_back
from stemcore.runtime.parallel import run_all
from stemcore.runtime.threads import single_threaded_blas, thread_count
from stemcore.store.exports import REPORT, SAVED, THUMBNAIL, exports
from stemcore.store.interchange import FORMATS
from stemcore.store.saved import Saved
from stemcore.workflow.calibration import calibrated, require_same_scan
from stemcore.workflow.maps import map_crystal
from stemcore.workflow.measuring import require_few_enough
from stemcore.workflow.relation import Asking, answer
from stemcore.workflow.sampler import Sampler


class Relating(NamedTuple):
    maps: MapSettings
    asking: Asking


Settings = FitSettings | MapSettings | Relating
MEANS = ("displacement_x", "displacement_y", "spacing_1", "spacing_2", "ratio", "height")  # of A, in batch.csv


def columns_from(recipe: Recipe, image: Image, jobs: int | None = None) -> Columns:
    if recipe.columns_file:
        columns = read_columns(recipe.columns_file, image, roi=recipe.roi)
    else:
        columns = locate_columns(image, roi=recipe.roi, spacing=recipe.spacing, jobs=jobs)
    return edit_columns(image, choose_sites(columns, *recipe.sites or ()), recipe.edits, roi=recipe.roi)


def calibration_frame(recipe: Recipe, image: Image) -> Image | None:
    if recipe.calibration is None:
        return None
    frame = opened_from(Recipe(file=recipe.calibration, invert=recipe.invert), current_limits(), unwatched).image
    if recipe.pixel_size_nm:
        frame = replace(frame, pixel_size_nm=image.pixel_size_nm)  # the file's own is known to be wrong
    require_same_scan(image, frame)
    return frame


def analyse(
    recipe: Recipe, settings: FitSettings, jobs: int | None, show: Callable[..., None] = lambda *_: None
) -> Result:
    """Fit one image. `show` is told the share that is done, what is being done, and perhaps the seconds left."""
    image = opened_from(recipe, current_limits(), show).image
    calibration = calibration_frame(recipe, image)
    columns = columns_from(recipe, image, jobs)
    windows = place_windows(image, columns, recipe.half_widths, drop_clashing=recipe.drop_clashing)
    require_within(current_limits(), windows.columns.n_a + windows.columns.n_b, settings)
    if calibration and samples_windows(windows, settings):
        raise InputError(
            "--calibration corrects maps, which this fit does not make; leave it out, or use stemcore map."
        )
    sampler = Sampler(windows, settings, jobs=jobs)
    for now in sampler.run():
        show(now.fraction, now.text, now.seconds_left)
    result = sampler.analysis().result.labelled(recipe=recipe)
    if calibration and result.maps:
        survey = calibrated(result.maps.survey, calibration, thread_count(jobs))
        return replace(result, maps=replace(result.maps, survey=survey))
    return result


def mapped(recipe: Recipe, settings: MapSettings, jobs: int | None, show: Watch = unwatched) -> CrystalMaps:
    image = opened_from(recipe, current_limits(), show).image
    show(0, "Measuring the whole frame")
    calibration = calibration_frame(recipe, image)
    columns = columns_from(recipe, image, jobs)
    require_few_enough(current_limits(), columns)
    maps = map_crystal(image, columns, settings, jobs=jobs, calibration=calibration)
    if recipe.cif:
        maps = maps.calibrated_on(recipe.cif, recipe.zone)
        recipe = replace(recipe, cif=None, zone=None)  # the settings now hold the cell, and need no file
    return replace(maps.crystal, recipe=recipe)


def related(recipe: Recipe, settings: Relating, jobs: int | None, show: Watch = unwatched) -> Result:
    return answer(mapped(recipe, settings.maps, jobs, show), settings.asking, show)


def worked(recipe: Recipe, settings: Settings, jobs: int | None, show: Callable[..., None] = lambda *_: None) -> Saved:
    if isinstance(settings, Relating):
        return related(recipe, settings, jobs, show)
    if isinstance(settings, MapSettings):
        return mapped(recipe, settings, jobs, show)
    return analyse(recipe, settings, jobs, show)


def command_of(settings: Settings) -> str:
    return {Relating: "relate", MapSettings: "map", FitSettings: "fit"}[type(settings)]


class Outputs(NamedTuple):
    report: bool = True
    formats: tuple[str, ...] = ()  # of other programs
    thumbnail: bool = False


def result_files(analysis: Saved, outputs: Outputs, jobs: int | None = 1) -> dict[str, bytes]:
    builders = {name: build for name, build in exports(analysis).items() if outputs.report or name != REPORT}
    maps = analysis if isinstance(analysis, CrystalMaps) else analysis.maps
    if maps:
        for kind in outputs.formats:
            name, write = FORMATS[kind]
            builders[name] = partial(write, maps)
        if outputs.thumbnail:
            builders[THUMBNAIL] = partial(thumbnail, maps)
    # The report takes longest, so it comes first. The saved analysis is large, and waits until memory is free.
    saved = builders.pop(SAVED)
    names = sorted(builders, key=lambda name: name != REPORT)
    tasks = [(builders[name],) for name in names]
    give_back()
    with single_threaded_blas():
        contents = dict(zip(names, run_all(operator.call, tasks, thread_count(jobs)), strict=True))
    give_back()
    return contents | {SAVED: saved()}


@dataclass(frozen=True)
class Outcome:
    """What came of one image in a batch. It is plain data, so that it can come back from another machine."""

    error: str = ""
    files: dict[str, bytes] = field(default_factory=dict)
    rows: tuple[dict[str, Any], ...] = ()  # of batch.csv
    finding: str = ""
    warnings: tuple[str, ...] = ()


def analyse_in_batch(recipe: Recipe, settings: Settings, outputs: Outputs) -> Outcome:
    try:
        done = worked(recipe, settings, jobs=1)
        stated = finding(done) if isinstance(done, Result) else map_finding(done)
        warnings = tuple(warning_texts(checklist(done)))
        return Outcome("", result_files(done, outputs), _batch_rows(done), stated, warnings)
    except InputError as error:
        return Outcome(str(error))
    except Exception as error:  # whatever one image does, the others must finish
        return Outcome(f"It failed unexpectedly ({type(error).__name__}: {error}); run this image alone to see where.")


def _batch_rows(done: Saved) -> tuple[dict[str, Any], ...]:
    if isinstance(done, CrystalMaps):
        row = {"domains": done.domain_count, "finding": map_finding(done), "pixel_size_nm": done.pixel_size_nm}
        for name in filter(lambda name: done.has(name, A), MEANS):
            field = done.averaged(name, A)
            mean = mean_of(field, field.defined)
            row |= {name: mean.value, f"{name}_sd": mean.sd}
        return (row | {"columns": len(done.survey.measurement.site)},)
    return tuple(
        {"model": model, "verdict": verdict_of(done).outcome} | posterior.slope._asdict()
        for model, posterior in done.posteriors.items()
    )
