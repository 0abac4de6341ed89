"""What the approximations cost, and results on public images."""

import json
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any
from unittest import mock

import numpy as np

import stemcore
from benchmarks.common import pmn_windows, public_data, simulated_windows
from stemcore import FitSettings, Image, Scene, Setting, Study, Windows, fit
from stemcore.checks.records import warning_texts
from stemcore.data.columns import Status
from stemcore.data.render import render_columns
from stemcore.data.truth import Truth
from stemcore.infer.posterior import Summary
from stemcore.locate.given import columns_at
from stemcore.paper.chain_set import ChainSet
from stemcore.paper.chains import make_schedule
from stemcore.paper.kernels.records import A_SCATTER
from stemcore.paper.kernels.sweeps import JOINT, PROCESS_LAYER
from stemcore.paper.pixels import WindowPixels
from stemcore.paper.problem import make_problem
from stemcore.paper.tails import Tails
from stemcore.present.finding import slope_text
from stemcore.runtime.arrays import Floats, Ints
from stemcore.simulate.scene import CROWDED
from stemcore.study.dataset import simulate_windows
from stemcore.study.settings import STUDY_FIT
from tests.locate.random_crystals import outcome

HIERARCHICAL = FitSettings(models=("hierarchical",))
_SIDES_AND_DRAWS = ((21, 4000), (30, 2000), (44, 1500))
_TAIL_SEEDS = range(8)
_NULL_DATASETS = 20
_CRYSTAL_SEEDS = range(7000, 7500)  # no test uses these, and the locator was not developed on them


def _slope(windows: Windows, settings: FitSettings) -> Summary:
    return fit(windows, settings).posteriors[settings.models[0]].summaries["alpha1"]


def _slope_on_windows(windows: Windows, settings: FitSettings) -> Summary:
    """Sample the windows' pixels, also where `fit` would measure the whole frame."""
    chains = ChainSet(settings.models[0], make_problem(windows, settings), settings)
    chains.advance_to(settings.warmup + (settings.draws or 0))
    return chains.posterior().summaries["alpha1"]


def _difference(first: Summary, second: Summary) -> str:
    error = np.sqrt(1 / first.ess_bulk + 1 / second.ess_bulk)
    return (
        f"mean moves by {(second.mean - first.mean) / first.sd:+.3f} sd (±{error:.3f}), "
        f"sd by {second.sd / first.sd - 1:+.1%}"
    )


def _slope_with_few_factorisations(windows: Windows, settings: FitSettings) -> Summary:
    """Sample with one factorisation a draw in place of five: the same posterior, at a cost the dense form bears."""

    def thinned(*arguments: Any) -> Ints:
        schedule = make_schedule(*arguments)
        schedule[schedule[:, 0] == PROCESS_LAYER, 1] = 1, 0
        return schedule[(schedule[:, :2] != (JOINT, A_SCATTER)).any(axis=1)]

    with mock.patch("stemcore.paper.chains.make_schedule", thinned):
        return _slope_on_windows(windows, settings)


def _ragged_windows(side: int) -> Windows:
    """Simulate a lattice with a ragged edge and a few holes."""
    whole = simulated_windows(Scene(side=side))
    rng = np.random.default_rng(0)
    from_middle = np.abs(whole.columns.positions - whole.image.shape[0] / 2).max(axis=1)
    is_beyond_edge = from_middle > 20 * side - 70 * rng.random(len(from_middle)) ** 3
    is_hole = rng.random(len(from_middle)) < 0.025
    columns = whole.columns.leave_out(is_beyond_edge | is_hole, Status.REMOVED)
    return stemcore.place_windows(whole.image, columns, whole.half_widths)


def sparse_against_dense() -> Iterator[str]:
    for side, draws in _SIDES_AND_DRAWS:
        windows = _ragged_windows(side)
        for model in ("spatial", "hierarchical"):
            settings = FitSettings(models=(model,), chains=1, draws=draws, warmup=120)
            dense = _slope_with_few_factorisations(windows, replace(settings, covariance="dense"))
            sparse = _slope_with_few_factorisations(windows, replace(settings, covariance="sparse"))
            yield f"{windows.columns.n_a} A columns, {model}: {_difference(dense, sparse)}"


def pmn() -> Iterator[str]:
    for preset, half_widths in (("paper", (4, 3)), ("paper", (5, 4)), ("paper", (5, 5)), ("default", (5, 4))):
        analysis = fit(pmn_windows(half_widths), FitSettings(preset=preset, ssvs=half_widths == (5, 4)))
        for model, found in analysis.posteriors.items():
            yield f"{preset} {half_widths} {model}: {slope_text(found.summaries['alpha1'])} {found.evidence or ''}"
    yield from _transformed_pmn()


def _transformed_pmn() -> Iterator[str]:
    windows = pmn_windows()
    pixels = windows.image.pixels.astype(float)
    points = windows.columns.positions
    settings = replace(HIERARCHICAL, draws=500)
    changes = {
        "unchanged": (pixels, points),
        "scaled to 0-1": (pixels / pixels.max(), points),
        "offset by 30,000": (pixels + 30_000, points),
        "turned by 90°": (np.rot90(pixels), np.column_stack([points[:, 1], pixels.shape[1] - 1 - points[:, 0]])),
        "transposed": (pixels.T, points[:, ::-1]),
    }
    for name, (changed, moved) in changes.items():
        image = Image(changed)
        given = stemcore.place_windows(image, columns_at(image, windows.columns.site, moved), (5, 4))
        located = stemcore.place_windows(image, stemcore.locate_columns(image))
        yield (
            f"{name}: {_slope(given, settings).mean:.4f} on the authors' columns, "
            f"{_slope(located, settings).mean:.4f} on located ones"
        )


def _true_tails(windows: Windows, truth: Truth) -> list[Floats]:
    """Give what the other columns truly add to each window, for each site."""
    widths = np.array([CROWDED.psi_A, CROWDED.psi_B])
    everything = render_columns(windows.image.shape, truth.columns, widths[truth.site])
    noiseless = replace(windows, image=Image(everything))
    tails: list[Floats] = []
    for site, width in enumerate(widths):
        pixels = WindowPixels.cut(noiseless, site, 1)
        tails.append(pixels.values - pixels.columns_drawn(truth.columns[windows.columns.rows[site]], width))
    return tails


def fixed_tails() -> Iterator[str]:
    """Compare the windows' model, which holds the neighbours' tails at estimates, with one that knows them."""
    setting = Setting(name="", scene=replace(CROWDED, gain=40.0))
    settings = replace(HIERARCHICAL, chains=2, draws=500)
    shifts = []
    ratios = []
    for seed in _TAIL_SEEDS:
        windows, truth = simulate_windows(setting, np.random.default_rng(seed))
        estimated = _slope_on_windows(windows, settings)
        with mock.patch.object(Tails, "render", return_value=_true_tails(windows, truth)):
            known = _slope_on_windows(windows, settings)
        shifts.append(estimated.mean - known.mean)
        ratios.append(estimated.sd / known.sd)
    yield (
        f"alpha1 moves by {np.mean(shifts):+.4f} on average and {np.abs(shifts).max():.4f} at most; "
        f"its sd by {np.mean(ratios) - 1:+.1%}"
    )


def null_slope() -> Iterator[str]:
    setting = Setting(name="null", scene=Scene(alpha1=0.0), half_widths=(6, 5))
    study = Study(settings=(setting,), datasets=_NULL_DATASETS, fit=replace(STUDY_FIT, preset="paper", ssvs=True))
    for model, inclusion in stemcore.run_study(study).alpha1.groupby("model")["inclusion"]:
        yield (
            f"{model}: inclusion probability below 0.5 in {(inclusion < 0.5).sum()} of {len(inclusion)}, "
            f"largest {inclusion.max():.3f}"
        )


def public_images() -> Iterator[str]:
    for entry in json.loads((public_data() / "manifest.json").read_text()):
        if not entry["kind"].startswith(("perovskite", "hexagonal")):
            continue
        began = time.perf_counter()
        image = stemcore.read_image(public_data() / entry["file"], invert=entry["kind"].endswith("abf"))
        columns = stemcore.locate_columns(image, roi=entry["roi"])
        analysis = fit(stemcore.place_windows(image, columns))
        found = analysis.posteriors["hierarchical"]
        yield (
            f"{image.name}: {entry['whole_cells_in_roi']} cells; {columns.describe()}; "
            f"windows {analysis.windows.half_widths}"
        )
        yield f"  {slope_text(found.slope)}; {found.draw_count} draws; {time.perf_counter() - began:.0f} s"
        yield from (f"  {sentence}" for sentence in (analysis.finding(), *warning_texts(analysis.checklist())))


def random_crystals() -> Iterator[str]:
    outcomes = {seed: outcome(seed) for seed in _CRYSTAL_SEEDS}
    counts = Counter(kind for kind, _ in outcomes.values())
    yield ", ".join(f"{kind} {count}" for kind, count in counts.most_common())
    yield from (f"seed {seed}, {kind}: {why[:150]}" for seed, (kind, why) in outcomes.items() if kind != "right")
