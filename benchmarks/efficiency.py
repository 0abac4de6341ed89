"""The cost of an effective draw."""

import time
from collections.abc import Iterator
from dataclasses import replace
from statistics import harmonic_mean

import numpy as np

from benchmarks.common import pmn_windows, simulated_windows, slowest, timed_draws
from stemcore import FitSettings, Sampler, Scene, Windows, fit


def _mean_rates(cases: dict[str, list[tuple[Windows, FitSettings]]], draws: int) -> dict[str, dict[str, float]]:
    """Harmonic means over each case's runs. The cases take turns, so that a busy spell slows them alike."""
    runs = [
        [timed_draws(windows, settings, draws)[1] for windows, settings in turn]
        for turn in zip(*cases.values(), strict=True)
    ]
    return {
        label: {name: harmonic_mean([run[name] for run in own]) for name in own[0]}
        for label, own in zip(cases, zip(*runs, strict=True), strict=True)
    }


def presets_and_noise() -> Iterator[str]:
    pmn, presets, seeds = pmn_windows(), ("paper", "default"), range(3)
    on_pmn = _mean_rates({name: [(pmn, FitSettings(preset=name, seed=k)) for k in seeds] for name in presets}, 1000)
    for preset, rates in on_pmn.items():
        yield f"PMN, {preset}: {slowest(rates)}"
    yield f"default costs {min(on_pmn['paper'].values()) / min(on_pmn['default'].values()):.2f} times paper"
    images = {f"sigma {sigma}": [simulated_windows(Scene(sigma=sigma), k) for k in seeds] for sigma in (140, 300)}
    for preset in presets:
        found = _mean_rates({name: [(w, FitSettings(preset=preset)) for w in own] for name, own in images.items()}, 750)
        yield from (f"{preset}, {name}: {slowest(rates)}" for name, rates in found.items())
        yield f"{preset}: alpha1 costs {found['sigma 140']['alpha1'] / found['sigma 300']['alpha1']:.2f} times as much"
    faint = simulated_windows(Scene(sigma=200, sigma_A=0.1))
    yield f"sigma 200, sigma_A 0.1: {slowest(timed_draws(faint, FitSettings(), 1000)[1])}"
    fine = Scene(generator="realistic", spacing=60.0, psi_A=10.5, psi_B=9.0, sigma_A=1.0, sigma_B=0.6, rho=250.0)
    windows = simulated_windows(fine)
    for settings in (FitSettings(), FitSettings(preset="paper", chains=1, warmup=100)):
        rates = timed_draws(windows, settings, 400)[1]
        yield f"60 px a cell, half-widths {windows.half_widths}, {settings.preset}: {slowest(rates)}"


def threads() -> Iterator[str]:
    windows, settings = pmn_windows(), FitSettings(preset="paper", models=("hierarchical",), chains=2, draws=800)
    fit(windows, replace(settings, draws=10))
    whole, sampling = np.zeros(2), np.zeros(2)
    for jobs in (1, 2) * 6:
        began, moments = time.perf_counter(), []
        for _ in Sampler(windows, settings, jobs=jobs).run():
            moments.append(time.perf_counter())
        whole[jobs - 1] += time.perf_counter() - began
        sampling[jobs - 1] += moments[-1] - moments[0]
    yield f"two chains sample {sampling[0] / sampling[1]:.2f} times as fast on two cores as on one"
    yield f"with their set-up and summary, which are serial: {whole[0] / whole[1]:.2f} times"


def scale() -> Iterator[str]:
    cases = {}
    for side in (19, 59):
        windows = simulated_windows(Scene(generator="realistic", spacing=25.6, side=side))
        cases[f"{windows.columns.used.sum():,} columns"] = [(windows, FitSettings(seed=k)) for k in range(3)]
    found = _mean_rates(cases, 500)
    yield from (f"{name}: {slowest(rates)}" for name, rates in found.items())
    small, large = (min(rates.values()) for rates in found.values())
    yield f"ten times the columns cost {small / large:.1f} times as much"
