"""`stemcore study`: bias and coverage over many synthetic images."""

import sys
from argparse import Namespace
from dataclasses import replace
from typing import Any

from stemcore.cli.options import given_fields, question_from
from stemcore.cli.printing import print_notes
from stemcore.infer.settings import FitSettings, describe_preset
from stemcore.simulate.scene import Scene
from stemcore.study.runner import run_study
from stemcore.study.settings import STUDY_FIT, Setting, Study, named_settings

_SHOWN = ["setting", "model", "truth", "bias", "bias_se", "mean_sd", "coverage", "datasets", "failed", "unconverged"]


def study(options: Namespace) -> None:
    question = question_from(options)
    plan = Study(
        settings=_settings(options, default="related" if question else "sigma140"),
        datasets=options.datasets,
        fit=replace(STUDY_FIT, **given_fields(options, FitSettings)),
        automatic=options.automatic,
        question=question,
    )
    result = run_study(plan, options.out, jobs=options.jobs, scheduler=options.scheduler)
    if result.fit.variant:
        print_notes([f"this study was run under the {describe_preset(result.fit)}, which is no longer offered."])
    print(f"{result.slope_label}:")
    print(result.slopes[_SHOWN].to_string(index=False, float_format="{:.4g}".format))
    print(f"Results are in {options.out}")
    for setting, dataset, error in result.failures.itertuples(index=False):
        print(f"Data set {dataset} of {setting} failed: {error}", file=sys.stderr)


def _settings(options: Namespace, default: str) -> tuple[Setting, ...]:
    """Change each built-in setting by the flags, and name it after those changes."""
    true_values = given_fields(options, Scene)
    label = _label(true_values, options.half_widths)
    settings = []
    for built_in in named_settings(*(options.settings or [default])):
        name = f"{built_in.name} {label}".strip()
        if label and not options.settings:
            name = label
        setting = built_in.changed(name, true_values)
        if options.half_widths:
            setting = replace(setting, half_widths=options.half_widths)
        settings.append(setting)
    return tuple(settings)


def _label(true_values: dict[str, Any], half_widths: tuple[int, int] | None) -> str:
    parts = []
    for name, value in true_values.items():
        parts.append(f"{name}={value:g}" if isinstance(value, float) else f"{name}={value}")
    if half_widths:
        parts.append("half_widths={}-{}".format(*half_widths))
    return " ".join(parts)
