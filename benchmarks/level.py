"""The columns' whole intensities, with and without a view of the background. Each case is 40 frames."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from benchmarks.common import public_data
from stemcore.runtime.parallel import run_all
from stemcore.runtime.threads import available_cores
from tests.maps import tailed
from tests.maps.scenes import mapped
from tests.maps.specimens import Specimen

_SEEDS = range(1000, 1040)


def _line(title: str, draw: Callable[[int], Specimen]) -> str:
    def one(seed: int) -> tuple[float, float, bool]:
        specimen = draw(seed)
        mean, is_covered = tailed.mean_intensity(specimen, mapped(specimen.image))
        return mean.value, mean.high - mean.value, is_covered

    shares, reaches, covered = np.transpose(run_all(one, [(seed,) for seed in _SEEDS], available_cores()))
    return (
        f"{title}: the mean intensity is {shares.mean():.3f} of the truth, with an sd of {shares.std():.3f}; "
        f"± {reaches.mean():.3f} covers {covered.mean():.0%}"
    )


def intensities() -> Iterator[str]:
    for support in ("vacuum", "noisy", "sloping"):
        yield _line(f"a particle, {support}", partial(tailed.particle, support=support))
    for beside in ("vacuum", "glue", "phase", "grain"):
        yield _line(f"an edge beside {beside}", partial(tailed.crystal, beside=beside))
    for title, options in tailed.FULL_FRAMES.items():
        yield _line(f"a full frame of {title}", partial(tailed.crystal, **options))
    low, median, high = np.quantile(tailed.over_statstems(public_data() / "crystals/Example2.mat"), [0.1, 0.5, 0.9])
    yield f"Example2.mat: {median:.3f} of StatSTEM's cross-sections in the median; 80% are from {low:.2f} to {high:.2f}"
