"""`stemcore map`, `fit` and `relate`."""

from argparse import Namespace

from stemcore.cli import BAD_INPUT
from stemcore.cli.batch import run_batch
from stemcore.cli.options import given_fields, question_from, recipes_from, refuse_to_overwrite
from stemcore.cli.results import print_result, write_result
from stemcore.data.recipe import Recipe
from stemcore.infer.question import Sampling
from stemcore.infer.settings import FitSettings, require_within
from stemcore.maps.settings import MapSettings
from stemcore.runtime.errors import InputError
from stemcore.runtime.limits import current_limits
from stemcore.runtime.locks import sole_use
from stemcore.runtime.progress import progress_bar
from stemcore.store.folder import require_replaceable
from stemcore.store.resuming import folder_names
from stemcore.workflow.pipeline import Relating, Settings, worked
from stemcore.workflow.relation import Asking, own_headings, read_values

_FIT_TABLES = ("columns.csv", "summary.csv", "maps.csv")


def map_images(options: Namespace) -> int:
    settings = MapSettings(**given_fields(options, MapSettings))
    return _run(_checked_recipes(options, ("maps.csv",)), settings, options)


def fit(options: Namespace) -> int:
    settings = FitSettings(**given_fields(options, FitSettings))
    return _run(_checked_recipes(options, _FIT_TABLES), settings, options)


def relate(options: Namespace) -> int:
    limits = current_limits()
    question = question_from(options, own_headings(options.values, limits))
    if question is None:
        raise InputError("There is no question; give --response and --covariate, or --question.")
    sampling = Sampling(**given_fields(options, Sampling))
    recipes = _checked_recipes(options, _FIT_TABLES)
    require_within(limits, 0, sampling.as_fit())
    if options.values and len(recipes) > 1:
        raise InputError("--values belongs to one image's columns; run each image alone.")
    refuse_to_overwrite([options.values], [options.out / name for name in _FIT_TABLES])
    asking = Asking(question, sampling, read_values(options.values, question, limits))
    map_settings = MapSettings(**given_fields(options, MapSettings))
    return _run(recipes, Relating(map_settings, asking), options)


def _checked_recipes(options: Namespace, tables: tuple[str, ...]) -> list[Recipe]:
    """Make the recipes, unless their flags conflict or one of the tables to be written is an input."""
    if options.columns_file and options.spacing:
        raise InputError("--spacing has no effect on given columns; leave out one of --spacing and --columns.")
    recipes = recipes_from(options)
    first = recipes[0]
    if len(recipes) == 1:
        inputs = [*first.files, options.columns_file, options.calibration]
        refuse_to_overwrite(inputs, [options.out / name for name in tables])
    elif first.second and first.second.signal is None:
        raise InputError("The file after --with belongs to one image; run each pair alone, or name a signal.")
    return recipes


def _run(recipes: list[Recipe], settings: Settings, options: Namespace) -> int:
    """Analyse the images, write and print their results, and return the exit status."""
    with sole_use(options.out):
        _require_room_for_results(recipes, settings, options)
        if len(recipes) > 1 or options.scheduler:
            errors = [error for _, error in run_batch(recipes, settings, options)]
            return BAD_INPUT if any(errors) else 0
        with progress_bar() as show:
            done = worked(recipes[0], settings, options.jobs, show)
        write_result(done, options.command, options)
    print_result(done, options.out)
    return 0


def _require_room_for_results(recipes: list[Recipe], settings: Settings, options: Namespace) -> None:
    """Refuse before the work, and not after it, if a file that is sure to be written may not be replaced."""
    names = ["result.json", "analysis.stemcore"]
    if not options.no_report:
        names.append("report.html")
    if not isinstance(settings, MapSettings):
        names += ["summary.csv", "columns.csv"]
    if not (isinstance(settings, FitSettings) and settings.is_published):
        names.append("maps.csv")
    folders = [options.out]
    if len(recipes) > 1:
        folders = [options.out / name for name in folder_names([recipe.file for recipe in recipes], options.out)]
    for folder in folders:
        require_replaceable(folder, options.command, names)
