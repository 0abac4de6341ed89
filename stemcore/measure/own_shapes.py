"""How each column's width and ellipse differ from its site's, by least squares on what the whole frame's fit leaves.

Real differences of shape would pass for noise in that fit. So their errors are judged by the threefold part of the same
residuals, which is as fine and as noisy, and which no ellipse has.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from stemcore.measure import shapes
from stemcore.measure.fit import FrameFit
from stemcore.measure.kernels.records import HEIGHT, SHIFT_X, SHIFT_Y, XY
from stemcore.runtime.arrays import Floats, Ints, robust_sd

# A column's row of `Measurement.own_shapes`.
CHANGES = slice(0, 3)  # to its log width and the two parts of its ellipse
INTENSITY = 3  # the change to the log of its integrated intensity
SURE_WIDTH = 4  # the part of the change to its log width that no dirt can have given
SDS = slice(5, 8)  # of the CHANGES
OWN_SHAPE_SIZE = 8

# The terms that are fitted to each column: its height, x and y, and then these.
_HEIGHT = 0
_WIDTH = 3
_WIDTH_AND_ELLIPSE = slice(3, 6)
_THREEFOLD = slice(6, 8)
_TERMS = 8

_REACH = 3.2  # widths
_FINE = 1.5  # of the background's knots: what is smoother than this is no part of a column
_SWEEPS = 2  # over the sites, whose columns overlap
_FAINTEST = 0.1  # of its site's height: a fainter column has no shape to speak of


class _Patches(NamedTuple):
    """The least-squares problems of one site's columns, each on the p pixels round it."""

    columns: Ints
    pixels: Ints  # (n, p) in the flat frame
    terms: Floats  # (n, terms, p), over the noise's sd
    inverse: Floats  # of their normal matrix


def fit_own_shapes(fit: FrameFit, residuals: Floats, sds: Floats) -> tuple[Floats, Floats]:
    """Return each column's own shape, in the scan's axes and with nominal sds, and its threefold terms in such sds."""
    weights = (fit.frame.usable / sds).astype(np.float32)
    sites = [_patches(fit, site, weights) for site in np.unique(fit.model.site)]
    background = fit.prediction().background
    smoothing = _FINE * fit.model.knot_spacing / fit.frame.grid.pitch
    fine_background = background - ndimage.gaussian_filter(background, smoothing, mode="nearest")
    in_residuals = _solve(sites, residuals * weights)
    in_background = _solve(sites, fine_background * weights)

    own_shapes = np.zeros((len(in_residuals), OWN_SHAPE_SIZE))
    threefold = np.zeros((len(in_residuals), 2))
    for patches in sites:
        own = patches.columns
        nominal_sds = np.sqrt(np.einsum("nkk->nk", patches.inverse))
        # The background follows much of a column's own width, so its fine part is given back. That holds dirt too.
        whole = in_residuals[own] + in_background[own] - np.median(in_background[own], axis=0)
        own_shapes[own, CHANGES] = whole[:, _WIDTH_AND_ELLIPSE]
        own_shapes[own, INTENSITY] = whole[:, _HEIGHT] + 2 * whole[:, _WIDTH]
        own_shapes[own, SURE_WIDTH] = in_residuals[own, _WIDTH]
        own_shapes[own, SDS] = nominal_sds[:, _WIDTH_AND_ELLIPSE]
        threefold[own] = in_residuals[own, _THREEFOLD] / nominal_sds[:, _THREEFOLD]
    return own_shapes, threefold


def with_judged_errors(own_shapes: Floats, threefold: Floats, site: Ints) -> Floats:
    """Scale each site's nominal sds by the scatter of its threefold terms."""
    judged = own_shapes.copy()
    for kind in np.unique(site):
        scatter = float(robust_sd(threefold[site == kind].ravel()))
        judged[site == kind, SDS] *= max(scatter, 1e-6)
    return judged


def in_image_axes(ellipses: Floats, transposed: bool, signs: tuple[int, int]) -> Floats:
    """Turn a log width and the two parts of an ellipse, along the last axis, from the scan's axes to the image's."""
    x_sign, y_sign = signs
    return ellipses * (1, -1 if transposed else 1, x_sign * y_sign)


def _disc(radius: float) -> Ints:
    """Return the (2, p) steps along x and y to the pixels of a disc."""
    half = round(radius)
    steps = np.indices((2 * half + 1, 2 * half + 1)).reshape(2, -1) - half
    return steps[:, np.hypot(*steps) <= radius + 0.5]


def _patches(fit: FrameFit, site: int, weights: Floats) -> _Patches:
    model = fit.model
    grid = fit.frame.grid
    height, width = grid.shape
    columns = np.flatnonzero(model.site == site)
    shape = model.shapes[site]

    centre_x, centre_y = grid.in_fitted_pixels(model.columns[columns, XY]).T[..., None]
    step_x, step_y = _disc(_REACH * float(model.core_widths[site]) / grid.pitch)
    x = np.rint(centre_x).astype(int) + step_x
    y = np.rint(centre_y).astype(int) + step_y
    is_inside = (x >= 0) & (x < width) & (y >= 0) & (y < height)
    row = np.clip(y, 0, height - 1)
    pixels = row * width + np.clip(x, 0, width - 1)

    across = ((x - centre_x) * grid.pitch - model.rows[SHIFT_X, row]).astype(np.float32)
    down = ((y - centre_y) * grid.pitch - model.rows[SHIFT_Y, row]).astype(np.float32)
    u, v = shapes.in_widths(shape, across, down)
    harmonics = shapes.harmonics(u, v)
    heights = model.columns[columns, HEIGHT, None]
    heights = np.maximum(heights, _FAINTEST * np.median(heights)).astype(np.float32)
    scale = weights.ravel()[pixels] * is_inside * heights
    value, fall = (scale * part for part in shapes.radial(shape, harmonics.squares))
    angular = u, v, harmonics.squares, *harmonics.twofold, *harmonics.threefold
    terms = np.stack([value, *(fall * part for part in angular)], axis=1)

    normal = np.asarray(terms @ terms.transpose(0, 2, 1), float)
    # Off the frame a column has too few pixels, and single precision cannot tell its terms apart.
    ridge = np.eye(_TERMS) * (1e-2 + 1e-5 * normal.max(axis=(1, 2), keepdims=True))
    return _Patches(columns, pixels, terms, np.linalg.inv(normal + ridge))


def _solve(sites: list[_Patches], standard: Floats) -> Floats:
    """Fit every column's (n, terms) to an image over its sds, by Gauss-Seidel sweeps over the sites."""
    left = standard.astype(np.float32).ravel()
    solution = np.zeros((sum(len(patches.columns) for patches in sites), _TERMS))
    for _ in range(_SWEEPS):
        for patches in sites:
            step = patches.inverse @ (patches.terms @ left[patches.pixels][..., None])
            solution[patches.columns] += step[..., 0]
            explained = step.astype(np.float32).transpose(0, 2, 1) @ patches.terms
            left -= np.bincount(patches.pixels.ravel(), explained.ravel(), len(left)).astype(np.float32)
    return solution
