"""A site's column shape: an elliptical Gaussian, a skirt of concentric ones, and small terms that break its symmetry.

A shape is 1 at its centre, and is tapered to nothing at the reach. What a real skirt holds beyond that is smooth,
and counts as background.
"""

import itertools

import numpy as np
from scipy import ndimage

from stemcore.measure.kernels.records import BY_SHAPE, ROUND_PARTS, SHAPE_SIZE, SLOPES
from stemcore.runtime.arrays import Floats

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
_FINEST = 0.5  # widths: a sum in such steps is exact for every term of a shape
_STEPS_A_WIDTH = 6  # bilinear interpolation is then right to a thousandth


def _metric(shape: Floats) -> Floats:
    """Turns an offset in pixels into one in widths."""
    first, second = shape[ELLIPSE]
    scale = np.exp(-shape[LOG_WIDTH]) / np.sqrt(1 - first**2 - second**2)
    return np.asarray(scale * np.array([[1 - first, -second], [-second, 1 + first]]))


def _bell(squares: Floats) -> Floats:
    # Smaller numbers than this leave single precision's range, where arithmetic is very slow.
    return np.asarray(np.exp(-np.minimum(squares, 50) / 2))


def _terms(shape: Floats, x: Floats, y: Floats) -> Floats:
    """The Gaussian, then what each parameter from SKIRT on multiplies."""
    (xx, xy), (yx, yy) = _metric(shape).tolist()
    z = complex(xx, yx) * x + complex(xy, yy) * y
    squares, z2 = z.real**2 + z.imag**2, z * z
    core, skirts = _bell(squares), [_bell(squares / width**2) for width in _SKIRT_WIDTHS]
    # Coma is orthogonal to a shift, so that a column's position stays its best-fitting centre. Each term peaks near 1.
    angular = [z * (squares - 2) * core, z2 * z * core, z2 * z2 * core / 2, z2 * skirts[1] / 1.6]
    return np.array([core, *(skirt - core for skirt in skirts), *(part for a in angular for part in (a.real, a.imag))])


def _taper(x: Floats, y: Floats, reach: float) -> Floats:
    along = np.clip((np.hypot(x, y) / reach - _TAPER_FROM) / (1 - _TAPER_FROM), 0, 1)
    return np.asarray(1 - along**3 * (10 - 15 * along + 6 * along**2))


def profile(shape: Floats, x: Floats, y: Floats, reach: float) -> Floats:
    """At these offsets from the column, in pixels."""
    return np.asarray(np.tensordot(np.append(1, shape[SKIRT.start :]), _terms(shape, x, y), 1) * _taper(x, y, reach))


def make_tables(shapes: Floats, reach: float, pitch: int, by_shape: bool) -> tuple[Floats, float]:
    """The kernels' tables, for pixels that each average `pitch` by `pitch` of the image's; and the tables' step."""
    fine = int(np.ceil(_STEPS_A_WIDTH * np.exp(-shapes[:, LOG_WIDTH].min()) / 2)) * 2
    half = int(np.ceil(fine * (reach + pitch / 2))) + 1
    x = (np.arange(-half, half + 1, dtype=np.float32) / np.float32(fine))[None]
    # The mean over a fitted pixel. Interpolation will blur by a twelfth of the second difference, so that comes off.
    box = np.zeros(fine * (pitch - 1) + 1)
    box[::fine] = 1 / pitch
    smoothing, taper = np.convolve(box, np.array([-1, 14, -1]) / 12), _taper(x, x.T, reach)
    tables = np.zeros((len(shapes), len(x.T), len(x.T), BY_SHAPE + SLOPES if by_shape else BY_SHAPE), np.float32)
    for table, shape in zip(tables, shapes, strict=True):
        weights, terms = np.append(1, shape[SKIRT.start :]).astype(np.float32), _terms(shape, x, x.T)
        lanes = [np.tensordot(weights, terms, 1)]
        if by_shape:
            # Width and ellipse only change the coordinates, so their slopes follow from those by x and y.
            by_y, by_x = np.gradient(lanes[0] * fine)
            for unit in np.eye(SHAPE_SIZE)[: SKIRT.start]:
                (xx, xy), (yx, yy) = (
                    np.linalg.solve(_metric(shape), _metric(shape + 1e-6 * unit)) - np.eye(2)
                ).tolist()
                lanes.append(1e6 * (by_x * (xx * x + xy * x.T) + by_y * (yx * x + yy * x.T)))
            lanes += list(terms[1:])
            lanes += [lanes[1 + part] for part in ROUND_PARTS]
        smooth = ndimage.convolve1d(ndimage.convolve1d(np.array(lanes) * taper, smoothing, 1), smoothing, 2)
        by_y, by_x = np.gradient(-smooth[0] * fine)
        curvature = np.gradient(-by_y * fine, axis=0)
        table[..., : len(lanes) + 3] = np.stack([smooth[0], curvature, by_x, by_y, *smooth[1:]], axis=-1)
    return tables, 1 / fine


def within_range(shapes: Floats, starts: Floats) -> Floats:
    """Within a factor of two of the starting width, and with axes in a ratio under six."""
    limits = np.full(SHAPE_SIZE, np.inf)
    limits[LOG_WIDTH], limits[ELLIPSE] = np.log(2), 0.5
    return np.asarray(np.clip(shapes, starts - limits, starts + limits))


def prior_covariance(sites: int, scales: dict[str, float]) -> Floats:
    """Of all sites' parameters, one site after another. Each width is about its starting value, the rest about 0."""
    shared = np.zeros(SHAPE_SIZE)
    for name, (places, sd) in GROUPS.items():
        shared[places] = (sd * scales.get(name, 0)) ** 2
    shared[SKIRT] *= _SKIRT_SHARES**2
    own = _OWN_SHARE**2 * shared
    own[LOG_WIDTH] = _LOG_WIDTH_SD**2
    return np.kron(np.ones((sites, sites)), np.diag(shared)) + np.kron(np.eye(sites), np.diag(own))


def posterior_covariance(information: Floats, prior: Floats) -> Floats:
    """Holds also where the prior pins some parameters."""
    return np.asarray(np.linalg.solve(np.eye(len(prior)) + prior @ information, prior))


def supported_scales(information: Floats, linear: Floats, groups: list[str]) -> dict[str, float]:
    """The groups' prior scales with the most evidence, for a log-likelihood of linearᵀθ − θᵀ information θ / 2."""
    sites = len(linear) // SHAPE_SIZE

    def evidence(scales: dict[str, float]) -> float:
        prior = prior_covariance(sites, scales)
        log_det = np.linalg.slogdet(np.eye(len(prior)) + prior @ information)[1]
        fitted = linear @ posterior_covariance(information, prior) @ linear
        return float((fitted - log_det) / 2 - _EVIDENCE * np.count_nonzero(list(scales.values())))

    scales = dict.fromkeys(groups, 1.0)
    for _, name in itertools.product(range(2), reversed(groups)):
        scales = max((scales | {name: scale} for scale in _SCALES), key=evidence)
    return scales


def half_maximum_widths(shapes: Floats) -> Floats:
    """For shapes along the last axis: the sd of the round Gaussian whose half maximum encloses the same area."""
    radii = np.linspace(0, 3, 301)
    radial = _terms(np.zeros(SHAPE_SIZE), radii, 0 * radii)[: 1 + len(_SKIRT_WIDTHS)]
    above = np.minimum.accumulate(radial[0] + shapes[..., SKIRT] @ radial[1:], axis=-1) - 0.5
    # Each step counts by the share of it that lies above half the maximum.
    shares = np.clip(above[..., :-1] / np.maximum(above[..., :-1] - above[..., 1:], 1e-12), 0, 1)
    return np.asarray(np.exp(shapes[..., LOG_WIDTH]) * radii[1] * shares.sum(axis=-1) / np.sqrt(2 * np.log(2)))


def integral(shape: Floats, reach: float) -> float:
    """Of a column of height 1, in square pixels."""
    steps = np.linspace(-reach, reach, 2 * int(reach * np.exp(-shape[LOG_WIDTH]) / _FINEST) + 1)
    return float(profile(shape, steps, steps[:, None], reach).sum() * (steps[1] - steps[0]) ** 2)
