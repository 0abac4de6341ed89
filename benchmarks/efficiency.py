"""The cost of an effective draw."""

import time
from collections.abc import Iterator
from dataclasses import replace

from benchmarks.common import pmn_windows, simulated_windows, slowest, timed_draws
from stemcore import FitSettings, Scene, fit


def presets_and_noise() -> Iterator[str]:
    on_pmn = {
        preset: timed_draws(pmn_windows(), FitSettings(preset=preset), 1000)[1] for preset in ("paper", "default")
    }
    for preset, rates in on_pmn.items():
        yield f"PMN, {preset}: {slowest(rates)}"
    yield f"default costs {min(on_pmn['paper'].values()) / min(on_pmn['default'].values()):.2f} times paper"
    for preset in on_pmn:
        quiet, noisy = (
            timed_draws(simulated_windows(Scene(sigma=sigma)), FitSettings(preset=preset), 750)[1]
            for sigma in (140, 300)
        )
        yield f"{preset}, sigma 140: {slowest(quiet)}"
        yield (
            f"{preset}, sigma 300: {slowest(noisy)}; alpha1 costs {quiet['alpha1'] / noisy['alpha1']:.2f} times as much"
        )
    fine = Scene(generator="realistic", spacing=60.0, psi_A=10.5, psi_B=9.0, sigma_A=1.0, sigma_B=0.6, rho=250.0)
    yield f"60 px a cell: {slowest(timed_draws(simulated_windows(fine), FitSettings(), 500)[1])}"


def threads() -> Iterator[str]:
    windows, settings = pmn_windows(), FitSettings(preset="paper", models=("hierarchical",), chains=2, draws=800)
    fit(windows, replace(settings, draws=10))
    seconds: dict[int, list[float]] = {1: [], 2: []}
    for jobs in (1, 2, 1, 2):
        began = time.perf_counter()
        fit(windows, settings, jobs=jobs)
        seconds[jobs].append(time.perf_counter() - began)
    one, two = (min(times) for times in seconds.values())
    yield f"two chains: {one:.2f} s on one core, {two:.2f} s on two: {one / two:.2f} times as fast"


def scale() -> Iterator[str]:
    last: tuple[int, float] | None = None
    for side in (19, 59):
        windows = simulated_windows(Scene(generator="realistic", spacing=25.6, side=side))
        rates = timed_draws(windows, FitSettings(chains=2), 1000)[1]
        count, rate = windows.columns.n_a + windows.columns.n_b, min(rates.values())
        growth = f"; {count / last[0]:.1f} times the columns cost {last[1] / rate:.1f} times as much" if last else ""
        yield f"{count:,} columns: {slowest(rates)}{growth}"
        last = count, rate
