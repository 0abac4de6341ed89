"""The cost of an effective draw."""

import time
from collections.abc import Iterator
from dataclasses import replace
from statistics import harmonic_mean
from typing import NamedTuple

from benchmarks.common import maps_for, pmn_windows, simulated_windows, slowest, timed_draws
from stemcore import FitSettings, Maps, Sampler, Scene, Windows, fit
from stemcore.infer.settings import PRESETS

_SEEDS = range(3)


class _Run(NamedTuple):
    windows: Windows
    settings: FitSettings
    maps: Maps | None = None  # where several runs share a measurement


def _mean_rates(cases: dict[str, list[_Run]], draws: int) -> dict[str, dict[str, float]]:
    """Give harmonic means over each case's runs. The cases take turns, so that a busy spell slows them alike."""
    rates: dict[str, list[dict[str, float]]] = {label: [] for label in cases}
    for turn in zip(*cases.values(), strict=True):
        for label, run in zip(cases, turn, strict=True):
            _, found = timed_draws(run.windows, run.settings, draws, run.maps)
            rates[label].append(found)
    return {
        label: {name: harmonic_mean([run[name] for run in runs]) for name in runs[0]} for label, runs in rates.items()
    }


def _presets_on_pmn() -> Iterator[str]:
    windows = pmn_windows()
    maps = maps_for(windows)
    cases = {
        preset: [_Run(windows, FitSettings(preset=preset, seed=seed), maps) for seed in _SEEDS] for preset in PRESETS
    }
    found = _mean_rates(cases, 1000)
    yield from (f"PMN, {preset}: {slowest(rates)}" for preset, rates in found.items())
    yield f"default costs {min(found['paper'].values()) / min(found['default'].values()):.2f} times paper"


def _noise_levels() -> Iterator[str]:
    images = {
        f"sigma {sigma}": [simulated_windows(Scene(sigma=sigma), seed) for seed in _SEEDS] for sigma in (140, 300)
    }
    for preset in PRESETS:
        cases = {name: [_Run(windows, FitSettings(preset=preset)) for windows in own] for name, own in images.items()}
        found = _mean_rates(cases, 750)
        yield from (f"{preset}, {name}: {slowest(rates)}" for name, rates in found.items())
        yield f"{preset}: alpha1 costs {found['sigma 140']['alpha1'] / found['sigma 300']['alpha1']:.2f} times as much"


def presets_and_noise() -> Iterator[str]:
    yield from _presets_on_pmn()
    yield from _noise_levels()
    _, rates = timed_draws(simulated_windows(Scene(sigma=200, sigma_A=0.1)), FitSettings(), 1000)
    yield f"sigma 200, sigma_A 0.1: {slowest(rates)}"
    fine = Scene(generator="realistic", spacing=60.0, psi_A=10.5, psi_B=9.0, sigma_A=1.0, sigma_B=0.6, rho=250.0)
    windows = simulated_windows(fine)
    for settings in (FitSettings(), FitSettings(preset="paper", chains=1, warmup=100)):
        _, rates = timed_draws(windows, settings, 400)
        yield f"60 px a cell, half-widths {windows.half_widths}, {settings.preset}: {slowest(rates)}"


def threads() -> Iterator[str]:
    windows = pmn_windows()
    settings = FitSettings(preset="paper", models=("hierarchical",), chains=2, draws=800)
    fit(windows, replace(settings, draws=10))
    whole = {1: 0.0, 2: 0.0}  # seconds, by the number of threads
    sampling = {1: 0.0, 2: 0.0}
    for jobs in (1, 2) * 6:
        began = time.perf_counter()
        moments = [time.perf_counter() for _ in Sampler(windows, settings, jobs=jobs).run()]
        whole[jobs] += time.perf_counter() - began
        sampling[jobs] += moments[-1] - moments[0]
    yield f"two chains sample {sampling[1] / sampling[2]:.2f} times as fast on two cores as on one"
    yield f"with their set-up and summary, which are serial: {whole[1] / whole[2]:.2f} times"


def scale() -> Iterator[str]:
    cases = {}
    for side in (19, 59):
        windows = simulated_windows(Scene(generator="realistic", spacing=25.6, side=side))
        maps = maps_for(windows)
        cases[f"{windows.columns.used.sum():,} columns"] = [
            _Run(windows, FitSettings(seed=seed), maps) for seed in _SEEDS
        ]
    found = _mean_rates(cases, 500)
    yield from (f"{name}: {slowest(rates)}" for name, rates in found.items())
    small, large = (min(rates.values()) for rates in found.values())
    yield f"ten times the columns cost {small / large:.1f} times as much"
