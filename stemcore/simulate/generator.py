"""Draw a crystal from the process layer, and an image of it."""

import numpy as np
from scipy import fft
from scipy.spatial.distance import cdist

from stemcore.data.columns import XY, A, B
from stemcore.data.image import Image
from stemcore.data.render import render_columns
from stemcore.data.truth import Truth
from stemcore.runtime.arrays import Floats, Ints
from stemcore.runtime.errors import require_whole
from stemcore.runtime.threads import single_threaded_blas
from stemcore.simulate import faults, relations
from stemcore.simulate.scene import Scene

_OUTSIDE_SD = 5.0  # of the paper's pixels outside every box
_MOST_EXACT_POINTS = 1600


def simulate_image(scene: Scene | None = None, *, seed: int = 0) -> tuple[Image, Truth]:
    """Simulate an image of a crystal with two sites, and return it with the values that it was made from.

    Parameters
    ----------
    scene : Scene, optional
        The true values, by default the paper's.
    seed : int
        The same seed and scene give the same image.

    Returns
    -------
    image : Image
        The simulated pixels.
    truth : Truth
        The true `parameters`, and the true columns as `table()`.

    Examples
    --------
    >>> image, truth = stemcore.simulate_image(stemcore.Scene(side=7, alpha1=-0.3), seed=1)
    >>> truth.parameters["alpha1"], len(truth.table())
    (-0.3, 85)
    """
    require_whole("The seed", seed, 0, 2**63 - 1)
    return draw_image(scene or Scene(), np.random.default_rng(seed), "simulated image")


def draw_image(scene: Scene, rng: np.random.Generator, name: str) -> tuple[Image, Truth]:
    """Draw a crystal and record one image of it."""
    with single_threaded_blas():
        specimen, truth = draw_specimen(scene, rng)
        if scene.generator == "paper":
            pixels = _draw_boxes(scene, truth.site, truth.columns, specimen, rng)
        else:
            pixels = record(scene, specimen, rng)
    return Image((pixels + scene.offset).astype(np.float32), name=name), truth


def draw_specimen(scene: Scene, rng: np.random.Generator) -> tuple[Floats, Truth]:
    """Draw a crystal, and return what a perfect scan would show of it without noise."""
    site, columns = _draw_columns(scene, rng)
    widths = np.array([scene.psi_A, scene.psi_B])[site]
    if scene.skirt or scene.ellipticity != 1:
        mean = scene.beta0 + faults.shaped_columns(scene, columns, widths)
    else:
        mean = scene.beta0 + render_columns((scene.size, scene.size), columns, widths)
    mean += np.linspace(0, scene.background_slope, scene.size)
    if scene.contamination:
        mean += faults.contamination(scene, rng)
    return mean, Truth(scene.true_parameters(), site, columns)


def record(scene: Scene, specimen: Floats, rng: np.random.Generator) -> Floats:
    """Scan a specimen, with the scene's noise and the faults of its microscope."""
    mean = faults.scanned(scene, specimen, rng)
    if scene.gain:
        pixels = float(scene.gain) * rng.poisson(np.maximum(mean, 0) / scene.gain)
    else:
        pixels = mean + scene.sigma * _square_field(scene.size, 1.0, scene.r_pix, scene.rho_pix, rng)
    return faults.processed(scene, pixels)


def _direction(degrees: float) -> Floats:
    return np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])


def _cell_means(corners: Floats) -> Floats:
    """Average values on the grid of B columns over the four corners of each cell."""
    return (corners[:-1, :-1] + corners[:-1, 1:] + corners[1:, :-1] + corners[1:, 1:]) / 4


def _draw_columns(scene: Scene, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """Draw every column's site, and its x, y and height. The order of the draws fixes what a seed gives."""
    side = scene.side
    turn = np.radians(scene.rotation)
    vectors = scene.spacing * np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
    cells = np.stack(np.meshgrid(np.arange(side), np.arange(side)), axis=-1) - (side - 1) / 2
    boundary_normal = _direction(scene.boundary)
    past_boundary = cells @ vectors @ boundary_normal

    b_positions = (scene.size - 1) / 2 + cells @ vectors + scene.sigma_B * rng.standard_normal((side, side, 2))
    b_positions += scene.film * np.maximum(past_boundary, 0)[..., None] * boundary_normal
    b_heights: Floats = rng.normal(scene.mu_beta_B, scene.sigma_beta_B, (side, side, 1))
    a_heights: Floats = rng.normal(scene.mu_beta_A, scene.sigma_beta_A, (side - 1, side - 1, 1))
    b_positions += relations.patchy_strain(scene, vectors, rng)
    b_heights = relations.partly_patchy(b_heights, scene.mu_beta_B, scene.sigma_beta_B, scene.patchy_B, rng)
    a_heights = relations.partly_patchy(a_heights, scene.mu_beta_A, scene.sigma_beta_A, scene.patchy_A, rng)

    a_positions = _draw_a_positions(scene, b_positions, b_heights, rng)
    # Columns that lie on the boundary belong before it, whatever rounding says.
    is_beyond = _cell_means(past_boundary)[..., None] > 1e-6
    polar_directions = np.where(is_beyond, _direction(scene.polar_angle + scene.wall), _direction(scene.polar_angle))
    a_positions += scene.polar * polar_directions

    neighbour_excess = _cell_means(b_heights) - scene.mu_beta_B
    a_moves, b_moves = relations.related_moves(scene, vectors, b_positions, neighbour_excess[..., 0])
    a_heights = a_heights + scene.height_slope * neighbour_excess
    a_columns = np.dstack([a_positions + a_moves, a_heights]).reshape(-1, 3)
    b_columns = np.dstack([b_positions + b_moves, b_heights]).reshape(-1, 3)
    site = np.repeat([A, B], [len(a_columns), len(b_columns)])
    return site, np.vstack([a_columns, b_columns])


def _draw_a_positions(scene: Scene, b_positions: Floats, b_heights: Floats, rng: np.random.Generator) -> Floats:
    """Draw the A columns' positions from the paper's regression on their neighbours' weighted centre."""
    centres = _cell_means(b_positions)
    weighted_centres = _cell_means(b_heights * b_positions) / _cell_means(b_heights)
    residuals = np.dstack([_square_field(scene.side - 1, scene.spacing, scene.r, scene.rho, rng) for _ in "xy"])
    return centres + scene.alpha0 + scene.alpha1 * (weighted_centres - centres) + scene.sigma_A * residuals


def _square_factor(side: int, step: float, share: float, length: float) -> Floats:
    """Return the Cholesky factor of the paper's exponential correlation on a square grid."""
    points = step * np.indices((side, side)).reshape(2, -1).T
    correlation = share * np.exp(-cdist(points, points) / length) + (1 - share) * np.eye(side**2)
    return np.linalg.cholesky(correlation)


def _square_field(side: int, step: float, share: float, length: float, rng: np.random.Generator) -> Floats:
    """Draw a field of unit variance with the paper's exponential correlation, on a square grid."""
    if side**2 <= _MOST_EXACT_POINTS:
        values = _square_factor(side, step, share, length) @ rng.standard_normal(side**2)
        return values.reshape(side, side)
    # A large grid is cut from a periodic field.
    period = fft.next_fast_len(side + int(min(10 * length / step, 2000)), real=True)
    lags = step * np.minimum(np.arange(period), period - np.arange(period))
    correlation = np.exp(-np.hypot(lags, lags[:, None]) / length)
    spectrum = share * np.maximum(fft.rfft2(correlation).real, 0) + 1 - share
    white = fft.rfft2(rng.standard_normal((period, period)))
    periodic = fft.irfft2(np.sqrt(spectrum) * white, (period, period))
    return periodic[:side, :side]


def _draw_boxes(scene: Scene, site: Ints, columns: Floats, mean: Floats, rng: np.random.Generator) -> Floats:
    """Draw the pixels in a box round each column, as in the paper's section 5.1.2.

    Where boxes overlap, a pixel takes its noise from the box that it lies deepest in.
    """
    pixels = rng.normal(scene.beta0, _OUTSIDE_SD, mean.shape)
    depth = np.full(mean.shape, -1)
    for kind, half in enumerate(scene.box_half_widths):
        side = 2 * half + 1
        steps = np.abs(np.arange(-half, half + 1))
        own_depth = half - np.maximum(steps, steps[:, None])
        centres = np.floor(columns[site == kind, XY] + 0.5).astype(int)
        centres = np.clip(centres, half, scene.size - 1 - half)
        factor = _square_factor(side, 1.0, scene.r_pix, scene.rho_pix)
        noise = scene.sigma * (rng.standard_normal((len(centres), side**2)) @ factor.T)
        for (x, y), own_noise in zip(centres, noise.reshape(-1, side, side), strict=True):
            box = np.s_[y - half : y + half + 1, x - half : x + half + 1]
            pixels[box] = np.where(own_depth > depth[box], mean[box] + own_noise, pixels[box])
            depth[box] = np.maximum(depth[box], own_depth)
    return pixels
