"""`stemcore compare`: a batch of every frame, which resumes, and then the groups' means."""

from argparse import Namespace
from collections import Counter
from pathlib import Path

from stemcore.cli.batch import run_batch
from stemcore.cli.options import given_fields, question_from
from stemcore.cli.printing import print_checks, print_warnings
from stemcore.data.frames import SLOPE, FrameValue
from stemcore.data.recipe import Recipe
from stemcore.infer.settings import FitSettings
from stemcore.maps.settings import MapSettings
from stemcore.present.groups import Compared
from stemcore.runtime.errors import InputError
from stemcore.runtime.files import expand_patterns
from stemcore.runtime.locks import sole_use
from stemcore.store.exports import REPORT, SAVED
from stemcore.store.folder import require_replaceable, write_results
from stemcore.workflow.analysis import reopened
from stemcore.workflow.comparison import SLOPES, comparison_files, comparison_of, frame_value, require_comparable
from stemcore.workflow.pipeline import Relating, Settings
from stemcore.workflow.relation import Asking


def compare(options: Namespace) -> None:
    _require_one_comparison(options)
    quantity = options.quantity or SLOPE
    site = options.site or "A"
    require_comparable([name for name, *_ in options.groups], quantity)
    groups = _recipes_by_group(options)
    settings = _frame_settings(options)
    with sole_use(options.out):
        without_frames = comparison_of(dict.fromkeys(groups, ()), quantity, site)
        require_replaceable(options.out, "compare", comparison_files(without_frames))
        compared = comparison_of(_frame_values(groups, settings, quantity, site, options), quantity, site)
        builders = comparison_files(compared)
        if options.no_report:
            del builders[REPORT]
        write_results(options.out, "compare", {name: build() for name, build in builders.items()})
    _print(compared, options.out)


def _require_one_comparison(options: Namespace) -> None:
    if options.question and options.quantity:
        raise InputError("There are both a quantity and a question; give one of them.")
    has_subject = options.question or options.quantity
    all_have_images = all(files for _, *files in options.groups)
    if not has_subject or not all_have_images or len(options.regions or ()) > 1:
        raise InputError(
            "Give each --group a name and its images, then --quantity or --question, and at most one --region."
        )


def _recipes_by_group(options: Namespace) -> dict[str, list[Recipe]]:
    given = given_fields(options, Recipe)
    groups = {}
    for name, *patterns in options.groups:
        groups[name] = [Recipe(file=file, **given) for file in expand_patterns(patterns)]
    uses = Counter(Path(recipe.file).resolve() for recipes in groups.values() for recipe in recipes)
    for path, count in uses.items():
        if count > 1:
            raise InputError(f"{path.name} is given twice, and a frame may count only once; leave one out.")
    return groups


def _frame_settings(options: Namespace) -> Settings:
    """Choose whether each frame is asked a question, fitted or only mapped."""
    map_settings = MapSettings(**given_fields(options, MapSettings))
    # Beside a quantity, --site says whose columns are averaged, and is no part of a question.
    question = question_from(options) if options.question else None
    if question:
        return Relating(map_settings, Asking(question))
    if options.quantity in SLOPES:
        return FitSettings()
    return map_settings


def _frame_values(
    groups: dict[str, list[Recipe]], settings: Settings, quantity: str, site: str, options: Namespace
) -> dict[str, list[FrameValue]]:
    """Run every frame as one batch, and take each one's value from its saved analysis."""
    labelled = [(group, recipe) for group, recipes in groups.items() for recipe in recipes]
    batch = Namespace(out=options.out / "frames", no_report=True, jobs=options.jobs, scheduler=options.scheduler)
    with sole_use(batch.out):
        outcomes = run_batch([recipe for _, recipe in labelled], settings, batch, is_quiet=True)
    region = options.regions[0] if options.regions else None
    values: dict[str, list[FrameValue]] = {group: [] for group in groups}
    for (group, recipe), (folder, error) in zip(labelled, outcomes, strict=True):
        name = Path(recipe.file).name
        if error:
            value = FrameValue(name, left_out=error)
        else:
            value = frame_value(reopened(folder / SAVED), quantity, site, region)._replace(name=name)
        values[group].append(value)
    return values


def _print(compared: Compared, folder: Path) -> None:
    print(compared.finding(), flush=True)
    frames = compared.frames().itertuples()
    print_warnings(f"{frame.image} is left out. {frame.left_out}" for frame in frames if frame.left_out)
    print_checks(compared.checklist())
    print(compared.table().to_string(index=False, float_format="{:.4g}".format))
    print(f"Results are in {folder}")
