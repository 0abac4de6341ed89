"""Inputs and measurements that the benchmarks share."""

import os
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import stemcore
from stemcore import FitSettings, Maps, Sampler, Scene, Setting, Windows
from stemcore.infer.posterior import Posterior
from stemcore.study.dataset import simulate_windows


class Unavailable(Exception):
    """The benchmark needs something that this machine does not have."""


def public_data() -> Path:
    folder = Path(os.environ.get("STEMCORE_DATA") or Path(__file__).parents[2] / "shared" / "data")
    if not folder.is_dir():
        raise Unavailable("it needs the public images; set STEMCORE_DATA (see docs/development.md)")
    return folder


def has_layers(maps: Maps) -> bool:
    return any(pattern.kind in ("layer", "plane") for pattern in maps.crystal.patterns())


def pmn_windows(half_widths: tuple[int, int] = (5, 4)) -> Windows:
    image = stemcore.read_image(public_data() / "pmn/pmn.npy")
    return stemcore.place_windows(image, stemcore.read_columns(public_data() / "pmn/columns.csv", image), half_widths)


def simulated_windows(scene: Scene, seed: int = 0) -> Windows:
    return simulate_windows(Setting(name="simulated", scene=scene), np.random.default_rng(seed))[0]


def maps_for(windows: Windows) -> Maps:
    """Measure the windows' frame once, for several fits."""
    return stemcore.map_crystal(windows.image, windows.located or windows.columns)


def timed_draws(
    windows: Windows, settings: FitSettings, draws: int, maps: Maps | None = None
) -> tuple[Posterior, dict[str, float]]:
    """Give the hierarchical posterior, and each parameter's bulk effective draws per CPU second after warm-up."""
    head_start = 10
    sampler = Sampler(windows, replace(settings, models=("hierarchical",), draws=head_start), jobs=1, maps=maps)
    list(sampler.run())
    began = time.process_time()
    list(sampler.run(draws))
    seconds = (time.process_time() - began) * draws / (draws - head_start)
    posterior = sampler.analysis().posteriors["hierarchical"]
    return posterior, {name: summary.ess_bulk / seconds for name, summary in posterior.summaries.items()}


def slowest(rates: dict[str, float]) -> str:
    name = min(rates, key=rates.__getitem__)
    return f"slowest {rates[name]:.3g} ({name}), alpha1 {rates['alpha1']:.3g} effective draws a CPU second"
