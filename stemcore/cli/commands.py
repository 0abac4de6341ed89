"""What each command does. Each imports only what it needs."""

import json
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable
from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stemcore.cli import BAD_INPUT
from stemcore.cli.printing import print_checks
from stemcore.data.recipe import Recipe
from stemcore.infer.question import COMMON_QUESTIONS, Question, Sampling
from stemcore.infer.settings import FitSettings, describe_preset, require_within
from stemcore.maps.settings import MapSettings
from stemcore.runtime.errors import InputError
from stemcore.runtime.files import csv_bytes, expand_patterns, in_natural_order, write_files
from stemcore.runtime.limits import current_limits
from stemcore.runtime.locks import sole_use
from stemcore.runtime.progress import progress_bar
from stemcore.simulate.scene import EXAMPLES, Scene
from stemcore.study.settings import STUDY_FIT, Setting, Study, named_settings

if TYPE_CHECKING:
    from stemcore.data.image import Image
    from stemcore.store.saved import Saved
    from stemcore.workflow.pipeline import Settings

_FIT_TABLES = ("columns.csv", "summary.csv", "maps.csv")


def _given(options: Namespace, record: Any) -> dict[str, Any]:
    """The flags that were given and that name one of this dataclass's fields."""
    values = {known.name: getattr(options, known.name, None) for known in fields(record)}
    return {
        name: tuple(value) if isinstance(value, list) else value for name, value in values.items() if value is not None
    }


def _print_all(label: str, lines: Iterable[str]) -> None:
    for line in lines:
        print(f"{label}: {line}")


def _refuse_to_overwrite(inputs: Iterable[str | None], outputs: Iterable[Path | None]) -> None:
    for output in outputs:
        if output and any(given and Path(given).resolve() == output.resolve() for given in inputs):
            raise InputError(f"{output} is an input and would be overwritten; choose another place for the output.")


def _each_recipe(options: Namespace) -> list[Recipe]:
    files, given = expand_patterns(options.images), _given(options, Recipe)
    if not options.stack:
        return [Recipe(file=file, **given) for file in files]
    # A shell lists frame 10 before frame 2; any other order is the user's own.
    first, *others = in_natural_order(files) if files == sorted(files) else files
    return [Recipe(file=first, more_files=tuple(others), **given)]


def _one_recipe(options: Namespace) -> Recipe:
    recipe, *others = _each_recipe(options)
    if others:
        raise InputError(f"{options.command} takes one image; add --stack if these files are the frames of one.")
    return recipe


def _print_stack_doubts(image: "Image") -> None:
    for warning in image.stack.doubts() if image.stack else ():
        print(f"Warning: {warning}", file=sys.stderr)


def info(options: Namespace) -> None:
    import numpy as np

    from stemcore.read.images import opened_from

    with progress_bar() as show:
        opened = opened_from(_one_recipe(options), current_limits(), show)
    image = opened.image
    _print_stack_doubts(image)
    total = float(np.sum(image.pixels, where=np.isfinite(image.pixels), dtype=float))
    if options.json:
        described = {
            "shape": image.shape,
            "pixel_size_nm": image.pixel_size_nm,
            "pixel_sum": total,
            "notes": image.notes,
        }
        print(json.dumps(described | {"signals": opened.signals, "frames": opened.frames}))
        return
    size = f"{image.pixel_size_nm:.5g} nm a pixel" if image.pixel_size_nm else "pixel size unknown"
    print(f"{image.name}: {image.shape[0]} rows by {image.shape[1]} columns, {size}, pixel sum {total:.10g}")
    _print_all("Note", image.notes)


def locate(options: Namespace) -> None:
    from stemcore.present.text import describe_lattice
    from stemcore.read.images import opened_from
    from stemcore.workflow.pipeline import columns_from

    recipe = _one_recipe(options)
    _refuse_to_overwrite(recipe.files, [options.out])
    with progress_bar() as show:
        image = opened_from(recipe, current_limits(), show).image
    _print_stack_doubts(image)
    columns = columns_from(recipe, image)
    if options.out:
        write_files({options.out: csv_bytes(columns.table(options.all))})
    vectors, notes = columns.lattice_vectors_px, (*image.notes, *columns.notes)
    if options.json:
        found = {"lattice_vectors_px": vectors.tolist(), "n_a": columns.n_a, "n_b": columns.n_b}
        found |= {"sites": columns.site_count, "grains": columns.grain_count}
        print(
            json.dumps(
                found | {"neighbours": len(columns.neighbour_steps), "left_out": columns.left_out, "notes": notes}
            )
        )
        return
    print(f"{columns.describe()}.\n{describe_lattice(columns, image.pixel_size_nm)}")
    _print_all("Note", notes)


def _recipes(options: Namespace, *tables: str) -> list[Recipe]:
    if options.columns_file and options.spacing:
        raise InputError("--spacing has no effect on given columns; leave out one of --spacing and --columns.")
    recipes = _each_recipe(options)
    if len(recipes) > 1 and recipes[0].second and recipes[0].second.signal is None:
        raise InputError("The file after --with belongs to one image; run each pair alone, or name a signal.")
    _refuse_to_overwrite(
        [*recipes[0].files, options.columns_file, options.calibration],
        [options.out / name for name in tables] * (len(recipes) == 1),
    )
    return recipes


def _sure_to_be_written(settings: "Settings", report: bool) -> list[str]:
    names = ["result.json", "analysis.stemcore", *["report.html"] * report]
    if not isinstance(settings, MapSettings):
        names += ["summary.csv", "columns.csv"]
    return names + ["maps.csv"] * (not isinstance(settings, FitSettings) or not settings.is_published)


def _run(recipes: list[Recipe], settings: "Settings", options: Namespace) -> int:
    from stemcore.workflow.compilation import start_on_measuring

    with sole_use(options.out):
        if not options.scheduler:
            start_on_measuring()
        from stemcore.cli.batch import run_batch
        from stemcore.store.folder import require_replaceable
        from stemcore.store.resuming import folder_names
        from stemcore.workflow.pipeline import worked

        names = _sure_to_be_written(settings, not options.no_report)
        for folder in folder_names([recipe.file for recipe in recipes], options.out) if len(recipes) > 1 else [""]:
            require_replaceable(options.out / folder, options.command, names)
        if len(recipes) > 1 or options.scheduler:
            return BAD_INPUT if any(error for _, error in run_batch(recipes, settings, options)) else 0
        with progress_bar() as show:
            done = worked(recipes[0], settings, options.jobs, show)
        _write(done, options.command, options)
    _print(done, options)
    return 0


def map_images(options: Namespace) -> int:
    settings = MapSettings(**_given(options, MapSettings))
    return _run(_recipes(options, "maps.csv"), settings, options)


def fit(options: Namespace) -> int:
    settings = FitSettings(**_given(options, FitSettings))
    return _run(_recipes(options, *_FIT_TABLES), settings, options)


def _question(options: Namespace, own: dict[str, str] | None = None) -> Question | None:
    """`own` are the names of the headings in the user's table."""
    given = _given(options, Question)
    given |= {role: own[given[role]] for role in ("covariate", "hold") if own and given.get(role) in own}
    if options.question:
        return replace(COMMON_QUESTIONS[options.question].question, **given)
    if given and not {"response", "covariate"} <= given.keys():
        raise InputError("A question needs both --response and --covariate; give both, or --question.")
    return Question(**given) if given else None


def relate(options: Namespace) -> int:
    from stemcore.workflow.pipeline import Relating
    from stemcore.workflow.relation import Asking, own_headings, read_values

    if (question := _question(options, own_headings(options.values, current_limits()))) is None:
        raise InputError("There is no question; give --response and --covariate, or --question.")
    sampling, recipes, limits = Sampling(**_given(options, Sampling)), _recipes(options, *_FIT_TABLES), current_limits()
    require_within(limits, 0, sampling.as_fit())
    if options.values and len(recipes) > 1:
        raise InputError("--values belongs to one image's columns; run each image alone.")
    _refuse_to_overwrite([options.values], [options.out / name for name in _FIT_TABLES])
    asking = Asking(question, sampling, read_values(options.values, question, limits))
    return _run(recipes, Relating(MapSettings(**_given(options, MapSettings)), asking), options)


def compare(options: Namespace) -> None:
    from stemcore.cli.comparing import compare_groups
    from stemcore.workflow.comparison import SLOPES, require_comparable
    from stemcore.workflow.compilation import start_on_measuring
    from stemcore.workflow.pipeline import Relating
    from stemcore.workflow.relation import Asking

    if (
        question := _question(Namespace(**vars(options) | {"site": options.question and options.site}))
    ) and options.quantity:
        raise InputError("There are both a quantity and a question; give one of them.")
    if not (question or options.quantity) or len(options.regions or ()) > 1 or min(map(len, options.groups)) < 2:
        raise InputError(
            "Give each --group a name and its images, then --quantity or --question, and at most one --region."
        )
    require_comparable([name for name, *_ in options.groups], quantity := options.quantity or SLOPES[1])
    given = _given(options, Recipe)
    groups = {name: [Recipe(file=file, **given) for file in expand_patterns(files)] for name, *files in options.groups}
    paths = [Path(recipe.file).resolve() for recipes in groups.values() for recipe in recipes]
    for path in {path for path in paths if paths.count(path) > 1}:
        raise InputError(f"{path.name} is given twice, and a frame may count only once; leave one out.")
    maps = MapSettings(**_given(options, MapSettings))
    settings = Relating(maps, Asking(question)) if question else FitSettings() if quantity in SLOPES else maps
    with sole_use(options.out):
        if not options.scheduler:
            start_on_measuring()
        compare_groups(groups, settings, quantity, options)


def reopen(options: Namespace) -> None:
    from stemcore.infer.result import Result
    from stemcore.workflow.analysis import reopened

    saved = reopened(Path(options.saved))
    command = "map"
    if isinstance(saved, Result):
        command = "fit" if saved.given else "relate"
    if options.out:
        with sole_use(options.out):
            _write(saved, command, options)
    _print(saved, options)


def _write(done: "Saved", command: str, options: Namespace) -> None:
    from stemcore.store.folder import write_results
    from stemcore.workflow.pipeline import Outputs, result_files

    outputs = Outputs(not options.no_report, getattr(options, "export", None) or ())
    write_results(options.out, command, result_files(done, outputs, getattr(options, "jobs", None)))


def _print(done: "Saved", options: Namespace) -> None:
    from stemcore.infer.result import Result
    from stemcore.present.checklist import checklist
    from stemcore.present.maps.lines import map_lines
    from stemcore.present.text import result_lines

    finding, *rest = result_lines(done) if isinstance(done, Result) else map_lines(done)
    print(finding, flush=True)
    print_checks(checklist(done))
    print("\n".join([*rest, *([f"Results are in {options.out}"] if options.out else [])]))


def simulate(options: Namespace) -> None:
    from stemcore.simulate.generator import simulate_image
    from stemcore.simulate.stacks import simulate_stack
    from stemcore.store.images import npy_bytes, tiff_bytes

    suffix = options.out.suffix.lower()
    if suffix not in (".tif", ".tiff", ".npy"):
        raise InputError(f"{options.out.name} could not hold the image exactly; end its name with .tif or .npy.")
    if options.truth and options.truth.resolve() == options.out.resolve():
        raise InputError("--out and --truth name the same file; give two names.")
    scene = replace(EXAMPLES[options.example], **_given(options, Scene))
    if options.frames != 1:
        pixels, truth = simulate_stack(scene, options.frames, options.drift, options.seed)
    elif options.drift:
        raise InputError("--drift is that of a stack; give --frames too.")
    else:
        image, truth = simulate_image(scene, seed=options.seed)
        pixels = image.pixels
    files = {options.out: (npy_bytes if suffix == ".npy" else tiff_bytes)(pixels)}
    write_files(files | ({options.truth: csv_bytes(truth.table())} if options.truth else {}))
    print(
        f"{options.out}: {pixels.shape[-1]} pixels square, {len(truth.site):,} columns, "
        f"true alpha1 {truth.parameters['alpha1']:g}"
    )


def _study_settings(options: Namespace) -> tuple[Setting, ...]:
    changes = _given(options, Scene)
    named = changes | ({"half_widths": "-".join(map(str, options.half_widths))} if options.half_widths else {})
    label = " ".join(
        f"{name}={value:g}" if isinstance(value, float) else f"{name}={value}" for name, value in named.items()
    )
    settings = []
    for setting in named_settings(*(options.settings or ["related" if _question(options) else "sigma140"])):
        changed = setting.changed(
            label if label and not options.settings else f"{setting.name} {label}".strip(), changes
        )
        settings.append(replace(changed, half_widths=options.half_widths or changed.half_widths))
    return tuple(settings)


def study(options: Namespace) -> None:
    from stemcore.study.runner import run_study

    plan = Study(
        settings=_study_settings(options),
        datasets=options.datasets,
        fit=replace(STUDY_FIT, **_given(options, FitSettings)),
        automatic=options.automatic,
        question=_question(options),
    )
    result = run_study(plan, options.out, jobs=options.jobs, scheduler=options.scheduler)
    if result.fit != plan.fit:
        print(f"Note: this study was run under the {describe_preset(result.fit)}, which is no longer offered.")
    shown = ["setting", "model", "truth", "bias", "bias_se", "mean_sd", "coverage", "datasets", "failed", "unconverged"]
    table = result.slopes[shown].to_string(index=False, float_format="{:.4g}".format)
    print(f"{result.slope_label}:\n{table}\nResults are in {options.out}")
    for setting, dataset, error in result.failures.itertuples(index=False):
        print(f"Data set {dataset} of {setting} failed: {error}", file=sys.stderr)


COMMANDS: dict[str, Callable[[Namespace], int | None]] = {
    "info": info,
    "locate": locate,
    "map": map_images,
    "fit": fit,
    "relate": relate,
    "compare": compare,
    "open": reopen,
    "simulate": simulate,
    "study": study,
}
