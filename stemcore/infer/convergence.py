"""R-hat and effective sample sizes after Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

Draws are (chains, draws). A parameter that never changes has no diagnostics, and gets NaN.
"""

import numpy as np
from scipy import fft
from scipy.special import ndtri

from stemcore.runtime.arrays import Floats

GOOD_RHAT = 1.01
GOOD_ESS = 400
ROUGH_RHAT = 1.05
ROUGH_ESS = 100


def hpd(draws: Floats, mass: float = 0.95) -> tuple[float, float]:
    """Find the shortest interval that holds this share of the draws."""
    ordered = np.sort(draws, axis=None)
    span = int(mass * len(ordered))
    start = int(np.argmin(ordered[span:] - ordered[: len(ordered) - span]))
    return float(ordered[start]), float(ordered[start + span])


def rhat(draws: Floats) -> float:
    """Give the rank-normalised split R-hat: the worse of the draws' and of their distances from the median."""
    halves = _split(draws)
    return max(_plain_rhat(_normal_scores(halves)), _plain_rhat(_normal_scores(np.abs(halves - np.median(halves)))))


def ess_bulk(draws: Floats) -> float:
    """Give the effective sample size of the draws' ranks."""
    return _ess(_normal_scores(_split(draws)))


def ess_tail(draws: Floats) -> float:
    """Give the smaller of the effective sample sizes of the 5% and the 95% quantile."""
    sizes = [_ess(_split(draws <= edge).astype(float)) for edge in np.quantile(draws, [0.05, 0.95])]
    return float(np.fmin(sizes[0], sizes[1]))


def autocovariance(draws: Floats) -> Floats:
    """Give each chain's autocovariance at every lag."""
    length = draws.shape[1]
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(draws - draws.mean(axis=1, keepdims=True), padded)
    return fft.irfft(np.abs(spectrum) ** 2, padded)[:, :length] / length


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Floats) -> Floats:
    _, places, ties = np.unique(draws, return_inverse=True, return_counts=True)
    ranks = np.cumsum(ties) - (ties - 1) / 2
    return ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))[places].reshape(draws.shape)


def _plain_rhat(draws: Floats) -> float:
    if np.ptp(draws) == 0:
        return np.nan
    length = draws.shape[1]
    within = draws.var(axis=1, ddof=1).mean()
    if within == 0:
        return np.inf
    between = draws.mean(axis=1).var(ddof=1)
    return float(np.sqrt((length - 1) / length + between / within))


def _ess(draws: Floats) -> float:
    if np.ptp(draws) == 0:
        return np.nan
    length = draws.shape[1]
    covariance = autocovariance(draws).mean(axis=0)
    within = covariance[0] * length / (length - 1)
    overall = covariance[0] + draws.mean(axis=1).var(ddof=1)
    correlation = 1 - (within - covariance) / overall
    correlation[0] = 1
    # Geyer's rule: sum neighbouring pairs while they stay positive, and do not let them rise.
    pairs = correlation[: (length - 1) // 2 * 2].reshape(-1, 2).sum(axis=1)
    stop = int(np.argmax(pairs <= 0)) if (pairs <= 0).any() else len(pairs) - 1
    time = -1 + 2 * np.minimum.accumulate(pairs[:stop]).sum() + max(correlation[2 * stop], 0)
    return float(draws.size / max(time, 1 / np.log10(draws.size)))
