"""A site's column shape: an elliptical Gaussian, a skirt of concentric ones, and small terms that break its symmetry.

A shape is 1 at its centre, and is tapered to nothing at the reach. What a real skirt holds beyond that is smooth,
and counts as background.
"""

import functools
import itertools

import numpy as np

from stemcore.measure.kernels.records import SHAPE_SIZE
from stemcore.runtime.arrays import Flags, Floats

LOG_WIDTH, ELLIPSE, SKIRT, ASYMMETRY, OUTLINE = 0, slice(1, 3), slice(3, 7), slice(7, 11), slice(11, 15)
# Each group of parameters, with the largest prior sd that it may take. A group that the image does not support is zero.
GROUPS = {"ellipse": (ELLIPSE, 0.15), "skirt": (SKIRT, 0.2), "asymmetry": (ASYMMETRY, 0.05), "outline": (OUTLINE, 0.05)}
_SKIRT_WIDTHS = (0.6, 1.5, 2.2, 3.2)
# Of the group's sd. A wide term holds more light for its height, and would otherwise pass for the background.
_SKIRT_SHARES = np.minimum((_SKIRT_WIDTHS[1] / np.array(_SKIRT_WIDTHS)) ** 2, 1)
_TAPER_FROM = 0.55  # of the reach
_LOG_WIDTH_SD = 0.5
_OWN_SHARE = 0.35  # of a group's sd: one probe makes every site's shape, so they differ less than they are unknown
_SCALES = (0.0, 0.1, 0.3, 1.0)
_EVIDENCE = 3.0  # nats that a group must gain, which chance gives less than once in a hundred
_ROUNDING = 1e-9
_FITTED_TO = 2.0  # widths
_FINEST = 0.5  # widths: a sum in such steps is exact for every term of a shape


def metric(shape: Floats) -> Floats:
    """Turns an offset in pixels into one in widths."""
    first, second = shape[ELLIPSE]
    scale = np.exp(-shape[LOG_WIDTH]) / np.sqrt(1 - first**2 - second**2)
    return np.asarray(scale * np.array([[1 - first, -second], [-second, 1 + first]]))


def _bell(squares: Floats) -> Floats:
    # Smaller numbers than this leave single precision's range, where arithmetic is very slow.
    return np.asarray(np.exp(np.clip(squares, 0, 50) * -0.5))


def terms(shape: Floats, x: Floats, y: Floats) -> Floats:
    """The Gaussian, then what each parameter from SKIRT on multiplies."""
    (xx, xy), (yx, yy) = metric(shape).tolist()
    return _terms_in_widths(xx * x + xy * y, yx * x + yy * y)


def _terms_in_widths(u: Floats, v: Floats) -> Floats:
    squares, real, imaginary = u * u + v * v, u * u - v * v, 2 * u * v
    core, skirts = _bell(squares), [_bell(squares / width**2) for width in _SKIRT_WIDTHS]
    # Coma is orthogonal to a shift, so that a column's position stays its best-fitting centre. Each term peaks near 1.
    coma, wide = (squares - 2) * core, skirts[1] / 1.6
    threefold = (real * u - imaginary * v) * core, (real * v + imaginary * u) * core
    fourfold = (real**2 - imaginary**2) * core / 2, real * imaginary * core
    angular = u * coma, v * coma, *threefold, *fourfold, real * wide, imaginary * wide
    return np.array([core, *(skirt - core for skirt in skirts), *angular])


def radial(shape: Floats, squares: Floats) -> tuple[Floats, Floats]:
    """At these squared distances in widths: its round part, and how fast that falls with half of them."""
    widths, shares = (1.0, *_SKIRT_WIDTHS), (1 - float(shape[SKIRT].sum()), *shape[SKIRT].tolist())
    bells = [(share * _bell(squares / width**2), width) for share, width in zip(shares, widths, strict=True) if share]
    return np.asarray(sum(bell for bell, _ in bells)), np.asarray(sum(bell / width**2 for bell, width in bells))


def taper(radii: Floats, reach: float, start: float = _TAPER_FROM) -> Floats:
    along = np.clip((radii / reach - start) / (1 - start), 0, 1)
    return np.asarray(1 - along * along * along * (10 - 15 * along + 6 * along**2))


def profile(shape: Floats, x: Floats, y: Floats, reach: float) -> Floats:
    """At these offsets from the column, in pixels."""
    whole = np.tensordot(np.append(1, shape[SKIRT.start :]), terms(shape, x, y), 1)
    return np.asarray(whole * taper(np.hypot(x, y), reach))


def within_range(shapes: Floats, starts: Floats) -> Floats:
    """Within a factor of two of the starting width, and with axes in a ratio under six."""
    limits = np.full(SHAPE_SIZE, np.inf)
    limits[LOG_WIDTH], limits[ELLIPSE] = np.log(2), 0.5
    return np.asarray(np.clip(shapes, starts - limits, starts + limits))


def in_use(shapes: Floats, scales: dict[str, float]) -> Flags:
    """The parameters that these shapes have, or that their prior allows."""
    return np.asarray((np.diag(prior_covariance(1, scales)) > 0) | (np.abs(shapes) > _ROUNDING).any(axis=0))


def prior_covariance(sites: int, scales: dict[str, float]) -> Floats:
    """Of all sites' parameters, one site after another. Each width is about its starting value, the rest about 0."""
    shared = np.zeros(SHAPE_SIZE)
    for name, (places, sd) in GROUPS.items():
        shared[places] = (sd * scales.get(name, 0)) ** 2
    shared[SKIRT] *= _SKIRT_SHARES**2
    own = _OWN_SHARE**2 * shared
    own[LOG_WIDTH] = _LOG_WIDTH_SD**2
    return np.tile(np.diag(shared), (sites, sites)) + np.diag(np.tile(own, sites))


def posterior_covariance(information: Floats, prior: Floats) -> Floats:
    """Holds also where the prior pins some parameters."""
    return np.asarray(np.linalg.solve(np.eye(len(prior)) + prior @ information, prior))


def supported_scales(information: Floats, linear: Floats, groups: list[str]) -> dict[str, float]:
    """The groups' prior scales with the most evidence, for a log-likelihood of linearᵀθ − θᵀ information θ / 2."""
    sites = len(linear) // SHAPE_SIZE
    widths = prior_covariance(sites, {})
    parts = np.reshape([prior_covariance(sites, {group: 1}) - widths for group in groups], (len(groups), widths.size))

    @functools.cache
    def evidence(scales: tuple[float, ...]) -> float:
        prior = widths + (np.square(scales) @ parts).reshape(widths.shape)
        whole = np.eye(len(prior)) + prior @ information
        fitted = linear @ np.linalg.solve(whole, prior @ linear)
        return float((fitted - np.linalg.slogdet(whole)[1]) / 2 - _EVIDENCE * np.count_nonzero(scales))

    best = (1.0,) * len(groups)
    for _, place in itertools.product(range(2), reversed(range(len(groups)))):
        best = max(((*best[:place], scale, *best[place + 1 :]) for scale in _SCALES), key=evidence)
    return dict(zip(groups, best, strict=True))


def half_maximum_widths(shapes: Floats) -> Floats:
    """For shapes along the last axis: the sd of the round Gaussian whose half maximum encloses the same area."""
    radii = np.linspace(0, 3, 301)
    radial = terms(np.zeros(SHAPE_SIZE), radii, 0 * radii)[: 1 + len(_SKIRT_WIDTHS)]
    above = np.minimum.accumulate(radial[0] + shapes[..., SKIRT] @ radial[1:], axis=-1) - 0.5
    # Each step counts by the share of it that lies above half the maximum.
    shares = np.clip(above[..., :-1] / np.maximum(above[..., :-1] - above[..., 1:], 1e-12), 0, 1)
    return np.asarray(np.exp(shapes[..., LOG_WIDTH]) * radii[1] * shares.sum(axis=-1) / np.sqrt(2 * np.log(2)))


def gaussian_widths(shapes: Floats) -> Floats:
    """For shapes along the last axis: the sd of the Gaussian on a level background that fits each best.

    Unlike the width at half the maximum, it does not depend on how much of the background is taken for a skirt.
    """
    trials, likeness = _likeness_to_gaussians()
    best = (likeness[0] + shapes[..., SKIRT] @ likeness[1:]).argmax(axis=-1)
    return np.asarray(np.exp(shapes[..., LOG_WIDTH]) * trials[best])


@functools.cache
def _likeness_to_gaussians() -> tuple[Floats, Floats]:
    """Their widths, and (round terms, widths)."""
    radii, trials = np.linspace(0, _FITTED_TO, 40), np.linspace(0.4, 2, 641)
    radial = terms(np.zeros(SHAPE_SIZE), radii, 0 * radii)[: 1 + len(_SKIRT_WIDTHS)]
    bells = _bell((radii / trials[:, None]) ** 2)
    bells -= np.average(bells, axis=1, weights=radii)[:, None]
    return trials, radial @ (bells * radii).T / np.sqrt(bells**2 @ radii)


def integrals(shapes: Floats, reach: float) -> Floats:
    """Of columns of height 1, in square pixels, for shapes that differ by no more than their errors from the first."""
    steps = np.linspace(-reach, reach, 2 * int(reach * np.exp(-shapes[0, LOG_WIDTH]) / _FINEST) + 1)
    points = np.reshape(np.meshgrid(steps, steps), (2, -1))
    weights = taper(np.hypot(*points), reach) * (steps[1] - steps[0]) ** 2
    # The odd terms add up to nothing, and the rest are alike on opposite sides.
    half = slice(len(weights) // 2, None)
    weights = np.append(1, np.full(len(weights) // 2, 2)) * weights[half]
    in_widths = (np.array(list(map(metric, shapes))) @ points[:, half]).astype(np.float32)
    sums = np.asarray(_terms_in_widths(*in_widths.swapaxes(0, 1)) @ weights.astype(np.float32), float)
    factors = shapes.copy()
    factors[:, ASYMMETRY] = 0
    return np.asarray(sums[0] + np.einsum("tn,nt->n", sums[1:], factors[:, SKIRT.start :]))
