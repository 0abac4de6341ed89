"""The check of the error bars on two halves of an image: its ratios, and how often it warns or refuses."""

from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

import stemcore
from stemcore.checks.halves import check_errors
from stemcore.simulate.scene import ALL_FAULTS, CROWDED, RAW
from tests.read.stacks import aligned, stack_of

_SCENES = {
    "steady scan": CROWDED,
    "all faults": ALL_FAULTS,
    "raw scan": RAW,
    "raw scan, turned 12°": replace(RAW, rotation=12.0),
    "filtered by 0.5 px": replace(ALL_FAULTS, blur=0.5),
}


def halves(frames: int = 40) -> Iterator[str]:
    for label, scene in _SCENES.items():
        images = (stemcore.simulate_image(replace(scene, side=13), seed=seed)[0] for seed in range(frames))
        yield _summary(label, images)
    yield _summary("small wandering stacks", (aligned(stack_of(seed=seed)[0]) for seed in range(frames)))


def _summary(label: str, images: Iterator[stemcore.Image]) -> str:
    found = [check_errors(image, stemcore.locate_columns(image)) for image in images]
    given = [{group: own.ratio for group, own in one.agreements.items() if not own.is_least} for one in found]
    ratios = pd.DataFrame([own for own in given if own])
    warnings = sum(own.check.severity == "warning" for own in found)
    line = f"{label}: of {len(found)}, {len(found) - len(ratios)} give at most a bound and {warnings} warn"
    groups = [f"{group} {own.mean():.2f} (sd {own.std():.2f}, {own.count()} given)" for group, own in ratios.items()]
    return "; ".join([line, *groups])
