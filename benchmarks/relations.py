"""Other questions than the paper's: bias, coverage and false findings; agreement with its model; and cost."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import stemcore
from benchmarks.common import public_data
from stemcore import Columns, FitSettings, Image, Maps, Question, Scene
from stemcore.infer.question import COMMON_QUESTIONS, Sampling
from stemcore.simulate.scene import ALL_FAULTS, CROWDED, RELATED, RELATED_FAULTY
from stemcore.study.dataset import relation_estimates
from stemcore.workflow.relation import Asking

_FRAMES, _MANY_FRAMES, _FIRST_SEED = 100, 500, 2000
_ASKED = ("height", "spacing", "tetragonality")
_NULL: dict[str, Any] = {"height_slope": 0.0, "spacing_slope": 0.0, "polar_slope": 0.0}
_SMOOTH: dict[str, Any] = _NULL | {
    "patchy_A": 0.9,
    "patchy_B": 0.9,
    "sigma_beta_A": 150.0,
    "patchy_spacing": 0.01,
    "sigma_A": 0.3,
    "r": 0.95,
}


def _mapped_frames(scene: Scene, count: int) -> Iterator[tuple[int, Maps]]:
    """Each with its seed, and located automatically."""
    for seed in range(_FIRST_SEED, _FIRST_SEED + count):
        image, truth = stemcore.simulate_image(scene, seed=seed)
        yield seed, replace(stemcore.map_crystal(image, stemcore.locate_columns(image), jobs=1), truth=truth)


def _study(scenes: dict[str, Scene]) -> Iterator[str]:
    """Each frame is asked all three questions."""
    for label, scene in scenes.items():
        rows = []
        for seed, maps in _mapped_frames(scene, _FRAMES):
            for name in _ASKED:
                asking = Asking(COMMON_QUESTIONS[name].question, Sampling(draws=200, seed=seed))
                rows += [{"question": name} | row for row in relation_estimates(maps, asking)]
        table = pd.DataFrame(rows)
        table["covered"] = table["truth"].between(table["hpd_low"], table["hpd_high"])
        for name, own in table.groupby("question", sort=False):
            each = []
            for model, fits in own.groupby("model", sort=False):
                shares = fits["mean"] / fits["truth"] - 1
                bias = f"bias {shares.mean():+.1%} ({shares.sem():.1%}), " if fits["truth"].all() else ""
                each.append(f"{model} {bias}covered {fits['covered'].mean():.0%}")
            yield f"{label}, {name}: {'; '.join(each)}; {own['verdict'].value_counts().to_dict()}"


def slopes() -> Iterator[str]:
    yield from _study({"no faults": RELATED, "all faults": RELATED_FAULTY})


def no_slopes() -> Iterator[str]:
    yield from _study({"no faults": replace(RELATED, **_NULL), "all faults": replace(RELATED_FAULTY, **_NULL)})


def smooth_fields() -> Iterator[str]:
    yield from _study({"no faults": replace(RELATED, **_SMOOTH), "all faults": replace(RELATED_FAULTY, **_SMOOTH)})


def patchy_heights() -> Iterator[str]:
    """The worst case of `smooth_fields`, on its frames and more, with a user's settings and warnings."""
    rows = []
    for _, maps in _mapped_frames(replace(RELATED_FAULTY, **_SMOOTH), _MANY_FRAMES):
        relation = stemcore.relate(maps, COMMON_QUESTIONS["height"].question)
        slope, is_warned = relation.posteriors["corrected"].slope, "broad patches" in " ".join(relation.warnings())
        rows.append((slope.mean / slope.sd, relation.verdict() == "found", is_warned))
    scores, found, warned = np.transpose(rows)
    yield f"found in {found.sum():.0f} of {len(found)} frames, with the warning about patches in {warned.sum():.0f}"
    yield f"found in each {_FRAMES}: {found.reshape(-1, _FRAMES).sum(axis=1).astype(int).tolist()}"
    yield f"the slope over its sd: mean {scores.mean():+.2f}, sd {scores.std():.2f}"


def _gap(image: Image, columns: Columns) -> tuple[float, float, float]:
    """The hierarchical slope, the corrected one from the same measurement, and their gap in the first one's sd."""
    analysis = stemcore.fit(stemcore.place_windows(image, columns), FitSettings(models=("hierarchical",)))
    assert analysis.maps is not None
    theirs = analysis.posteriors["hierarchical"].slope
    ours = stemcore.relate(analysis.maps, Question("displacement", "offset")).posteriors["corrected"].slope
    return theirs.mean, ours.mean, (ours.mean - theirs.mean) / theirs.sd


def papers_question() -> Iterator[str]:
    for label, scene in {"gain 40": replace(CROWDED, gain=40.0), "all faults": ALL_FAULTS}.items():
        images = (stemcore.simulate_image(scene, seed=_FIRST_SEED + k)[0] for k in range(10))
        gaps = np.array([_gap(image, stemcore.locate_columns(image))[2] for image in images])
        yield f"{label}: gaps of {gaps.mean():+.2f} sd on average, and at most {np.abs(gaps).max():.2f}, in 10 frames"
    image = stemcore.read_image(public_data() / "pmn/pmn.npy")
    given = stemcore.read_columns(public_data() / "pmn/columns.csv", image)
    for label, columns in {"located": stemcore.locate_columns(image), "the authors'": given}.items():
        yield "PMN, {} columns: hierarchical {:.3f}, corrected {:.3f}; {:+.2f} sd".format(label, *_gap(image, columns))


def cost() -> Iterator[str]:
    for side in (19, 19, 60):
        image, began = stemcore.simulate_image(replace(RELATED_FAULTY, side=side))[0], time.process_time()
        maps, measured = (
            stemcore.map_crystal(image, columns := stemcore.locate_columns(image), jobs=1),
            time.process_time(),
        )
        stemcore.relate(maps, COMMON_QUESTIONS["height"].question)
        yield f"{columns.n_a} A: {measured - began:.1f} s to measure, {time.process_time() - measured:.1f} s to relate"
