"""Any question: bias, coverage and false findings; that the fit is one of them; and cost."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import stemcore
from benchmarks.common import public_data
from stemcore import InputError, Scene
from stemcore.infer.question import COMMON_QUESTIONS, PAPERS_QUESTION, Sampling
from stemcore.simulate.scene import ALL_FAULTS, RELATED, RELATED_FAULTY
from stemcore.study.dataset import relation_estimates
from stemcore.workflow.relation import Asking
from tests.measure.frames import in_patches_of_thickness

_SEEDS = range(2000, 2100)
_QUESTIONS = {name: common.question for name, common in COMMON_QUESTIONS.items()} | {"alpha1": PAPERS_QUESTION}
_THREE = ("height", "spacing", "tetragonality")
_NULL: dict[str, Any] = {"height_slope": 0.0, "spacing_slope": 0.0, "polar_slope": 0.0}


def _bias(fits: pd.DataFrame) -> str:
    """Give the bias and its standard error, as a share of the true slope unless that is zero."""
    if fits["truth"].all():
        errors = fits["mean"] / fits["truth"] - 1
        return f"{errors.mean():+.1%} ({errors.sem():.1%})"
    return f"{fits['mean'].mean():+.2g} ({fits['mean'].sem():.1g})"


def _study(
    label: str, scene: Scene, names: tuple[str, ...], simulate: Callable[..., Any] = stemcore.simulate_image
) -> Iterator[str]:
    """Locate each frame automatically, and ask it each question."""
    rows = []
    for seed in _SEEDS:
        image, truth = simulate(scene, seed=seed)
        maps = stemcore.map_crystal(image, stemcore.locate_columns(image), jobs=1).crystal
        maps = replace(maps, truth=truth)
        for name in names:
            asking = Asking(_QUESTIONS[name], Sampling(draws=200, seed=seed))
            rows += [{"question": name} | row for row in relation_estimates(maps, asking)]
    table = pd.DataFrame(rows)
    table["covered"] = table["truth"].between(table["hpd_low"], table["hpd_high"])
    for name, own in table.groupby("question", sort=False):
        each = []
        for model, fits in own.groupby("model", sort=False):
            each.append(f"{model} bias {_bias(fits)}, covered {fits['covered'].mean():.0%}")
        yield f"{label}, {name}: {'; '.join(each)}; {own['verdict'].value_counts().to_dict()}"


def slopes() -> Iterator[str]:
    yield from _study("all faults", RELATED_FAULTY, _THREE)


def no_slopes() -> Iterator[str]:
    yield from _study("all faults", replace(RELATED_FAULTY, **_NULL), _THREE)
    yield from _study("skirts at a low dose", replace(RELATED, **_NULL, skirt=0.3, gain=150.0), ("height",))


def smooth_fields() -> Iterator[str]:
    scene = replace(ALL_FAULTS, alpha1=0.0, gain=40.0)
    yield from _study("shared thickness", scene, ("alpha1", "height"), in_patches_of_thickness)
    patchy = replace(RELATED_FAULTY, **_NULL, patchy_A=0.9, patchy_B=0.9, sigma_beta_A=150.0)
    yield from _study("unrelated patches", patchy, ("height",))


def papers_question() -> Iterator[str]:
    """Compare `fit` and `relate`, with their default settings, on every image that has two sites or more."""
    folders = ("pmn", "images", "crystals", "frames", "cases")
    for path in (path for folder in folders for path in sorted((public_data() / folder).iterdir())):
        try:
            image = stemcore.read_image(path, invert="ABF" in path.name)
            columns = stemcore.locate_columns(image)
            windows = stemcore.place_windows(image, columns)
        except InputError:
            continue
        maps = stemcore.map_crystal(image, columns)
        analysis = stemcore.fit(windows, maps=maps)
        relation = stemcore.relate(maps, PAPERS_QUESTION)
        is_same = np.array_equal(analysis.draws(), relation.draws()) and analysis.verdict() == relation.verdict()
        unconverged = [name for posterior in analysis.posteriors.values() for name in posterior.unconverged]
        yield (
            f"{path.name}: {'the same' if is_same else 'DIFFERENT'}; {analysis.verdict()} after "
            f"{analysis.result.best.draw_count} draws; checks {[check.code for check in analysis.checklist()]}; "
            f"unconverged {unconverged}"
        )


def cost() -> Iterator[str]:
    for side in (19, 19, 60):
        image, _ = stemcore.simulate_image(replace(RELATED_FAULTY, side=side))
        began = time.process_time()
        columns = stemcore.locate_columns(image)
        maps = stemcore.map_crystal(image, columns, jobs=1)
        measured = time.process_time()
        stemcore.relate(maps, COMMON_QUESTIONS["height"].question)
        yield f"{columns.n_a} A: {measured - began:.1f} s to measure, {time.process_time() - measured:.1f} s to relate"
