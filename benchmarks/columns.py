"""What is read from single columns, and order in space. Each case is 40 frames with a microscope's faults."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.spatial import KDTree

import stemcore
from benchmarks.peers import atomap_sublattices
from stemcore.maps.field import Z_95
from stemcore.present.maps.order import searched_modes
from stemcore.runtime.parallel import run_all
from stemcore.runtime.threads import available_cores
from stemcore.simulate.scene import ALL_FAULTS, PURE, RAW
from tests.maps import specimens
from tests.maps.scenes import mapped

_SEEDS = range(1000, 1040)
_BESIDE_ATOMAP = 5  # frames
_FIVE_SDS = 80.0  # the gain at which a particle's steps are so far apart


def _over_frames(one: Callable[[int], Any]) -> np.ndarray:
    return np.array(run_all(one, [(seed,) for seed in _SEEDS], available_cores()), float)


def _scan(seed: int) -> stemcore.Scene:
    return RAW if seed % 2 else PURE


def shapes() -> Iterator[str]:
    def elliptical(seed: int) -> tuple[float, float]:
        specimen = specimens.shaped(seed, scene=_scan(seed))
        table = mapped(specimen.image).table().query("site == 'A'")
        misses = table["ellipticity"] - specimen.at(table, "ellipticity")
        return np.mean(misses**2), np.mean(abs(misses) < Z_95 * table["ellipticity_sd"])

    def claims(seed: int) -> bool:
        survey = mapped(specimens.shaped(seed, 1.0, scene=_scan(seed)).image).crystal.survey
        return any(any(survey.shapes(site).varying) for site in (0, 1))

    def wider(seed: int) -> tuple[float, float]:
        specimen = specimens.shaped(seed, 1.0, 1.15, _scan(seed))
        table = mapped(specimen.image).table().query("site == 'A'")
        misses = table["width"] - specimen.at(table, "width")
        ratios = table["intensity"] / specimen.at(table, "intensity")
        return np.mean(abs(misses) < Z_95 * table["width_sd"]), np.std(np.log(ratios))

    squares, covered = _over_frames(elliptical).T
    yield f"ellipticity from 1.0 to 1.3: rms error {np.sqrt(squares.mean()):.3f}, {covered.mean():.1%} covered"
    yield f"round columns under an astigmatic probe: a variation is claimed in {_over_frames(claims).mean():.0%}"
    covered, error = _over_frames(wider).mean(axis=0)
    yield f"widths that differ by 15%: {covered:.1%} covered; intensities, which vary by 8.1%, are out by {error:.1%}"
    theirs = []
    for seed in _SEEDS[:_BESIDE_ATOMAP]:
        specimen = specimens.shaped(seed, scene=_scan(seed))
        found = atomap_sublattices(specimen.image.pixels)[0]
        points = np.column_stack([found.x_position, found.y_position])
        true = specimen.places
        nearest = KDTree(np.column_stack([true.real, true.imag])).query(points)[1]
        is_inner = (np.abs(points - PURE.size / 2) < PURE.size / 2 - 10).all(axis=1)
        theirs.append(np.mean((found.ellipticity - specimen.true["ellipticity"][nearest])[is_inner] ** 2))
    ours = np.sqrt(squares[:_BESIDE_ATOMAP].mean())
    yield f"on {_BESIDE_ATOMAP} frames, Atomap's rms error is {np.sqrt(np.mean(theirs)):.3f}, and ours {ours:.3f}"


def tilts() -> Iterator[str]:
    def one(seed: int) -> tuple[float, float]:
        specimen = specimens.tilted_pair(seed)
        profile, true = specimens.tilt_profile(specimen, mapped(specimen.image))
        return np.mean((profile["value"] - true) ** 2), np.mean((profile["low"] < true) & (true < profile["high"]))

    squares, covered = _over_frames(one).mean(axis=0)
    yield f"±5° by HAADF and ABF: planes within {np.sqrt(squares):.2f}° rms, {covered:.1%} covered"


def order() -> Iterator[str]:
    def modulated(seed: int) -> tuple[bool, bool, float]:
        maps = mapped(specimens.modulated(seed, scene=_scan(seed)).image)
        modes = [
            mode for mode in maps.crystal.periodic_modes("displacement_x", 0) if abs(mode.period_cells - 3.3) < 0.2
        ]
        size = modes[0].amplitude if modes else None
        return bool(modes), bool(size and size.low < 0.15 < size.high), size.value if size else np.nan

    def claims(seed: int) -> bool:
        return bool(searched_modes(mapped(specimens.modulated(seed, 0.0, scene=_scan(seed)).image).crystal))

    def in_a_relaxor(seed: int) -> bool:
        return bool(searched_modes(mapped(stemcore.simulate_image(ALL_FAULTS, seed=seed)[0]).crystal))

    def correlated(seed: int) -> tuple[float, float, bool]:
        maps = mapped(specimens.patchy(seed, scene=_scan(seed)).image)
        found = [maps.correlation(name) for name in ("displacement_x", "displacement_y")]
        covered = np.mean([own.low < 3 * PURE.spacing < own.high for own in found])
        return float(covered), found[0].length / PURE.spacing, bool(searched_modes(maps.crystal))

    found, covered, size = np.nanmean(_over_frames(modulated), axis=0)
    yield f"0.15 px every 3.3 cells: found in {found:.0%}, covered in {covered:.0%}, {size:.3f} px on average"
    yield f"a mode is claimed in {_over_frames(claims).mean():.0%} of pure frames"
    yield f"and in {_over_frames(in_a_relaxor).mean():.0%} of relaxors"
    covered, lengths, modes = _over_frames(correlated).T
    yield (
        f"a correlation length of 3 cells: {covered.mean():.0%} covered, {np.nanmedian(lengths):.1f} in the median; "
        f"a mode is claimed in {modes.mean():.0%}"
    )


def counts() -> Iterator[str]:
    def one(seed: int) -> tuple[float, ...]:
        specimen = specimens.particle(seed, _FIVE_SDS, background=0.0 if seed % 4 == 0 else 60.0)
        maps = mapped(specimen.image, count=True)
        table = maps.table()
        true = specimen.places
        distances = KDTree(table[["x", "y"]]).query(np.column_stack([true.real, true.imag]))[0]
        found = maps.crystal.survey.counts(0, maps.settings)
        apart = np.nan if isinstance(found, str) else np.median(np.diff(found.means)) / found.sd
        right = np.mean(table["count"] == specimen.at(table, "count"))
        return (
            np.mean(distances < 4),
            len(table) / np.sum(distances < 4) - 1,
            apart,
            right,
            table["count_probability"].mean(),
        )

    def claims(seed: int) -> bool:
        return bool(mapped(specimens.particle(seed, is_continuous=True).image, count=True).crystal.has_counts)

    frames = _over_frames(one)
    found, false, apart, right, stated = np.nanmean(frames, axis=0)
    _, _, counted, _, _ = np.isfinite(frames).mean(axis=0)
    yield f"particles up to 10 atoms thick: {found:.1%} of the columns are found, and {false:.1%} are false"
    yield (
        f"with steps {apart:.1f} sds apart, {counted:.0%} of the frames are counted and "
        f"{right:.1%} of all counts are right, where {stated:.1%} is stated"
    )
    yield f"with a continuous thickness, counts are claimed in {_over_frames(claims).mean():.0%}"
