"""What each command does. Each imports only what it needs."""

import json
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable
from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stemcore.cli import BAD_INPUT
from stemcore.data.recipe import Recipe
from stemcore.maps.settings import MapSettings
from stemcore.models.settings import MODEL_TITLES, FitSettings
from stemcore.runtime.errors import InputError
from stemcore.runtime.files import csv_bytes, require_writable, write_files
from stemcore.runtime.progress import progress_bar
from stemcore.simulate.scene import EXAMPLES, Scene
from stemcore.study.settings import STUDY_FIT, Setting, Study, named_settings

if TYPE_CHECKING:
    from stemcore.workflow.analysis import Analysis
    from stemcore.workflow.maps import Maps


def _given(options: Namespace, record: Any) -> dict[str, Any]:
    """The flags that were given and that name one of this dataclass's fields."""
    values = {known.name: getattr(options, known.name, None) for known in fields(record)}
    return {name: value for name, value in values.items() if value is not None}


def _print_all(label: str, lines: Iterable[str]) -> None:
    for line in lines:
        print(f"{label}: {line}")


def _refuse_to_overwrite(inputs: Iterable[str | None], outputs: Iterable[Path | None]) -> None:
    for output in outputs:
        if output and any(given and Path(given).resolve() == output.resolve() for given in inputs):
            raise InputError(f"{output} is an input and would be overwritten; choose another place for the output.")


def info(options: Namespace) -> None:
    import numpy as np

    from stemcore.read.images import adjusted, open_file
    from stemcore.runtime.limits import current_limits

    opened = open_file(Path(options.image), options.signal, options.frame, current_limits())
    image = adjusted(opened.image, False, options.pixel_size_nm)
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
    from stemcore.workflow.pipeline import columns_from, image_from

    _refuse_to_overwrite([options.image], [options.out])
    recipe = Recipe(file=options.image, **_given(options, Recipe))
    image = image_from(recipe)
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
    require_writable(options.out)
    _refuse_to_overwrite(
        [*options.images, options.columns_file],
        [options.out / name for name in tables] * (len(options.images) == 1),
    )
    return [Recipe(file=image, **_given(options, Recipe)) for image in options.images]


def _refuse_to_replace_a_fit(folders: Iterable[Path]) -> None:
    for folder in folders:
        if (folder / "summary.csv").is_file():
            raise InputError(f"{folder} holds a fit, which maps alone would replace; choose another folder.")


def map_images(options: Namespace) -> int:
    from stemcore.cli.batch import folder_names, run_batch
    from stemcore.workflow.pipeline import mapped

    settings, recipes = MapSettings(**_given(options, MapSettings)), _recipes(options, "maps.csv")
    names = folder_names(options.images) if len(recipes) > 1 else [""]
    _refuse_to_replace_a_fit(options.out / name for name in names)
    if len(recipes) > 1 or options.scheduler:
        return BAD_INPUT if run_batch(recipes, settings, options) else 0
    with progress_bar() as show:
        show(0, "Measuring the whole frame")
        maps = mapped(recipes[0], settings, options.jobs)
    _deliver(maps, options)
    return 0


def fit(options: Namespace) -> int:
    settings, recipes = (
        FitSettings(**_given(options, FitSettings)),
        _recipes(options, "columns.csv", "summary.csv", "maps.csv"),
    )
    if len(recipes) > 1 or options.scheduler:
        from stemcore.cli.batch import run_batch

        return BAD_INPUT if run_batch(recipes, settings, options) else 0
    with progress_bar() as show:
        from stemcore.workflow.pipeline import analyse

        def watch(now: Any) -> None:
            phase = "warming up" if now.warming_up else f"{now.draws:,} draws"
            show(now.fraction, f"{MODEL_TITLES[now.model]}: {phase}", now.seconds_left)

        analysis = analyse(recipes[0], settings, options.jobs, watch)
    _deliver(analysis, options)
    return 0


def reopen(options: Namespace) -> None:
    from stemcore.workflow.analysis import Analysis, load_analysis

    saved = load_analysis(options.saved)
    if options.out and not isinstance(saved, Analysis):
        _refuse_to_replace_a_fit([options.out])
    _deliver(saved, options)


def _deliver(analysis: "Analysis | Maps", options: Namespace) -> None:
    from stemcore.present.maps.words import map_lines
    from stemcore.present.text import result_lines
    from stemcore.workflow.maps import Maps
    from stemcore.workflow.pipeline import result_files, write_results

    if options.out:
        write_results(options.out, result_files(analysis, not options.no_report))
    print("\n".join(map_lines(analysis) if isinstance(analysis, Maps) else result_lines(analysis)))
    if options.out:
        print(f"Results are in {options.out}")
    for warning in analysis.warnings():
        print(f"Warning: {warning}", file=sys.stderr)


def simulate(options: Namespace) -> None:
    from stemcore.simulate.generator import simulate_image
    from stemcore.store.images import npy_bytes, tiff_bytes

    suffix = options.out.suffix.lower()
    if suffix not in (".tif", ".tiff", ".npy"):
        raise InputError(f"{options.out.name} could not hold the image exactly; end its name with .tif or .npy.")
    if options.truth and options.truth.resolve() == options.out.resolve():
        raise InputError("--out and --truth name the same file; give two names.")
    image, truth = simulate_image(replace(EXAMPLES[options.example], **_given(options, Scene)), seed=options.seed)
    files = {options.out: (npy_bytes if suffix == ".npy" else tiff_bytes)(image.pixels)}
    write_files(files | ({options.truth: csv_bytes(truth.table())} if options.truth else {}))
    print(
        f"{options.out}: {image.shape[0]} pixels square, {len(truth.site):,} columns, "
        f"true alpha1 {truth.parameters['alpha1']:g}"
    )


def _study_settings(options: Namespace) -> tuple[Setting, ...]:
    changes = _given(options, Scene)
    named = changes | ({"half_widths": "-".join(map(str, options.half_widths))} if options.half_widths else {})
    label = " ".join(
        f"{name}={value:g}" if isinstance(value, float) else f"{name}={value}" for name, value in named.items()
    )
    settings = []
    for setting in named_settings(*(options.settings or ["sigma140"])):
        changed = setting.changed(
            label if label and not options.settings else f"{setting.name} {label}".strip(), changes
        )
        settings.append(replace(changed, half_widths=options.half_widths or changed.half_widths))
    return tuple(settings)


def study(options: Namespace) -> None:
    from stemcore.present.text import describe_preset
    from stemcore.study.runner import run_study

    plan = Study(
        settings=_study_settings(options),
        datasets=options.datasets,
        fit=replace(STUDY_FIT, **_given(options, FitSettings)),
        automatic=options.automatic,
    )
    result = run_study(plan, options.out, jobs=options.jobs, scheduler=options.scheduler)
    if result.fit != plan.fit:
        print(f"Note: the folder goes on under the model that it began with, the {describe_preset(result.fit)}.")
    slopes = result.table[result.table["parameter"] == "alpha1"]
    shown = ["setting", "model", "truth", "bias", "bias_se", "mean_sd", "coverage", "datasets", "failed", "unconverged"]
    print(f"alpha1:\n{slopes[shown].round(4).to_string(index=False)}\nResults are in {options.out}")
    for setting, dataset, error in result.failures.itertuples(index=False):
        print(f"Data set {dataset} of {setting} failed: {error}", file=sys.stderr)


COMMANDS: dict[str, Callable[[Namespace], int | None]] = {
    "info": info,
    "locate": locate,
    "map": map_images,
    "fit": fit,
    "open": reopen,
    "simulate": simulate,
    "study": study,
}
