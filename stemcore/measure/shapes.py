"""A site's column shape: an elliptical Gaussian, a skirt of concentric ones, and small terms that break its symmetry.

A shape is 1 at its centre, and is tapered to nothing at the reach. What a real skirt holds beyond that is smooth,
and counts as background. A shape is given as a vector of `SHAPE_SIZE` parameters.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from stemcore.measure.kernels.records import SHAPE_SIZE
from stemcore.runtime.arrays import Flags, Floats, Ints

LOG_WIDTH = 0
ELLIPSE = slice(1, 3)  # the stretch along the axes, and along the diagonals
SKIRT = slice(3, 7)  # the share of each of the further Gaussians
ASYMMETRY = slice(7, 11)  # coma and threefold terms, two of each
OUTLINE = slice(11, 15)  # fourfold terms, and twofold ones in the skirt


class Group(NamedTuple):
    """Parameters whose prior has one scale."""

    parameters: slice
    largest_sd: float


GROUPS = {
    "ellipse": Group(ELLIPSE, 0.15),
    "skirt": Group(SKIRT, 0.2),
    "asymmetry": Group(ASYMMETRY, 0.05),
    "outline": Group(OUTLINE, 0.05),
}
# These are zero if the image does not support them. A skirt never is: that the pixels show none does not rule one out.
OPTIONAL_GROUPS = ("asymmetry", "outline")
_SKIRT_WIDTHS = (0.6, 1.5, 2.2, 3.2)
_FIRST_WIDE = 1  # the narrowest of those that are wider than the core
# Of the group's sd. A wide term holds more intensity for its height, and would otherwise pass for the background.
_SKIRT_SHARES = np.minimum((_SKIRT_WIDTHS[_FIRST_WIDE] / np.array(_SKIRT_WIDTHS)) ** 2, 1)
# Of every height, as an sd: a skirt that is wider than the shapes, or that their terms do not follow, is all taken for
# background. Simulated skirts leave heights 1 to 5% low, and cropping a real frame moves them by as much.
UNSEEN_SKIRT = 0.04
_TAPER_FROM = 0.55  # of the reach
_LOG_WIDTH_SD = 0.5
_OWN_SHARE = 0.35  # of a group's sd: one probe makes every site's shape, so they differ less than they are unknown
_SCALES = (0.0, 0.1, 0.3, 1.0)  # of a group's largest sd, among which its prior's is chosen
_EVIDENCE = 3.0  # nats that a group must gain, which chance gives less than once in a hundred
_ROUNDING = 1e-9
_FITTED_TO = 2.0  # widths
_FINEST = 0.5  # widths: a sum in such steps is exact for every term of a shape


class Harmonics(NamedTuple):
    """Polynomials of an offset z = u + iv. Each pair is a real and an imaginary part."""

    squares: Floats  # |z|²
    twofold: tuple[Floats, Floats]  # z²
    threefold: tuple[Floats, Floats]  # z³


def harmonics(u: Floats, v: Floats) -> Harmonics:
    real = u * u - v * v
    imaginary = 2 * u * v
    return Harmonics(u * u + v * v, (real, imaginary), (real * u - imaginary * v, real * v + imaginary * u))


def metric(shape: Floats) -> Floats:
    """Return the matrix that turns an offset in pixels into one in widths."""
    along_axes, along_diagonals = shape[ELLIPSE]
    scale = np.exp(-shape[LOG_WIDTH]) / np.sqrt(1 - along_axes**2 - along_diagonals**2)
    return scale * np.array([[1 - along_axes, -along_diagonals], [-along_diagonals, 1 + along_axes]])


def in_widths(shape: Floats, x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Convert offsets from pixels to widths, in which the shape's ellipse is a circle."""
    (xx, xy), (yx, yy) = metric(shape).tolist()
    return xx * x + xy * y, yx * x + yy * y


def in_image_axes(ellipses: Floats, transposed: bool, signs: tuple[int, int]) -> Floats:
    """Turn a log width and the two parts of an ellipse, along the last axis, from the scan's axes to the image's."""
    x_sign, y_sign = signs
    return ellipses * np.array([1, -1 if transposed else 1, x_sign * y_sign], ellipses.dtype)


def _gaussian(squares: Floats) -> Floats:
    # Smaller numbers than this leave single precision's range, where arithmetic is very slow.
    return np.exp(np.clip(squares, 0, 50) * -0.5)


def terms(shape: Floats, x: Floats, y: Floats) -> Floats:
    """Return the terms that a shape is a sum of: the Gaussian, then what each parameter from SKIRT on multiplies."""
    return _terms_in_widths(*in_widths(shape, x, y))


def term_weights(shape: Floats) -> Floats:
    """Return what each of the `terms` is multiplied by."""
    return np.append(1, shape[SKIRT.start :])


def _terms_in_widths(u: Floats, v: Floats) -> Floats:
    squares, twofold, threefold = harmonics(u, v)
    real, imaginary = twofold
    core = _gaussian(squares)
    skirts = [_gaussian(squares / width**2) for width in _SKIRT_WIDTHS]
    # Coma is orthogonal to a shift, so that a column's position stays its best-fitting centre. Each term peaks near 1.
    coma = (squares - 2) * core
    wide = skirts[_FIRST_WIDE] / 1.6
    asymmetry = u * coma, v * coma, *(part * core for part in threefold)
    outline = (real**2 - imaginary**2) * core / 2, real * imaginary * core, real * wide, imaginary * wide
    return np.array([core, *(skirt - core for skirt in skirts), *asymmetry, *outline])


def _round_terms(radii: Floats) -> tuple[Floats, Floats]:
    """Return the Gaussian and the skirt's terms, at these distances in widths."""
    along_a_radius = _terms_in_widths(radii, np.zeros_like(radii))
    return along_a_radius[0], along_a_radius[1 : 1 + len(_SKIRT_WIDTHS)]


def radial(shape: Floats, squares: Floats) -> tuple[Floats, Floats]:
    """Return a shape's round part at these squared distances in widths, and how fast it falls with half of them."""
    value = np.zeros_like(squares)
    fall = np.zeros_like(squares)
    core_share = 1 - float(shape[SKIRT].sum())
    for share, width in zip((core_share, *shape[SKIRT].tolist()), (1.0, *_SKIRT_WIDTHS), strict=True):
        if share:
            gaussian = share * _gaussian(squares / width**2)
            value += gaussian
            fall += gaussian / width**2
    return value, fall


def taper(radii: Floats, reach: float, start: float = _TAPER_FROM) -> Floats:
    """Return a smooth step from 1, up to the share `start` of the reach, to 0 at the reach."""
    along = np.clip((radii / reach - start) / (1 - start), 0, 1)
    return 1 - along * along * along * (10 - 15 * along + 6 * along**2)


def profile(shape: Floats, x: Floats, y: Floats, reach: float) -> Floats:
    """Evaluate a shape at these offsets from its column, in pixels."""
    return np.tensordot(term_weights(shape), terms(shape, x, y), 1) * taper(np.hypot(x, y), reach)


def within_range(shapes: Floats, starts: Floats) -> Floats:
    """Clip shapes to within a factor of two of their starting widths, and to axes in a ratio under six."""
    limits = np.full(SHAPE_SIZE, np.inf)
    limits[LOG_WIDTH] = np.log(2)
    limits[ELLIPSE] = 0.5
    return np.clip(shapes, starts - limits, starts + limits)


def in_use(shapes: Floats, scales: dict[str, float]) -> Flags:
    """Mark the parameters that these shapes have, or that their prior allows."""
    is_allowed = np.diag(prior_covariance(1, scales)) > 0
    return is_allowed | (np.abs(shapes) > _ROUNDING).any(axis=0)


def prior_covariance(sites: int, scales: dict[str, float]) -> Floats:
    """Return the prior covariance of all sites' parameters, one site after another, for these scales of the groups.

    Each width is about its starting value, and the rest are about 0.
    """
    shared = np.zeros(SHAPE_SIZE)
    for name, group in GROUPS.items():
        shared[group.parameters] = (group.largest_sd * scales.get(name, 0)) ** 2
    shared[SKIRT] *= _SKIRT_SHARES**2
    own = _OWN_SHARE**2 * shared
    own[LOG_WIDTH] = _LOG_WIDTH_SD**2
    return np.tile(np.diag(shared), (sites, sites)) + np.diag(np.tile(own, sites))


def wide_parameters(sites: int) -> Ints:
    """Return the places, among all sites' parameters, of the skirt's terms that a level background looks like."""
    return np.arange(sites * SHAPE_SIZE).reshape(sites, -1)[:, SKIRT][:, _FIRST_WIDE + 1 :].ravel()


class Likelihood(NamedTuple):
    """The log-likelihood of all sites' parameters θ, which is linearᵀθ − θᵀ information θ / 2."""

    information: Floats
    linear: Floats

    def damped(self, present: Floats, sd: float) -> "Likelihood":
        """Add Levenberg and Marquardt's pull towards the present values."""
        return Likelihood(self.information + np.eye(len(present)) / sd**2, self.linear + present / sd**2)

    def posterior(self, prior: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the covariance under a prior covariance, which may be singular."""
        covariance = np.linalg.solve(np.eye(len(prior)) + prior @ self.information, prior)
        return covariance @ self.linear, covariance


def supported_scales(likelihood: Likelihood, present: dict[str, float]) -> dict[str, float]:
    """Choose the optional groups' scales by their evidence."""
    information, linear = likelihood
    sites = len(linear) // SHAPE_SIZE
    groups = OPTIONAL_GROUPS
    without = present | dict.fromkeys(groups, 0.0)
    of_the_rest = prior_covariance(sites, without)
    of_groups = [prior_covariance(sites, without | {group: 1}) - of_the_rest for group in groups]
    flat_groups = np.reshape(of_groups, (len(groups), of_the_rest.size))

    def evidence(scales: tuple[float, ...]) -> float:
        prior = of_the_rest + (np.square(scales) @ flat_groups).reshape(of_the_rest.shape)
        shrinkage = np.eye(len(prior)) + prior @ information
        explained = linear @ np.linalg.solve(shrinkage, prior @ linear)
        _, log_determinant = np.linalg.slogdet(shrinkage)
        return float((explained - log_determinant) / 2 - _EVIDENCE * np.count_nonzero(scales))

    best = max(itertools.product(_SCALES, repeat=len(groups)), key=evidence)
    return present | dict(zip(groups, best, strict=True))


def half_maximum_widths(shapes: Floats) -> Floats:
    """Return the sd of the round Gaussian whose half maximum encloses as much as each shape's, along the last axis."""
    radii, step = np.linspace(0, 3, 301, retstep=True)
    core, skirt = _round_terms(radii)
    above = np.minimum.accumulate(core + shapes[..., SKIRT] @ skirt, axis=-1) - 0.5
    # Each step counts by the share of it that lies above half the maximum.
    shares = np.clip(above[..., :-1] / np.maximum(above[..., :-1] - above[..., 1:], 1e-12), 0, 1)
    return np.exp(shapes[..., LOG_WIDTH]) * step * shares.sum(axis=-1) / np.sqrt(2 * np.log(2))


def gaussian_widths(shapes: Floats) -> Floats:
    """Return the sd of the Gaussian on a level background that best fits each shape along the last axis.

    Unlike the width at half the maximum, it does not depend on how much of the background is taken for a skirt.
    """
    trials, of_core, of_skirt = _likeness_to_gaussians()
    best = (of_core + shapes[..., SKIRT] @ of_skirt).argmax(axis=-1)
    return np.exp(shapes[..., LOG_WIDTH]) * trials[best]


@functools.cache
def _likeness_to_gaussians() -> tuple[Floats, Floats, Floats]:
    """Return trial widths, and the products of the core and of the skirt's terms with unit Gaussians of those."""
    radii = np.linspace(0, _FITTED_TO, 40)
    trials = np.linspace(0.4, 2, 641)
    gaussians = _gaussian((radii / trials[:, None]) ** 2)
    gaussians -= np.average(gaussians, axis=1, weights=radii)[:, None]
    unit_gaussians = (gaussians * radii).T / np.sqrt(gaussians**2 @ radii)
    core, skirt = _round_terms(radii)
    return trials, core @ unit_gaussians, skirt @ unit_gaussians


def integrals(shapes: Floats, reach: float) -> Floats:
    """Integrate columns of height 1, in square pixels, for shapes that differ from the first only by their errors."""
    steps = np.linspace(-reach, reach, 2 * int(reach * np.exp(-shapes[0, LOG_WIDTH]) / _FINEST) + 1)
    points = np.reshape(np.meshgrid(steps, steps), (2, -1))
    # The odd terms add up to nothing, and the rest are alike on opposite sides. So take the centre, and half twice.
    points = points[:, points.shape[1] // 2 :]
    areas = taper(np.hypot(*points), reach) * (steps[1] - steps[0]) ** 2
    areas[1:] *= 2
    u, v = (np.array([metric(shape) for shape in shapes]) @ points).astype(np.float32).swapaxes(0, 1)
    of_terms = np.asarray(_terms_in_widths(u, v) @ areas.astype(np.float32), float)
    even = shapes.copy()
    even[:, ASYMMETRY] = 0
    return of_terms[0] + np.einsum("tn,nt->n", of_terms[1:], even[:, SKIRT.start :])
