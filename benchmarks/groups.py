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

_REPEATS, _FRAMES = 100, 5
_SHIFTS = {"first": 0.0, "same": 0.0, "other": 0.4}  # px, of 20 pm


def differences() -> Iterator[str]:
    def one(repeat: int) -> tuple[bool, bool, bool]:
        seeds = iter(range(1000 * (repeat + 1), 1000 * (repeat + 2)))
        groups = {
            name: [mapped(specimens.tilted_frame(shift, next(seeds))) for _ in range(_FRAMES)]
            for name, shift in _SHIFTS.items()
        }
        *_, none, true = stemcore.compare(groups, "displacement_x").table().itertuples()
        return not none.low < 0 < none.high, true.low < 20 * _SHIFTS["other"] < true.high, true.low > 0

    false, covered, found = np.mean(run_all(one, [(k,) for k in range(_REPEATS)], available_cores()), axis=0)
    yield f"8 pm between groups of {_FRAMES} whose frames differ by 3 pm: {covered:.0%} covered, {found:.0%} found"
    yield f"where there is no difference, one is claimed in {false:.0%} of {_REPEATS} repeats"


def known_cell() -> Iterator[str]:
    def one(scene: stemcore.Scene, seed: int) -> list[float]:
        substrate, film = specimens.substrate_and_film(scene)
        maps = mapped(specimens.miscalibrated(seed, scene), reference=substrate, lattice_constant=390.5)
        columns, true = maps.table().query(f"site == 'A' and y < {film[3]}"), {"1": 390.5, "2": 1.03 * 390.5}
        means = [(maps.mean(f"spacing_{k}", film, pm=True), true[k]) for k in true]
        scores = [((columns[f"spacing_{k}_pm"] - true[k]) / columns[f"spacing_{k}_pm_sd"]).dropna() for k in true]
        return [
            *(own.low < length < own.high for own, length in means),
            np.mean(np.abs(np.concatenate(scores)) < Z_95),
            np.mean([(own.value - length) ** 2 for own, length in means]),
        ]

    for name, scene in (("steady", PURE), ("raw", RAW)):
        tasks = [(scene, seed) for seed in range(1000, 1050)]
        along, across, columns, squares = np.mean(run_all(one, tasks, available_cores()), axis=0)
        yield (
            f"{len(tasks)} {name} scans: the film's mean spacings are covered in {along:.0%} and {across:.0%}, and its "
            f"columns' in {columns:.0%}; means are within {np.sqrt(squares):.1f} pm rms"
        )
