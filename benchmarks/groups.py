"""Groups of frames, and calibration on a known cell, with a microscope's faults."""

from collections.abc import Iterator

import numpy as np

import stemcore
from stemcore.maps.field import Z_95
from stemcore.runtime.parallel import run_all
from stemcore.runtime.threads import available_cores
from stemcore.simulate.scene import PURE, RAW
from tests.maps import specimens
from tests.maps.scenes import mapped

_REPEATS = 100
_FRAMES = 5
_SHIFTS = {"first": 0.0, "same": 0.0, "other": 0.4}  # px, of 20 pm
_CALIBRATED_SEEDS = range(1000, 1050)
_SUBSTRATE_PM = 390.5
_FILM_PM = {"spacing_1": _SUBSTRATE_PM, "spacing_2": 1.03 * _SUBSTRATE_PM}


def differences() -> Iterator[str]:
    def one(repeat: int) -> tuple[bool, bool, bool]:
        seeds = iter(range(1000 * (repeat + 1), 1000 * (repeat + 2)))
        groups = {
            name: [mapped(specimens.tilted_frame(shift, next(seeds))) for _ in range(_FRAMES)]
            for name, shift in _SHIFTS.items()
        }
        *_, same, other = stemcore.compare(groups, "displacement_x").table().itertuples()
        is_false = not same.low < 0 < same.high
        is_covered = other.low < 20 * _SHIFTS["other"] < other.high
        return is_false, is_covered, other.low > 0

    false, covered, found = np.mean(run_all(one, [(k,) for k in range(_REPEATS)], available_cores()), axis=0)
    yield f"8 pm between groups of {_FRAMES} whose frames differ by 3 pm: {covered:.0%} covered, {found:.0%} found"
    yield f"where there is no difference, one is claimed in {false:.0%} of {_REPEATS} repeats"


def known_cell() -> Iterator[str]:
    def one(scene: stemcore.Scene, seed: int) -> list[float]:
        substrate, film = specimens.substrate_and_film(scene)
        maps = mapped(specimens.miscalibrated(seed, scene), reference=substrate, lattice_constant=_SUBSTRATE_PM)
        *_, film_bottom = film
        columns = maps.table().query(f"site == 'A' and y < {film_bottom}")
        covered = []
        squared_errors = []
        scores = []
        for name, true in _FILM_PM.items():
            mean = maps.mean(name, film, pm=True)
            covered.append(mean.low < true < mean.high)
            squared_errors.append((mean.value - true) ** 2)
            scores += list(((columns[f"{name}_pm"] - true) / columns[f"{name}_pm_sd"]).dropna())
        return [*covered, float(np.mean(np.abs(scores) < Z_95)), float(np.mean(squared_errors))]

    for name, scene in (("steady", PURE), ("raw", RAW)):
        tasks = [(scene, seed) for seed in _CALIBRATED_SEEDS]
        along, across, columns, squares = np.mean(run_all(one, tasks, available_cores()), axis=0)
        yield (
            f"{len(tasks)} {name} scans: the film's mean spacings are covered in {along:.0%} and {across:.0%}, and its "
            f"columns' in {columns:.0%}; means are within {np.sqrt(squares):.1f} pm rms"
        )
