"""The prior of the background, or of one of the rows' fields: a variance for each of its cosine waves.

The fit gives each wave's estimate, and fits to simulated data show how much of a wave gets through. Undoing that
leaves each wave as a value with known noise, whose likelihood is that of restricted maximum likelihood.
Every prior's precision is a short sum of cosines in frequency, and so links only near neighbours.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, sparse

from stemcore.runtime.arrays import Flags, Floats, frozen

_EVIDENCE = 6.0  # nats that a background must gain over none; chance gives about one
_MEMORIES = (np.arange(8) + 0.5) / 8  # that are equally likely, as powers of the longest
_NODES = np.arange(-4, 4) * 1.1  # sds from the mode, over which a level is integrated; its lower tail is the longer
_SCORING_STEPS = 5
_WIDEST_LEVEL = 2.0  # the sd of a level's logarithm, where the data only bound it
_WELL_SEEN = 0.05  # the curvature of a wave of some 30 rows: the wander shows there whatever its memory
_STANDS_OUT = 22.0  # a wave's square over its variance, which one wave in 400,000 passes by chance
_ALONE = 300.0  # the same in a scan that is otherwise exact, where faint fringes are more likely the image's own
_HEAVIEST = 9.0  # the same, beyond which a wave pulls less on the smooth spectrum
_LOUDEST = 1e15  # the same, within the range of single precision
_FAINTEST = 1e-2  # of the least noise: the variance that any wave keeps, so that it can be seen to be more
_SLOWEST_HUM = 8  # half periods in the frame: a slower wave is drift
_ROW_ORDER = 16  # earlier rows that a row's prior depends on
_AS_CLOSE = 1e-3  # of the innovations' variance: a spectrum is then within about 5%, rms
_LONGEST_BY_MATRIX = 300  # up to here a product is quicker than a fast transform, whose length is seldom a handy one
_MOST_WAVES = 3000  # that a smooth spectrum is fitted to
_STIFFEST = 1e9  # the background's largest variance over its smallest, within what the solver's digits can hold


class Matern(NamedTuple):
    """Matérn's spectrum: a wave's variance is level / (1 + length² · curvature) ** power."""

    level: float
    length: float
    power: int


@dataclass(frozen=True, eq=False)
class FieldPrior:
    """A Gaussian prior on a line or a plane of values, whose cosine waves are independent."""

    variances: Floats  # of the waves
    precision: sparse.coo_array  # between the field's own values
    is_supported: bool = True  # the data show that there is such a field
    hum_wave: int = 0  # the strongest single wave, if one stands out
    matern: Matern | None = None  # of a background

    def draw_waves(self, rng: np.random.Generator, draws: int) -> Floats:
        """Draw the waves of so many fields, along a last axis."""
        normals = np.moveaxis(rng.standard_normal((draws, *self.variances.shape)), 0, -1)
        return np.multiply(normals, np.sqrt(self.variances)[..., None], dtype=np.float32, order="C")

    def pull_on(self, waves: Floats) -> Floats:
        """Return the precision times the fields that have these waves."""
        return from_waves(np.divide(waves, self.variances[..., None], dtype=np.float32), self.variances.ndim)


def to_waves(values: Floats, axes: int) -> Floats:
    """Apply the orthogonal cosine transform along so many of the first axes."""
    return _along_axes(fft.dct, values, axes)


def from_waves(waves: Floats, axes: int) -> Floats:
    """Invert `to_waves`."""
    return _along_axes(fft.idct, waves, axes)


def _along_axes(transform: Callable[..., Floats], values: Floats, axes: int) -> Floats:
    for axis, count in enumerate(values.shape[:axes]):
        if count > _LONGEST_BY_MATRIX:
            values = transform(values, axis=axis, norm="ortho")
        else:
            lines = values.reshape(math.prod(values.shape[:axis]), count, math.prod(values.shape[axis + 1 :]))
            values = (_as_matrix(transform, count, values.dtype) @ lines).reshape(values.shape)
    return values


@functools.lru_cache(16)
def _as_matrix(transform: Callable[..., Floats], count: int, dtype: np.dtype) -> Floats:
    return frozen(transform(np.eye(count, dtype=dtype), axis=0, norm="ortho"))


@functools.lru_cache(8)
def _curvatures(shape: tuple[int, ...]) -> Floats:
    """Return what minus the Laplacian multiplies each wave by."""
    along_each_axis = [2 - 2 * np.cos(np.pi * np.arange(count) / count) for count in shape]
    return frozen(functools.reduce(np.add.outer, along_each_axis))


def _filter_matrix(weights: Floats, shape: tuple[int, ...]) -> sparse.coo_array:
    """Return the matrix of the filter with these centred weights, on a line or a plane that is mirrored at its ends."""
    lags = np.argwhere(weights) - np.array(weights.shape) // 2
    sources = np.zeros((1, 1), np.int32)  # (values, lags) flat indices, which are built up axis by axis
    for count, own_lags in zip(shape, lags.T, strict=True):
        wrapped = (np.arange(count)[:, None] + own_lags) % (2 * count)
        mirrored = np.minimum(wrapped, 2 * count - 1 - wrapped).astype(np.int32)
        sources = (count * sources[:, None] + mirrored).reshape(-1, len(lags))
    size = len(sources)
    targets = np.repeat(np.arange(size, dtype=np.int32), len(lags))
    return sparse.coo_array((np.tile(weights[weights != 0], size), (targets, sources.ravel())), (size, size))


def background_prior(shape: tuple[int, ...], matern: Matern) -> FieldPrior:
    """Return the prior of a plane of this shape that has Matérn's spectrum."""
    level, length, power = matern
    weights = np.pad([[1 / level]], power)
    for _ in range(power):
        weights = weights - length**2 * ndimage.laplace(weights, mode="constant")
    variances = level / (1 + length**2 * _curvatures(shape)) ** power
    return FieldPrior(variances, _filter_matrix(weights, shape), matern=matern)


@functools.lru_cache(8)
def _cosines(lags: int, count: int) -> Floats:
    return frozen(np.cos(np.outer(np.arange(lags), np.pi * np.arange(count) / count)))


def row_prior(variances: Floats, order: int = _ROW_ORDER) -> FieldPrior:
    """Return the shortest autoregression that comes as close to these variances of the waves as one of this order."""
    count = len(variances)
    lags = np.arange(min(order, count // 4) + 1)
    cosines = _cosines(len(lags), count)
    covariances = (cosines @ variances - variances[0] / 2 + variances[-1] * cosines[:, -1] / 2) / count
    # Each row of the inverse of Cholesky's factor is the filter of that order, over the sd of its innovations.
    filters = np.linalg.inv(np.linalg.cholesky(covariances[np.abs(lags[:, None] - lags)]))
    innovations = np.diag(filters) ** -2
    enough = int(np.argmax(innovations <= (1 + _AS_CLOSE) * innovations[-1]))
    taps = filters[enough, : enough + 1]
    weights = np.correlate(taps, taps, "full")
    from_centre = weights[enough:]
    precisions = 2 * from_centre @ cosines[: len(from_centre)] - from_centre[0]
    return FieldPrior(1 / precisions, _filter_matrix(weights, (count,)))


def jitter_and_wander(count: int, jitter: float, wander: float, memory: float) -> Floats:
    """Return the waves' variances for rows with white jitter and autoregressive wander of these sds and this memory."""
    correlation = np.exp(-1 / memory)
    response = (1 - correlation) ** 2 + correlation * _curvatures((count,))
    return jitter**2 + wander**2 * (1 - correlation**2) / response


@dataclass(frozen=True, eq=False)
class Evidence:
    """Each wave's square, whose expected value is its variance plus its noise."""

    squares: Floats
    noise: Floats

    @classmethod
    def from_fit(cls, prior: FieldPrior, estimates: Floats, truths: Floats, errors: Floats) -> "Evidence":
        """Undo the shrinkage of a field's `estimates` under a prior.

        Simulated fields, whose waves are `truths`, were fitted with these `errors`; draws are along the last axis.
        """
        axes = estimates.ndim
        missed = to_waves(errors, axes)
        power_passed = np.mean(np.square(truths + missed, dtype=float), axis=-1) + 1e-300
        power_lost = np.mean(np.square(missed, dtype=float), axis=-1) + 1e-300
        log_noise = np.log(prior.variances * power_lost / power_passed)
        noise = np.exp(ndimage.uniform_filter(log_noise, 5 if axes == 1 else 3))
        unshrunk = to_waves(estimates, axes) * (1 + noise / prior.variances)
        return cls(unshrunk**2, noise)


class _Likelihood:
    """The likelihood of the trusted waves, in single precision. Variances are in units of the least noise."""

    def __init__(self, evidence: Evidence, trusted: Flags, least_noise: float) -> None:
        self.curvatures = _curvatures(trusted.shape)[trusted].astype(np.float32)
        self._weights = (least_noise / evidence.noise[trusted]).astype(np.float32)
        self._squares = np.minimum(evidence.squares / evidence.noise, _LOUDEST)[trusted].astype(np.float32)
        self._without_a_field = self._deviances(np.zeros(1, np.float32))

    def _deviances(self, variances: Floats) -> Floats:
        """Return each wave's Gaussian deviance, which beyond `_HEAVIEST` grows only with its square's logarithm."""
        totals = variances * self._weights + 1
        ratios = self._squares / totals
        excess = np.maximum(ratios, _HEAVIEST) * (1 / _HEAVIEST)
        return np.log(totals * excess * excess) + np.minimum(ratios, _HEAVIEST)

    def gains(self, variances: Floats) -> Floats:
        """Return the gain in log-likelihood over no field at all, for each row of the waves' variances."""
        return np.asarray((self._without_a_field - self._deviances(variances)).sum(axis=-1) / 2, float)

    def scores(self, parts: Floats) -> tuple[Floats, Floats]:
        """Return the gradient and Fisher's information, by the logarithms of `parts` (cases, parts, waves) of a sum."""
        scaled = parts * self._weights
        totals = scaled.sum(axis=1, keepdims=True) + 1
        shares = scaled / totals
        ratios = self._squares / totals
        gradient = np.sum(shares * np.where(ratios < _HEAVIEST, ratios - 1, 1), axis=2, dtype=float) / 2
        return gradient, np.asarray(shares @ shares.swapaxes(1, 2) / 2, float)


def _grid(*axes: Floats) -> Floats:
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))


def learn_background(evidence: Evidence) -> FieldPrior:
    """Return the Matérn prior of the most likely smoothness, given a background's waves, and of its mean level.

    Where other parameters could stand in for it, the most likely level is often none, and they then would.
    """
    shape = evidence.noise.shape
    least_noise = float(evidence.noise.min())
    trusted = np.zeros(shape, bool)
    trusted[:: 1 + trusted.size // _MOST_WAVES] = True
    trusted[0, 0] = False  # the mean belongs to the trend
    likelihood = _Likelihood(evidence, trusted, least_noise)
    gain, best = max(_most_likely_matern(likelihood, power) for power in (2, 4))
    if gain < _EVIDENCE:
        best = Matern(level=1.0, length=1.0, power=2)  # nothing shows its smoothness
    levels = best.level * np.exp(np.arange(-4, 4, 0.25))
    falls = (1 + best.length**2 * likelihood.curvatures) ** best.power
    gains = likelihood.gains((levels[:, None] / falls).astype(np.float32))
    level = np.average(levels, weights=np.exp(gains - gains.max()) * np.sqrt(levels))  # the prior is flat in the sd
    prior = background_prior(shape, best._replace(level=least_noise * float(level)))
    return replace(prior, is_supported=gain > _EVIDENCE)


def _most_likely_matern(likelihood: _Likelihood, power: int) -> tuple[float, Matern]:
    """Search (log level, log length) by a grid that shrinks about the best point. Return its gain, and its spectrum."""

    def gains(points: Floats) -> Floats:
        levels, squared_lengths = np.exp(points * (1, 2)).astype(np.float32).T[..., None]
        falls = np.square(1 + squared_lengths * likelihood.curvatures)
        if power == 4:
            falls = np.square(falls)  # which is much faster than a general power
        return likelihood.gains(levels / falls)

    longest = np.log(_STIFFEST ** (1 / power) / 8) / 2
    starts = _grid(np.arange(-2.0, 21, 3), np.linspace(-0.7, longest, 4))
    best = starts[np.argmax(gains(starts))]
    steps = (np.indices((3, 3)).reshape(2, -1).T - 1) * (1, 0.5)
    for size in (1, 1, 0.5, 0.5, 0.25, 0.25, 0.12, 0.06):
        points = np.clip(best + size * steps, (-np.inf, -1.0), (np.inf, longest))
        found = gains(points)
        best = points[np.argmax(found)]
    log_level, log_length = best
    return float(found.max()), Matern(float(np.exp(log_level)), float(np.exp(log_length)), power)


def learn_rows(
    evidence: Evidence, trusted: Flags, longest_memory: float, needed: float, passed: Floats | float = 1.0
) -> FieldPrior:
    """Return a field's prior: jitter, wander, and any single waves that stand out.

    It is supported by such a wave, or if the rest gain the `needed` nats. A filter has `passed` this share of each
    wave's variance.
    """
    evidence = Evidence(evidence.squares / passed, evidence.noise / passed)
    least_noise = float(np.quantile(evidence.noise, 0.1))
    gain, smooth = _mean_jitter_and_wander(_Likelihood(evidence, trusted, least_noise), trusted, longest_memory)
    has_smooth_part = gain > needed
    smooth = least_noise * smooth

    may_be_hum = trusted & (np.arange(len(trusted)) >= _SLOWEST_HUM)
    threshold = _STANDS_OUT if has_smooth_part else _ALONE
    is_peak = may_be_hum & (evidence.squares > threshold * (smooth + evidence.noise))
    # A sine that is not one of the waves spills into those beside it.
    is_near_peak = may_be_hum & ndimage.maximum_filter(is_peak, 7)
    hum = np.where(is_near_peak, evidence.squares - evidence.noise, 0)
    prior = row_prior(passed * np.maximum(np.maximum(smooth, hum), _FAINTEST * least_noise))
    strongest = int(np.argmax(np.where(is_peak, hum, 0)))
    return replace(prior, is_supported=bool(has_smooth_part or is_peak.any()), hum_wave=strongest)


def _mean_jitter_and_wander(likelihood: _Likelihood, trusted: Flags, longest_memory: float) -> tuple[float, Floats]:
    """Return the greatest gain of any jitter and wander, and the posterior mean of their spectrum.

    Where the data say little, the most likely spectrum is often none, and would leave that uncertainty out.
    """
    squared_memories = longest_memory ** (2 * _MEMORIES[:, None])
    wander = (1 + squared_memories * _WELL_SEEN) / (1 + squared_memories * _curvatures(trusted.shape))
    spectra = np.stack([wander, np.ones_like(wander)], axis=1).astype(np.float32)  # (memories, 2, waves)
    log_levels, log_areas = _likely_levels(likelihood, spectra[..., trusted])
    gains = likelihood.gains(_mixed(log_levels, spectra[..., trusted]))
    log_weights = gains + log_levels.sum(axis=2) / 2 + log_areas[:, None]
    weights = np.exp(log_weights - log_weights.max())
    levels = np.einsum("mn,mnp->mp", weights, np.exp(log_levels))
    return float(gains.max()), np.tensordot(levels, spectra, 2) / weights.sum()


def _likely_levels(likelihood: _Likelihood, spectra: Floats) -> tuple[Floats, Floats]:
    """Lay a grid over the posterior of the log levels of each pair of `spectra` (memories, 2, waves).

    Return the grids, and the logarithm of each one's area. The priors are flat in both sds.
    """
    trials = np.arange(-3, 17, 2.0)
    starts = _grid(trials, trials)
    typical = spectra[len(spectra) // 2]
    modes = np.tile(starts[likelihood.gains(_mixed(starts, typical)).argmax()], (len(spectra), 1))
    for _ in range(_SCORING_STEPS):
        gradient, information = likelihood.scores(np.exp(modes).astype(np.float32)[..., None] * spectra)
        covariances = np.linalg.inv(information + np.eye(2) / _WIDEST_LEVEL**2)
        modes += np.clip(np.einsum("mpq,mq->mp", covariances, gradient + 0.5), -1, 1)
    roots = np.linalg.cholesky(covariances)
    return modes[:, None] + _grid(_NODES, _NODES) @ roots.swapaxes(1, 2), np.log(np.linalg.det(roots))


def _mixed(log_levels: Floats, spectra: Floats) -> Floats:
    return np.exp(log_levels).astype(np.float32) @ spectra
