"""Draw a crystal from the process layer, and an image of it."""

import numpy as np
from scipy import fft
from scipy.spatial.distance import cdist

from stemcore.data.columns import A, B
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
    """One synthetic image, and the values it was made from.

    Parameters
    ----------
    scene
        The true values, by default the paper's.
    seed
        The same seed and scene give the same image.

    Returns
    -------
    image : Image
    truth
        Has `parameters`, and the true columns as `table()`.

    Examples
    --------
    >>> image, truth = stemcore.simulate_image(stemcore.Scene(side=7, alpha1=-0.3), seed=1)
    >>> truth.parameters["alpha1"], len(truth.table())
    (-0.3, 85)
    """
    require_whole("The seed", seed, 0, 2**63 - 1)
    return draw_image(scene or Scene(), np.random.default_rng(seed), "simulated image")


def draw_image(scene: Scene, rng: np.random.Generator, name: str) -> tuple[Image, Truth]:
    with single_threaded_blas():
        specimen, truth = draw_specimen(scene, rng)
        if scene.generator == "paper":
            pixels = _draw_boxes(scene, truth.site, truth.columns, specimen, rng)
        else:
            pixels = record(scene, specimen, rng)
    return Image((pixels + scene.offset).astype(np.float32), name=name), truth


def draw_specimen(scene: Scene, rng: np.random.Generator) -> tuple[Floats, Truth]:
    """What a perfect scan would show, without noise."""
    site, columns = _draw_columns(scene, rng)
    widths = np.array([scene.psi_A, scene.psi_B])[site]
    if scene.skirt or scene.ellipticity != 1:
        mean = scene.beta0 + faults.shaped_columns(scene, columns, widths)
    else:
        mean = scene.beta0 + render_columns((scene.size, scene.size), columns, widths)
    mean += np.linspace(0, scene.background_slope, scene.size)
    mean += faults.contamination(scene, rng) if scene.contamination else 0
    return mean, Truth(scene.true_parameters(), site, columns)


def record(scene: Scene, specimen: Floats, rng: np.random.Generator) -> Floats:
    mean = faults.scanned(scene, specimen, rng)
    if scene.gain:
        pixels = float(scene.gain) * rng.poisson(np.maximum(mean, 0) / scene.gain)
    else:
        pixels = mean + scene.sigma * _square_field(scene.size, 1.0, scene.r_pix, scene.rho_pix, rng)
    return faults.processed(scene, pixels)


def _direction(degrees: float) -> Floats:
    return np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])


def _draw_columns(scene: Scene, rng: np.random.Generator) -> tuple[Ints, Floats]:
    side, turn = scene.side, np.radians(scene.rotation)
    vectors = scene.spacing * np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
    cells = np.stack(np.meshgrid(np.arange(side), np.arange(side)), axis=-1) - (side - 1) / 2
    b_positions = (scene.size - 1) / 2 + cells @ vectors + scene.sigma_B * rng.standard_normal((side, side, 2))
    across = _direction(scene.boundary)
    beyond = cells @ vectors @ across
    b_positions += scene.film * np.maximum(beyond, 0)[..., None] * across
    b_heights: Floats = rng.normal(scene.mu_beta_B, scene.sigma_beta_B, (side, side, 1))
    a_heights: Floats = rng.normal(scene.mu_beta_A, scene.sigma_beta_A, (side - 1, side - 1, 1))
    b_positions += relations.patchy_strain(scene, vectors, rng)
    b_heights = relations.partly_patchy(b_heights, scene.mu_beta_B, scene.sigma_beta_B, scene.patchy_B, rng)
    a_heights = relations.partly_patchy(a_heights, scene.mu_beta_A, scene.sigma_beta_A, scene.patchy_A, rng)

    def around(values: Floats) -> Floats:
        return (values[:-1, :-1] + values[:-1, 1:] + values[1:, :-1] + values[1:, 1:]) / 4

    centres, weighted = around(b_positions), around(b_heights * b_positions) / around(b_heights)
    residuals = np.stack([_square_field(side - 1, scene.spacing, scene.r, scene.rho, rng) for _ in "xy"], axis=-1)
    a_positions = centres + scene.alpha0 + scene.alpha1 * (weighted - centres) + scene.sigma_A * residuals
    # Columns that lie on the boundary belong before it, whatever rounding says.
    is_beyond = around(beyond)[..., None] > 1e-6
    a_positions += scene.polar * np.where(
        is_beyond, _direction(scene.polar_angle + scene.wall), _direction(scene.polar_angle)
    )
    neighbours = around(b_heights) - scene.mu_beta_B
    a_moves, b_moves = relations.related_moves(scene, vectors, b_positions, neighbours[..., 0])
    a_positions, b_positions, a_heights = (
        a_positions + a_moves,
        b_positions + b_moves,
        a_heights + scene.height_slope * neighbours,
    )
    a, b = (
        np.concatenate(pair, axis=-1).reshape(-1, 3) for pair in ((a_positions, a_heights), (b_positions, b_heights))
    )
    return np.repeat([A, B], [len(a), len(b)]), np.vstack([a, b])


def _square_factor(side: int, step: float, share: float, length: float) -> Floats:
    points = step * np.indices((side, side)).reshape(2, -1).T
    return np.linalg.cholesky(share * np.exp(-cdist(points, points) / length) + (1 - share) * np.eye(side**2))


def _square_field(side: int, step: float, share: float, length: float, rng: np.random.Generator) -> Floats:
    """Unit variance, with the paper's exponential covariance. Large grids are cut from a periodic field."""
    if side**2 <= _MOST_EXACT_POINTS:
        return (_square_factor(side, step, share, length) @ rng.standard_normal(side**2)).reshape(side, side)
    period = fft.next_fast_len(side + int(min(10 * length / step, 2000)), real=True)
    lags = step * np.minimum(np.arange(period), period - np.arange(period))
    spectrum = share * np.maximum(fft.rfft2(np.exp(-np.hypot(lags, lags[:, None]) / length)).real, 0) + 1 - share
    return fft.irfft2(np.sqrt(spectrum) * fft.rfft2(rng.standard_normal((period, period))), (period, period))[
        :side, :side
    ]


def _draw_boxes(scene: Scene, site: Ints, columns: Floats, mean: Floats, rng: np.random.Generator) -> Floats:
    """Section 5.1.2. Where boxes overlap, a pixel takes its noise from the box that it lies deepest in."""
    pixels, depth = rng.normal(scene.beta0, _OUTSIDE_SD, mean.shape), np.full(mean.shape, -1)
    for kind, half in enumerate(scene.box_half_widths):
        side, steps = 2 * half + 1, np.abs(np.arange(-half, half + 1))
        own_depth = half - np.maximum(steps, steps[:, None])
        centres = np.clip(np.floor(columns[site == kind, :2] + 0.5).astype(int), half, scene.size - 1 - half)
        noise = rng.standard_normal((len(centres), side**2)) @ _square_factor(side, 1.0, scene.r_pix, scene.rho_pix).T
        for (x, y), values in zip(centres, scene.sigma * noise.reshape(-1, side, side), strict=True):
            box = np.s_[y - half : y + half + 1, x - half : x + half + 1]
            pixels[box] = np.where(own_depth > depth[box], mean[box] + values, pixels[box])
            depth[box] = np.maximum(depth[box], own_depth)
    return pixels
