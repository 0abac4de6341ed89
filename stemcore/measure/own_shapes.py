"""How each column's width and ellipse differ from its site's, by least squares on what the whole frame's fit leaves.

Real differences of shape would pass for noise in that fit. So their errors are judged by the threefold part of the same
residuals, which is as fine and as noisy, and which no ellipse has.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from stemcore.measure import shapes
from stemcore.measure.fit import FrameFit
from stemcore.measure.kernels.records import SHIFT_X, SHIFT_Y
from stemcore.runtime.arrays import Floats, Ints, robust_sd

# A column has a row of these: the changes to its log width and its ellipse; that to the log of its light; the part of
# the first that no dirt can have given; and the first three's sds.
CHANGES, INTENSITY, SURE_WIDTH, SDS, OWN_SHAPE_SIZE = slice(0, 3), 3, 4, slice(5, 8), 8
_HEIGHT, _WIDTH, _WANTED, _THREEFOLD = 0, 3, slice(3, 6), slice(6, 8)  # among the terms that are fitted
_REACH = 3.2  # widths
_FINE = 1.5  # of the background's knots: what is smoother than this is no part of a column
_SWEEPS = 2  # over the sites, whose columns overlap
_FAINTEST = 0.1  # of its site's height: a fainter column has no shape to speak of


class _Patches(NamedTuple):
    """Of one site's columns."""

    rows: Ints
    pixels: Ints  # (n, p) in the flat frame
    terms: Floats  # (n, terms, p), over the noise's sd
    inverse: Floats  # of their normal matrix


def _patches(fit: FrameFit, site: int, weights: Floats) -> _Patches:
    model, grid = fit.model, fit.frame.grid
    rows, shape = np.flatnonzero(model.site == site), model.shapes[site]
    half = _REACH * float(np.exp(shape[shapes.LOG_WIDTH])) / grid.pitch
    steps = np.argwhere(np.ones((2 * round(half) + 1,) * 2)) - round(half)
    steps = steps[np.hypot(*steps.T) <= half + 0.5]
    centres = (model.columns[rows, :2] - grid.first) / grid.pitch
    x, y = (np.rint(centres[:, [axis]]).astype(int) + steps[:, axis] for axis in (0, 1))
    is_inside = (x >= 0) & (x < grid.shape[1]) & (y >= 0) & (y < grid.shape[0])
    line = np.clip(y, 0, grid.shape[0] - 1)
    pixels = line * grid.shape[1] + np.clip(x, 0, grid.shape[1] - 1)
    across = ((x - centres[:, [0]]) * grid.pitch - model.rows[SHIFT_X, line]).astype(np.float32)
    down = ((y - centres[:, [1]]) * grid.pitch - model.rows[SHIFT_Y, line]).astype(np.float32)
    (xx, xy), (yx, yy) = shapes.metric(shape).tolist()
    u, v = xx * across + xy * down, yx * across + yy * down
    squares, real, imaginary = u * u + v * v, u * u - v * v, 2 * u * v
    heights = model.columns[rows, 2:]
    scale = weights.ravel()[pixels] * is_inside * np.maximum(heights, _FAINTEST * np.median(heights)).astype(np.float32)
    value, fall = (scale * part for part in shapes.radial(shape, squares))
    angular = u, v, squares, real, imaginary, real * u - imaginary * v, real * v + imaginary * u
    terms = np.stack([value, *(fall * part for part in angular)], axis=1)
    normal = np.asarray(terms @ terms.transpose(0, 2, 1), float)
    # Off the frame a column has too few pixels, and single precision cannot tell its terms apart.
    ridge = np.eye(normal.shape[1]) * (1e-2 + 1e-5 * normal.max(axis=(1, 2), keepdims=True))
    return _Patches(rows, pixels, terms, np.linalg.inv(normal + ridge))


def _solved(sites: list[_Patches], standard: Floats) -> Floats:
    """(n, terms) by Gauss-Seidel, from residuals over their sds."""
    left, found = standard.ravel().copy(), np.zeros((sum(len(own.rows) for own in sites), _THREEFOLD.stop))
    for own in sites * _SWEEPS:
        step = own.inverse @ (own.terms @ left[own.pixels][..., None])
        found[own.rows] += step[..., 0]
        explained = step.astype(np.float32).transpose(0, 2, 1) @ own.terms
        left -= np.bincount(own.pixels.ravel(), explained.ravel(), len(left)).astype(np.float32)
    return found


def fit_own_shapes(fit: FrameFit, residuals: Floats, sds: Floats) -> tuple[Floats, Floats]:
    """In the scan's axes, with nominal sds; and each column's two threefold terms, in such sds."""
    weights, under = (fit.frame.usable / sds).astype(np.float32), fit.drawn()[1]
    sites = [_patches(fit, site, weights) for site in np.unique(fit.model.site)]
    fine = under - ndimage.gaussian_filter(under, _FINE * fit.model.knot_spacing / fit.frame.grid.pitch, mode="nearest")
    found, taken = (_solved(sites, (part * weights).astype(np.float32)) for part in (residuals, fine))
    rows, threefold = np.zeros((len(found), OWN_SHAPE_SIZE)), np.zeros((len(found), 2))
    for own in sites:
        at, nominal = own.rows, np.sqrt(np.einsum("nkk->nk", own.inverse))
        # The background follows much of a column's own width, so its fine part is given back. That holds dirt too.
        whole = found[at] + taken[at] - np.median(taken[at], axis=0)
        light = whole[:, _HEIGHT] + 2 * whole[:, _WIDTH]
        rows[at] = np.column_stack([whole[:, _WANTED], light, found[at, _WIDTH], nominal[:, _WANTED]])
        threefold[at] = (found[at] / nominal)[:, _THREEFOLD]
    return rows, threefold


def with_judged_errors(own_shapes: Floats, threefold: Floats, site: Ints) -> Floats:
    judged = own_shapes.copy()
    for kind in np.unique(site):
        judged[site == kind, SDS] *= max(float(robust_sd(threefold[site == kind].ravel())), 1e-6)
    return judged


def in_image_axes(ellipses: Floats, transposed: bool, signs: tuple[int, int]) -> Floats:
    """For a log width and the two parts of an ellipse, along the last axis."""
    return np.asarray(ellipses * (1, -1 if transposed else 1, signs[0] * signs[1]))
