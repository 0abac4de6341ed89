"""Whether the error bars hold under a real scan and its blemishes. No test uses these seeds."""

import itertools
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

import stemcore
from benchmarks.common import has_layers, public_data
from stemcore import Analysis, FitSettings, Image, Maps, MapSettings, Scene
from stemcore.simulate.scene import ALL_FAULTS
from tests.maps.truths import displacement_scores
from tests.measure import scans
from tests.measure.scans import BLOCK_QUANTITIES, blocks_differing, film_regions, raw_scene

FIRST_SEED = 5000
_NEAR = 17.0  # px from a blemish, within which a column is not clean


def _seeds(count: int) -> range:
    return range(FIRST_SEED, FIRST_SEED + count)


def _mapped(image: Image, calibration: Image | None = None) -> Maps:
    return stemcore.map_crystal(image, stemcore.locate_columns(image), jobs=1, calibration=calibration)


def _fitted(image: Image, seed: int) -> tuple[Analysis, bool]:
    """Fit an image, and say whether a slope is found."""
    settings = FitSettings(models=("hierarchical",), chains=2, draws=500, seed=seed)
    analysis = stemcore.fit(stemcore.place_windows(image, stemcore.locate_columns(image)), settings, jobs=1)
    return analysis, analysis.verdict() == "found"


def _shares(shares: list[float], quantities: Sequence[str] = BLOCK_QUANTITIES) -> str:
    return ", ".join(f"{name} {share:.0%}" for name, share in zip(quantities, shares, strict=True))


def real_frames() -> Iterator[str]:
    """Uniform crystals, so 5% of the pairs of blocks should differ, and no slope be found."""
    for name in ("Acquisition_18.emd", "STO_raw.tif", "STO_ADF.hdf5"):
        image = stemcore.read_image(public_data() / "images" / name)
        analysis = stemcore.fit(stemcore.place_windows(image, stemcore.locate_columns(image)))
        assert analysis.maps is not None
        quantities = [name for name in BLOCK_QUANTITIES if analysis.maps.crystal.has(name, 0)]
        shares = [blocks_differing(analysis.maps, quantity)[0] for quantity in quantities]
        yield f"{name}: pairs of blocks that differ: {_shares(shares, quantities)}; {analysis.finding()}"


def no_film() -> Iterator[str]:
    """Count what is claimed of a pure compound."""
    rows = []
    shares = []
    for seed in _seeds(100):
        scene = raw_scene(seed)
        image, truth = stemcore.simulate_image(scene, seed=seed)
        analysis, is_found = _fitted(image, seed)
        maps = analysis.maps
        assert maps is not None
        halves = [film_regions(replace(scene, boundary=boundary))[:3] for boundary in (0, 90)]
        differences = [maps.difference(name, *regions) for *regions, name in halves]
        claims = [not difference.low < 0 < difference.high for difference in differences]
        scores = displacement_scores(maps, truth)
        rows.append((is_found, has_layers(maps), *claims, np.nanmean(np.abs(scores[np.isfinite(scores)]) < 1.96)))
        shares.append([blocks_differing(maps, quantity)[0] for quantity in BLOCK_QUANTITIES])
    yield (
        "of 100 frames, a slope is found in {:.0%} and a layer in {:.0%}; the halves differ in strain along x in "
        "{:.0%} and along y in {:.0%}; {:.1%} of displacements are covered"
    ).format(*np.mean(rows, axis=0))
    yield f"pairs of blocks that differ: {_shares(np.mean(shares, axis=0))}"


def _film_line(label: str, frames: Iterator[tuple[Scene, Maps]]) -> str:
    """Score the film's strain, with the substrate as the reference."""
    rows = []
    sources = Counter[str]()
    for scene, maps in frames:
        substrate, film, name, true = film_regions(scene)
        referred = maps.with_settings(MapSettings(reference=substrate))
        found = referred.mean(name, film)
        rows.append(
            (
                found.low < true < found.high,
                found.high - found.value,
                found.value - true,
                (found.value - true) ** 2,
                has_layers(maps),
            )
        )
        sources[referred.crystal.distortion.source] += 1
    covered, reach, bias, square, named = np.mean(rows, axis=0)
    return (
        f"{label}: {covered:.0%} of {len(rows)} covered, half-width {100 * reach:.2f} points, bias {100 * bias:+.2f}, "
        f"rms error {100 * np.sqrt(square):.2f}; a layer is named in {named:.0%}; {dict(sources)}"
    )


def films() -> Iterator[str]:
    """Score films that are strained by 3%, in crystals that fill the frame.

    Along the rows, each drift is met by a film above and by one below, so that it cancels from the bias.
    """
    cases = {
        "across the rows": [(seed, 0) for seed in _seeds(40)],
        "along the rows": [(seed, boundary) for seed in _seeds(40) for boundary in (90, 270)],
        "slanted": list(zip(_seeds(40), itertools.cycle([45, 30, 60, 20]))),
    }
    for label, frames in cases.items():
        scenes = [(raw_scene(seed, film=0.03, boundary=boundary), seed) for seed, boundary in frames]
        yield _film_line(label, ((scene, _mapped(scans.filled_film(scene, seed))) for scene, seed in scenes))


def corrections() -> Iterator[str]:
    """Score the same films, with a calibration frame or a second frame at 90°."""

    def calibrated(seed: int) -> tuple[Scene, Maps]:
        scene = raw_scene(seed, film=0.03)
        # Its crystal is perfect along the rows, and its frame is as large.
        frame = stemcore.simulate_image(replace(scene, boundary=90.0), seed=seed + 500)[0]
        return scene, _mapped(stemcore.simulate_image(scene, seed=seed)[0], frame)

    def paired(seed: int) -> tuple[Scene, Maps]:
        scene = raw_scene(seed, film=0.03, boundary=90.0 * (seed // 2 % 2), sigma_beta_B=100.0)
        with tempfile.TemporaryDirectory() as folder:
            np.save(Path(folder, "pair.npy"), scans.right_angled_pair(scene, seed)[0])
            return scene, _mapped(stemcore.read_image(Path(folder, "pair.npy")))

    yield _film_line("across the rows, calibrated", map(calibrated, _seeds(20)))
    yield _film_line("along either axis, in a pair", map(paired, _seeds(20)))


def blemishes() -> Iterator[str]:
    """Each frame has six blobs, three saturated patches, sixty hot pixels and four partly dropped lines."""
    rows = []
    for seed in _seeds(40):
        image, truth = stemcore.simulate_image(replace(ALL_FAULTS, alpha1=0.0), seed=seed)
        image, places = scans.blemished(image, truth, seed)
        analysis, is_found = _fitted(image, seed)
        maps = analysis.maps
        assert maps is not None
        table = maps.table()
        scores = displacement_scores(maps, truth)
        is_clean = KDTree(places).query(table[["x", "y"]])[0] > _NEAR
        known = np.isfinite(scores[:, 0])
        flagged = (table["flags"] != "").to_numpy()
        rows.append((np.sum(np.abs(scores[known]).max(axis=1) > 4), known.sum(), flagged[is_clean].mean(), is_found))
    wrong, count, flagged, found = np.sum(rows, axis=0)
    yield (
        f"{wrong:.0f} of {count:,.0f} unflagged displacements are 4 sd wrong; {flagged / len(rows):.2%} of clean "
        f"columns are flagged; a slope is found in {found:.0f} of {len(rows)} frames"
    )


def edges() -> Iterator[str]:
    """Score crystals that end, and one that changes."""
    cases = {
        "half vacuum": (scans.half_vacuum(ALL_FAULTS, seed) for seed in _seeds(20)),
        "a strip of 200 × 8,000 px": (scans.long_strip(seed, 8000) for seed in _seeds(2)),
    }
    for label, frames in cases.items():
        scores = [displacement_scores(_mapped(image), truth) for image, truth in frames]
        covered = [np.mean(np.abs(own[np.isfinite(own)]) < 1.96) for own in scores]
        extremes = f"{min(covered):.0%} to {max(covered):.0%}"
        yield f"{label}: {np.mean(covered):.1%} of displacements are covered; by frame {extremes}"
    for widening in (1.0, 0.9, 1.1):
        found = [
            scans.interface_displacements(_mapped(scans.unlike_interface(seed, widening)[0])) for seed in _seeds(5)
        ]
        ours, sd, plain = np.mean(found, axis=0)
        yield (
            f"B at an interface, dim A columns {widening:g} times as wide: off by {ours:+.2f} px (sd {sd:.2f}), "
            f"and {plain:+.2f} by plain Gaussians"
        )
