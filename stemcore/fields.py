"""The prior of the background, or of one of the rows' fields: a variance for each of its cosine waves.

The fit gives each wave's estimate, and fits to simulated data show how much of a wave gets through. Undoing that
leaves each wave as a value with known noise, whose likelihood is that of restricted maximum likelihood.
Every prior's precision is a short sum of cosines in frequency, and so links only near neighbours.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft, linalg, ndimage, sparse

from stemcore.runtime.arrays import Flags, Floats

_EVIDENCE = 6.0  # nats that a background must gain over none; chance gives about one
_WALKERS, _WALK = 24, 40
_STANDS_OUT = 22.0  # a wave's square over its variance, which one wave in 400,000 passes by chance
_ALONE = 300.0  # the same in a scan that is otherwise exact, where faint fringes are more likely the image's own
_HEAVIEST = 9.0  # the same, beyond which a wave pulls less on the smooth spectrum
_FAINTEST = 1e-2  # of the least noise: the variance that an unsupported field keeps, so that it can be seen to be more
_SLOWEST_HUM = 8  # half periods in the frame: a slower wave is drift
_ROW_ORDER = 16  # earlier rows that a row's prior depends on
_MOST_WAVES = 3000  # that a smooth spectrum is fitted to
_STIFFEST = 1e9  # the background's largest variance over its smallest, within what the solver's digits can hold


@dataclass(frozen=True, eq=False)
class FieldPrior:
    variances: Floats
    precision: sparse.coo_array  # between the field's own values
    is_supported: bool = True
    hum_wave: int = 0  # the strongest single wave, if one stands out

    def draw(self, rng: np.random.Generator, draws: int) -> Floats:
        """Along a last axis."""
        kicks = np.moveaxis(rng.standard_normal((draws, *self.variances.shape)), 0, -1)
        return from_waves(np.sqrt(self.variances)[..., None] * kicks, self.variances.ndim)


def to_waves(values: Floats, axes: int) -> Floats:
    """Over the first axes. The transform is orthogonal."""
    return np.asarray(fft.dctn(values, axes=range(axes), norm="ortho"))


def from_waves(waves: Floats, axes: int) -> Floats:
    return np.asarray(fft.idctn(waves, axes=range(axes), norm="ortho"))


def _curvatures(shape: tuple[int, ...]) -> Floats:
    """What the Laplacian multiplies each wave by."""
    return np.asarray(sum(np.meshgrid(*(2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in shape), indexing="ij")))


def _reflected(weights: Floats, count: int) -> sparse.coo_array:
    """The symmetric filter with these weights at lags 0, 1, ..., on a line that is mirrored at its ends."""
    lags = np.arange(1 - len(weights), len(weights))
    rows, places = np.repeat(np.arange(count), len(lags)), (np.arange(count)[:, None] + lags).ravel() % (2 * count)
    mirrored = np.minimum(places, 2 * count - 1 - places)
    return sparse.coo_array((np.tile(weights[np.abs(lags)], count), (rows, mirrored)), (count, count))


def background_prior(shape: tuple[int, ...], level: float, length: float, power: int) -> FieldPrior:
    """Matérn's: a wave's variance is level / (1 + length² · curvature) ** power."""
    down, across = (_reflected(np.array([2.0, -1.0]), count) for count in shape)
    step = sparse.csr_array(sparse.eye_array(shape[0] * shape[1]) + length**2 * sparse.kronsum(across, down))
    precision = step / level
    for _ in range(power - 1):
        precision = precision @ step
    return FieldPrior(level / (1 + length**2 * _curvatures(shape)) ** power, precision.tocoo())


def row_prior(variances: Floats, order: int = _ROW_ORDER) -> FieldPrior:
    """The autoregression that comes closest to these variances."""
    count, frequencies = len(variances), np.pi * np.arange(len(variances)) / len(variances)
    cosines = np.cos(np.outer(np.arange(min(order, count // 4) + 1), frequencies))
    covariances = (cosines @ variances - variances[0] / 2 + variances[-1] * cosines[:, -1] / 2) / count
    taps = linalg.solve_toeplitz(covariances, np.eye(len(covariances))[0])
    weights = np.correlate(taps, taps, "full")[len(taps) - 1 :] / taps[0]
    return FieldPrior(1 / (2 * weights @ cosines - weights[0]), _reflected(weights, count))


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
        """`truths` were drawn from the prior and fitted with these `errors`; draws are along the last axis."""
        variances, axes = prior.variances, estimates.ndim
        passed, lost = (np.mean(to_waves(part, axes) ** 2, axis=-1) + 1e-300 for part in (truths + errors, errors))
        noise = np.exp(ndimage.uniform_filter(np.log(variances * lost / passed), 5 if axes == 1 else 3))
        return cls((to_waves(estimates, axes) * (1 + noise / variances)) ** 2, noise)

    def gains(self, trusted: Flags, variances: Floats) -> Floats:
        """In log-likelihood over no field at all, for each row of the trusted waves' variances."""
        noise = self.noise[trusted]
        totals = np.vstack([variances, 0 * noise]) + noise
        ratios = self.squares[trusted] / totals
        misfits = np.log(totals * np.maximum(ratios / _HEAVIEST, 1) ** 2) + np.minimum(ratios, _HEAVIEST)
        return np.asarray((misfits[-1].sum() - misfits[:-1].sum(axis=1)) / 2)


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
    curvatures, trusted = _curvatures(shape), np.zeros(shape, bool)
    trusted[:: 1 + trusted.size // _MOST_WAVES] = True
    trusted[0, 0] = False
    at, found = curvatures[trusted], []
    for power in (2, 4):
        longest = np.log(_STIFFEST ** (1 / power) / 8) / 2

        def gains(points: Floats, power: int = power) -> Floats:
            return evidence.gains(trusted, np.exp(points[:, :1]) / (1 + np.exp(2 * points[:, 1:]) * at) ** power)

        starts = _grid(np.log(least) + np.arange(-2, 21, 3), np.linspace(-0.7, longest, 4))
        gain, best = _climb(gains, starts, np.array([[-np.inf, -1.0], [np.inf, longest]]))
        found.append((gain, float(np.exp(best[0])), float(np.exp(best[1])), power))
    gain, level, length, power = max(found)
    prior = background_prior(shape, level, length, power)
    if (prior.variances / evidence.noise).max() < 10 * _FAINTEST:
        prior = background_prior(shape, 10 * _FAINTEST * least, 1.0, 2)
    return FieldPrior(prior.variances, prior.precision, gain > _EVIDENCE)


def learn_rows(evidence: Evidence, trusted: Flags, longest_memory: float, needed: float) -> FieldPrior:
    """Jitter and wander; and any single waves that stand out from those."""
    curvatures, least = _curvatures(trusted.shape), np.log(np.quantile(evidence.noise, 0.1))

    def variances(points: Floats, at: Floats = curvatures[trusted]) -> Floats:
        """Logarithms of the wander's level, its memory, and the jitter's level."""
        return np.asarray(np.exp(points[:, :1]) / (1 + np.exp(2 * points[:, 1:2]) * at) + np.exp(points[:, 2:]))

    def gains(points: Floats) -> Floats:
        return evidence.gains(trusted, variances(points))

    # Where the data say little, the most likely spectrum is often none, and would leave that uncertainty out.
    # So take the posterior mean, with flat priors on both sds, from a short Metropolis walk of many points at once.
    rng, levels, longest = np.random.default_rng(0), least + np.arange(-3, 17, 2.0), np.log(longest_memory)
    starts = _grid(levels + 2, longest * np.array([0.2, 0.5, 0.8]), levels)
    points = np.tile(starts[np.argmax(gains(starts))], (_WALKERS, 1))
    present, gain, visited = gains(points), -np.inf, []
    for _ in range(_WALK):
        steps = rng.standard_normal(points.shape) * (1, 0.4, 1) * rng.choice([0.15, 0.5, 1.5], points.shape)
        found, allowed = gains(points + steps), np.abs((points + steps)[:, 1] - longest / 2) < longest / 2
        moves = allowed & (-rng.standard_exponential(_WALKERS) < found - present + (steps[:, 0] + steps[:, 2]) / 2)
        points, present = np.where(moves[:, None], points + steps, points), np.where(moves, found, present)
        gain = max(gain, present.max())
        visited.append(points)
    smooth = variances(np.vstack(visited[_WALK // 2 :: 3]), curvatures).mean(axis=0) * (gain > needed)
    trusted = trusted & (np.arange(len(trusted)) >= _SLOWEST_HUM)
    peaks = trusted & (evidence.squares > (_STANDS_OUT if smooth.any() else _ALONE) * (smooth + evidence.noise))
    # A sine that is not one of the waves spills into those beside it.
    own = (evidence.squares - evidence.noise) * (ndimage.maximum_filter(peaks, 7) & trusted)
    prior = row_prior(np.maximum(np.maximum(smooth, own), _FAINTEST * np.exp(least)))
    return FieldPrior(prior.variances, prior.precision, bool(gain > needed or peaks.any()), int(np.argmax(own * peaks)))
