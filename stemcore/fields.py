"""The prior of the background, or of one of the rows' fields: a variance for each of its cosine waves.

The fit gives each wave's estimate, and fits to simulated data show how much of a wave gets through. Undoing that
leaves each wave as a value with known noise, whose likelihood is that of restricted maximum likelihood.
Every prior's precision is a short sum of cosines in frequency, and so links only near neighbours.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage, sparse

from stemcore.runtime.arrays import Flags, Floats, frozen

_EVIDENCE = 6.0  # nats that a background must gain over none; chance gives about one
_MEMORIES = (np.arange(8) + 0.5) / 8  # that are equally likely, as powers of the longest
_NODES = np.arange(-4, 4) * 1.1  # sds from the mode, over which a level is integrated; its lower tail is the longer
_SCORING_STEPS, _WIDEST_LEVEL = 5, 2.0  # the second is a logarithm's sd where the data only bound it
_WELL_SEEN = 0.05  # the curvature of a wave of some 30 rows: the wander shows there whatever its memory
_STANDS_OUT = 22.0  # a wave's square over its variance, which one wave in 400,000 passes by chance
_ALONE = 300.0  # the same in a scan that is otherwise exact, where faint fringes are more likely the image's own
_HEAVIEST = 9.0  # the same, beyond which a wave pulls less on the smooth spectrum
_LOUDEST = 1e15  # the same, within the range of single precision
_FAINTEST = 1e-2  # of the least noise: the variance that an unsupported field keeps, so that it can be seen to be more
_SLOWEST_HUM = 8  # half periods in the frame: a slower wave is drift
_ROW_ORDER = 16  # earlier rows that a row's prior depends on
_AS_CLOSE = 1e-3  # of the innovations' variance: a spectrum is then within about 5%, rms
_LONGEST_BY_MATRIX = 300  # up to here a product is quicker than a fast transform, whose length is seldom a handy one
_MOST_WAVES = 3000  # that a smooth spectrum is fitted to
_STIFFEST = 1e9  # the background's largest variance over its smallest, within what the solver's digits can hold


@dataclass(frozen=True, eq=False)
class FieldPrior:
    variances: Floats
    precision: sparse.coo_array  # between the field's own values
    is_supported: bool = True
    hum_wave: int = 0  # the strongest single wave, if one stands out
    matern: tuple[float, float, int] = (0.0, 0.0, 0)  # a background's level, length and power

    def draw_waves(self, rng: np.random.Generator, draws: int) -> Floats:
        """Along a last axis."""
        kicks = np.moveaxis(rng.standard_normal((draws, *self.variances.shape)), 0, -1)
        return np.multiply(kicks, np.sqrt(self.variances)[..., None], dtype=np.float32, order="C")

    def pull_on(self, waves: Floats) -> Floats:
        """The precision times the fields that have these waves."""
        return from_waves(np.divide(waves, self.variances[..., None], dtype=np.float32), self.variances.ndim)


def to_waves(values: Floats, axes: int) -> Floats:
    """Over the first axes. The transform is orthogonal."""
    return _along_axes(fft.dct, values, axes)


def from_waves(waves: Floats, axes: int) -> Floats:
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
    """What the Laplacian multiplies each wave by."""
    return frozen(functools.reduce(np.add.outer, [2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in shape]))


def _reflected(weights: Floats, shape: tuple[int, ...]) -> sparse.coo_array:
    """The filter with these centred weights, on a line or a plane that is mirrored at its ends."""
    lags, places = np.argwhere(weights) - np.array(weights.shape) // 2, np.zeros((1, 1), np.int32)
    for count, own in zip(shape, lags.T, strict=True):
        along = (np.arange(count)[:, None] + own) % (2 * count)
        places = (count * places[:, None] + np.minimum(along, 2 * count - 1 - along).astype(np.int32)).reshape(
            -1, len(own)
        )
    rows = np.repeat(np.arange(len(places), dtype=np.int32), len(lags))
    return sparse.coo_array((np.tile(weights[weights != 0], len(places)), (rows, places.ravel())), (len(places),) * 2)


def background_prior(shape: tuple[int, ...], level: float, length: float, power: int) -> FieldPrior:
    """Matérn's: a wave's variance is level / (1 + length² · curvature) ** power."""
    weights = np.pad([[1 / level]], power)
    for _ in range(power):
        weights = weights - length**2 * ndimage.laplace(weights, mode="constant")
    variances = level / (1 + length**2 * _curvatures(shape)) ** power
    return FieldPrior(variances, _reflected(weights, shape), matern=(level, length, power))


@functools.lru_cache(8)
def _cosines(lags: int, count: int) -> Floats:
    return frozen(np.cos(np.outer(np.arange(lags), np.pi * np.arange(count) / count)))


def row_prior(variances: Floats, order: int = _ROW_ORDER) -> FieldPrior:
    """The shortest autoregression that comes as close to these variances as one of this order."""
    count, lags = len(variances), np.arange(min(order, len(variances) // 4) + 1)
    cosines = _cosines(len(lags), count)
    covariances = (cosines @ variances - variances[0] / 2 + variances[-1] * cosines[:, -1] / 2) / count
    # Each row of the inverse of Cholesky's factor is the filter of that order, over the sd of its innovations.
    filters = np.linalg.inv(np.linalg.cholesky(covariances[np.abs(lags[:, None] - lags)]))
    innovations = np.diag(filters) ** -2
    enough = int(np.argmax(innovations <= (1 + _AS_CLOSE) * innovations[-1]))
    taps = filters[enough, : enough + 1]
    weights = np.correlate(taps, taps, "full")
    half = weights[len(taps) - 1 :]
    return FieldPrior(1 / (2 * half @ cosines[: len(half)] - half[0]), _reflected(weights, (count,)))


def jitter_and_wander(count: int, jitter: float, wander: float, memory: float) -> Floats:
    """Variances of the waves, for these sds and a memory in rows."""
    kept = np.exp(-1 / memory)
    return np.asarray(jitter**2 + wander**2 * (1 - kept**2) / ((1 - kept) ** 2 + kept * _curvatures((count,))))


@dataclass(frozen=True, eq=False)
class Evidence:
    """Each wave's square, whose expected value is its variance plus its noise."""

    squares: Floats
    noise: Floats

    @classmethod
    def from_fit(cls, prior: FieldPrior, estimates: Floats, truths: Floats, errors: Floats) -> "Evidence":
        """Fields whose waves are `truths` were fitted with these `errors`; draws are along the last axis."""
        variances, axes, missed = prior.variances, estimates.ndim, to_waves(errors, estimates.ndim)
        passed, lost = (np.mean(np.square(part, dtype=float), axis=-1) + 1e-300 for part in (truths + missed, missed))
        noise = np.exp(ndimage.uniform_filter(np.log(variances * lost / passed), 5 if axes == 1 else 3))
        return cls((to_waves(estimates, axes) * (1 + noise / variances)) ** 2, noise)


class _Gains:
    """In log-likelihood over no field at all. Variances are in units of the least noise, and in single precision."""

    def __init__(self, evidence: Evidence, trusted: Flags, least: float) -> None:
        self.curvatures = _curvatures(trusted.shape)[trusted].astype(np.float32)
        self._weights = (least / evidence.noise[trusted]).astype(np.float32)
        self._squares = np.minimum(evidence.squares / evidence.noise, _LOUDEST)[trusted].astype(np.float32)
        self._without = self._misfits(np.zeros(1, np.float32))

    def _misfits(self, variances: Floats) -> Floats:
        totals = variances * self._weights
        totals += 1
        ratios = self._squares / totals
        capped = np.clip(ratios, 0, _HEAVIEST)
        excess = np.clip(ratios, _HEAVIEST, np.inf, out=ratios)
        excess *= 1 / _HEAVIEST
        totals *= excess
        totals *= excess
        return np.asarray(np.add(np.log(totals, out=totals), capped, out=totals))

    def __call__(self, variances: Floats) -> Floats:
        """For each row of the trusted waves' variances."""
        return np.asarray((self._without - self._misfits(variances)).sum(axis=-1) / 2, float)

    def scores(self, parts: Floats) -> tuple[Floats, Floats]:
        """The gain's slopes and Fisher's information, by the logarithms of `parts` (cases, parts, waves) of a sum."""
        shares = parts * self._weights
        totals = shares.sum(axis=1, keepdims=True) + 1
        shares, ratios = shares / totals, self._squares / totals
        slopes = np.sum(shares * np.where(ratios < _HEAVIEST, ratios - 1, 1), axis=2, dtype=float)
        return slopes / 2, np.asarray(shares @ shares.swapaxes(1, 2) / 2, float)


def _climb(gains: Callable[[Floats], Floats], starts: Floats, bounds: Floats) -> tuple[float, Floats]:
    """The greatest gain and its (log level, log length), by a grid that shrinks about the best point."""
    steps, best = (np.indices((3, 3)).reshape(2, -1).T - 1) * (1, 0.5), starts[np.argmax(gains(starts))]
    for size in (1, 1, 0.5, 0.5, 0.25, 0.25, 0.12, 0.06):
        points = np.clip(best + size * steps, *bounds)
        best = points[np.argmax(found := gains(points))]
    return float(found.max()), best


def _grid(*axes: Floats | list[float]) -> Floats:
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))


def learn_background(evidence: Evidence) -> FieldPrior:
    shape, least = evidence.noise.shape, float(evidence.noise.min())
    trusted = np.zeros(shape, bool)
    trusted[:: 1 + trusted.size // _MOST_WAVES] = True
    trusted[0, 0] = False
    judge, found = _Gains(evidence, trusted, least), []
    for power in (2, 4):
        longest = np.log(_STIFFEST ** (1 / power) / 8) / 2

        def gains(points: Floats, power: int = power) -> Floats:
            levels, squares = np.exp(points * (1, 2)).astype(np.float32).T[..., None]
            falls = np.square(1 + squares * judge.curvatures)
            return judge(levels / (falls if power == 2 else np.square(falls)))

        starts = _grid(np.arange(-2.0, 21, 3), np.linspace(-0.7, longest, 4))
        gain, best = _climb(gains, starts, np.array([[-np.inf, -1.0], [np.inf, longest]]))
        found.append((gain, least * float(np.exp(best[0])), float(np.exp(best[1])), power))
    gain, level, length, power = max(found)
    prior = background_prior(shape, level, length, power)
    if (prior.variances / evidence.noise).max() < 10 * _FAINTEST:
        prior = background_prior(shape, 10 * _FAINTEST * least, 1.0, 2)
    return replace(prior, is_supported=gain > _EVIDENCE)


def _likely_levels(judge: _Gains, spectra: Floats) -> tuple[Floats, Floats]:
    """For each pair of `spectra` (memories, 2, waves), a grid over the posterior of their levels' logarithms.

    With it comes the logarithm of each grid's area. The priors are flat in both sds.
    """
    starts = _grid(*[np.arange(-3, 17, 2.0)] * 2)
    modes = np.tile(starts[judge(_mixed(starts, spectra[len(spectra) // 2])).argmax()], (len(spectra), 1))
    for _ in range(_SCORING_STEPS):
        slopes, information = judge.scores(np.exp(modes).astype(np.float32)[..., None] * spectra)
        covariances = np.linalg.inv(information + np.eye(2) / _WIDEST_LEVEL**2)
        modes += np.clip(np.einsum("mpq,mq->mp", covariances, slopes + 0.5), -1, 1)
    roots = np.linalg.cholesky(covariances)
    return modes[:, None] + _grid(_NODES, _NODES) @ roots.swapaxes(1, 2), np.log(np.linalg.det(roots))


def _mixed(levels: Floats, spectra: Floats) -> Floats:
    return np.asarray(np.exp(levels).astype(np.float32) @ spectra)


def learn_rows(evidence: Evidence, trusted: Flags, longest_memory: float, needed: float) -> FieldPrior:
    """Jitter and wander; and any single waves that stand out from those."""
    least = float(np.quantile(evidence.noise, 0.1))
    judge, squares = _Gains(evidence, trusted, least), longest_memory ** (2 * _MEMORIES[:, None])
    wander = (1 + squares * _WELL_SEEN) / (1 + squares * _curvatures(trusted.shape))
    spectra = np.stack([wander, np.ones_like(wander)], axis=1).astype(np.float32)
    # Where the data say little, the most likely spectrum is often none, and would leave that uncertainty out.
    # So take the posterior mean.
    levels, areas = _likely_levels(judge, spectra[..., trusted])
    gains = judge(_mixed(levels, spectra[..., trusted]))
    gain, logs = gains.max(), gains + levels.sum(axis=2) / 2 + areas[:, None]
    weights = np.exp(logs - logs.max())
    smooth = np.tensordot(np.einsum("mn,mnp->mp", weights, np.exp(levels)), spectra, 2) / weights.sum()
    smooth *= least * (gain > needed)
    trusted = trusted & (np.arange(len(trusted)) >= _SLOWEST_HUM)
    peaks = trusted & (evidence.squares > (_STANDS_OUT if smooth.any() else _ALONE) * (smooth + evidence.noise))
    # A sine that is not one of the waves spills into those beside it.
    own = (evidence.squares - evidence.noise) * (ndimage.maximum_filter(peaks, 7) & trusted)
    prior = row_prior(np.maximum(np.maximum(smooth, own), _FAINTEST * least))
    return FieldPrior(prior.variances, prior.precision, bool(gain > needed or peaks.any()), int(np.argmax(own * peaks)))
