"""stemcore beside other tools, in one run."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

import stemcore
from benchmarks.common import pmn_windows, public_data, slowest, timed_draws
from stemcore.data.columns import A, B
from stemcore.infer.convergence import ess_bulk
from stemcore.runtime.arrays import Floats
from stemcore.simulate.scene import ALL_FAULTS, CROWDED
from tests.measure.frames import rms

Locator = Callable[[Floats], list[Floats]]
_SPACING = 24.6  # of PMN and of the simulated images; Atomap must be told
_CROP = 30  # px on each side, so that the crystal fills the frame
_FAULTY_SEEDS = range(5)


def nuts() -> Iterator[str]:
    from benchmarks.numpyro_peer import sample_with_nuts

    windows = pmn_windows()
    posterior, ours = timed_draws(windows, stemcore.FitSettings(preset="paper"), 4000)
    draws, seconds = sample_with_nuts(windows, warmup=300, draws=400)
    theirs = {name: ess_bulk(values) / seconds for name, values in draws.items()}
    yield f"stemcore: {slowest(ours)}"
    yield f"NumPyro: {slowest(theirs)}; {1000 * seconds / draws['alpha1'].size:.0f} ms a draw"
    yield (
        f"ratio: {min(ours.values()) / min(theirs.values()):.0f} for the slowest, "
        f"{ours['alpha1'] / theirs['alpha1']:.0f} for alpha1"
    )
    scores = {}
    for name, found in posterior.summaries.items():
        error = found.sd * np.sqrt(1 / found.ess_bulk + 1 / (theirs[name] * seconds))
        scores[name] = abs(draws[name].mean() - found.mean) / error
    yield f"alpha1: {posterior.summaries['alpha1'].mean:.4f} and {draws['alpha1'].mean():.4f}"
    yield f"the {len(scores)} means differ by at most {max(scores.values()):.1f} Monte Carlo standard errors"


def _with_stemcore(pixels: Floats) -> list[Floats]:
    columns = stemcore.locate_columns(stemcore.Image(pixels))
    return [columns.positions[rows] for rows in columns.rows]


def _with_atomap(pixels: Floats) -> list[Floats]:
    return [np.column_stack([part.x_position, part.y_position]) for part in atomap_sublattices(pixels)]


def atomap_sublattices(pixels: Floats) -> list[Any]:
    """Follow the steps that Atomap's guide gives for an image with two sublattices."""
    import atomap.api as am
    from atomap.tools import remove_atoms_from_image_using_2d_gaussian
    from hyperspy.signals import Signal2D

    quiet = {"show_progressbar": False}
    pixels = pixels.astype(float)
    a = am.Sublattice(am.get_atom_positions(Signal2D(pixels), separation=int(0.6 * _SPACING)), image=pixels)
    a.find_nearest_neighbors()
    a.refine_atom_positions_using_center_of_mass(**quiet)
    a.refine_atom_positions_using_2d_gaussian(**quiet)
    a.construct_zone_axes()
    diagonal = min(a.zones_axis_average_distances, key=lambda zone: abs(np.hypot(*zone) - np.sqrt(2) * _SPACING))
    b = am.Sublattice(
        a.find_missing_atoms_from_zone_vector(diagonal), remove_atoms_from_image_using_2d_gaussian(a.image, a, **quiet)
    )
    b.construct_zone_axes()
    b.refine_atom_positions_using_center_of_mass(**quiet)
    b.refine_atom_positions_using_2d_gaussian(**quiet)
    return [a, b]


def _cropped(scene: stemcore.Scene, seed: int, margin: float) -> tuple[Floats, list[Floats], list[Floats]]:
    """Give a filled frame's pixels, each site's true positions, and those that lie `margin` cells inside it."""
    image, truth = stemcore.simulate_image(scene, seed=seed)
    pixels = image.pixels[_CROP:-_CROP, _CROP:-_CROP]
    points = truth.columns[:, :2] - _CROP
    is_inner = ((points > margin * _SPACING) & (points < len(pixels) - margin * _SPACING)).all(axis=1)
    every = [points[truth.site == site] for site in (A, B)]
    inner = [points[is_inner & (truth.site == site)] for site in (A, B)]
    return pixels, every, inner


def atomap() -> Iterator[str]:
    locators: dict[str, Locator] = {"stemcore": _with_stemcore, "Atomap": _with_atomap}
    for label, scene in {"shot noise": CROWDED, "correlated noise": replace(CROWDED, gain=0.0)}.items():
        pixels, _, inner = _cropped(replace(scene, side=17), 0, 1.2)
        for name, locate in locators.items():
            found = locate(pixels)
            a_misses, _ = KDTree(found[A]).query(inner[A])
            b_misses, _ = KDTree(found[B]).query(inner[B])
            yield f"{label}, {name}: rms error {rms(a_misses):.3f} px for A, {rms(b_misses):.3f} px for B"
    pixels = np.load(public_data() / "pmn/pmn.npy")
    seconds = {}
    for name, locate in locators.items():
        times: list[float] = []
        while sum(times) < 2:  # one short run would be at the mercy of a busy moment
            began = time.process_time()
            counts = list(map(len, locate(pixels)))
            times.append(time.process_time() - began)
        seconds[name] = np.mean(times)
        yield f"PMN, {name}: {counts} columns in {seconds[name]:.2f} CPU s"
    yield f"ratio: {seconds['Atomap'] / seconds['stemcore']:.0f}"


def _displacement_errors(a: Floats, b: Floats, true_a: Floats, true_b: Floats) -> Floats:
    """Give each true A column's error, from the found columns nearest to it and to its four B neighbours."""
    around = true_b[KDTree(true_b).query(true_a, k=4)[1]]
    found = a[KDTree(a).query(true_a)[1]] - b[KDTree(b).query(around)[1]].mean(axis=1)
    return np.asarray(found - (true_a - around.mean(axis=1)))


def _measured_with_stemcore(pixels: Floats) -> list[Floats]:
    image = stemcore.Image(pixels)
    maps = stemcore.map_crystal(image, stemcore.locate_columns(image, jobs=1), jobs=1)
    maps.table()  # the error bars count towards the time
    found = maps.crystal.survey.measurement
    return [found.columns[found.site == site, :2] for site in (A, B)]


def atomap_with_faults() -> Iterator[str]:
    locators: dict[str, Locator] = {"stemcore": _measured_with_stemcore, "Atomap": _with_atomap}
    errors: dict[str, list[Floats]] = {name: [] for name in locators}
    seconds = dict.fromkeys(locators, 0.0)
    pixels, _, _ = _cropped(replace(ALL_FAULTS, side=10), 0, 0)
    for locate in locators.values():
        locate(pixels)  # loads the libraries and the kernels
    for seed in _FAULTY_SEEDS:
        pixels, every, inner = _cropped(replace(ALL_FAULTS, side=21), seed, 1.7)
        for name, locate in locators.items():
            began = time.process_time()
            a, b = locate(pixels)
            seconds[name] += time.process_time() - began
            errors[name].append(_displacement_errors(a, b, inner[A], every[B]))
    overall = {name: rms(np.vstack(frames)) for name, frames in errors.items()}
    for name, frames in errors.items():
        each = ", ".join(f"{rms(frame):.3f}" for frame in frames)
        cost = seconds[name] / len(frames)
        yield f"{name}: displacement rms {overall[name]:.3f} px ({each}), {cost:.1f} CPU s a frame"
    in_precision = overall["Atomap"] / overall["stemcore"]
    in_time = seconds["Atomap"] / seconds["stemcore"]
    yield f"ratio: {in_precision:.1f} in precision, {in_time:.1f} in time"
