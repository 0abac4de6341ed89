"""Small pieces of work that make numba compile a part of the kernels. Each imports only what it needs."""

import os
import sys
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from stemcore.measure.fit import FrameFit


def _tiny_fit() -> "FrameFit":
    from stemcore.data.render import render_columns
    from stemcore.measure import strips
    from stemcore.measure.learning import starting_fit

    columns, shape = np.column_stack([5.0 + 10 * np.argwhere(np.ones((4, 4))), np.ones(16)]), (40, 40)
    pixels = render_columns(shape, columns, np.full(16, 2.0)).astype(np.float32)
    scan = strips.Scan(
        pixels, np.ones(shape, bool), np.zeros((0, 2)), np.zeros(16, int), columns, 16, np.full(1, 2.0), 10.0, shape
    )
    return starting_fit(*strips.frame_of(scan, 1))


def _equations() -> None:
    from stemcore.measure.equations import normal_equations
    from stemcore.measure.vibration import no_vibration, vibrating_waves

    fit = _tiny_fit()
    rows = fit.layout.row_count
    normal_equations(fit, no_vibration(rows, 8), in_doubles=False)
    vibrating_waves(fit.vibration_data(fit.frame.pixels), 1, np.ones(rows, bool), fit.width)


def _solvers() -> None:
    from stemcore.measure.kernels.cholesky import factor, substitute
    from stemcore.measure.layout import Scratch, empty_front

    alone = np.zeros(1, np.int64)
    matrix = empty_front(np.array([[0.0, 2.0]]), (alone, alone), 1, Scratch())
    matrix.values[:] = 1
    factor(matrix)
    substitute(matrix, np.ones((1, 1), np.float32), False)


def _doubles() -> None:
    from stemcore.measure.gauss_newton import take_step

    fit = _tiny_fit()
    fit.needs_doubles = True
    take_step(fit, 8, choose_groups=False)


def _fit_a_small_image(preset: str) -> None:
    from stemcore.infer.settings import FitSettings
    from stemcore.locate.automatic import locate_columns
    from stemcore.locate.windows import place_windows
    from stemcore.simulate.generator import simulate_image
    from stemcore.simulate.scene import Scene
    from stemcore.workflow.sampler import fit

    image, _ = simulate_image(Scene(generator="realistic", side=7, spacing=26.0, sigma=50.0))
    settings = FitSettings(preset=preset, chains=1, draws=10, warmup=0)
    fit(place_windows(image, locate_columns(image)), settings)


def update_types() -> tuple[Any, Any]:
    """numba's types of a generator and of a chain, found without running a kernel."""
    import numba

    from stemcore.infer.settings import FitSettings
    from stemcore.paper import correlation
    from stemcore.paper.kernels import records
    from stemcore.paper.pixels import WindowPixels
    from stemcore.paper.priors import make_priors

    cells, vector, table = np.zeros((1, 2), np.int64), np.arange(2.0), np.eye(2)
    site = WindowPixels(np.zeros((2, 3, 3)), table, 1).as_site(table)
    layout = correlation.make_links(cells, table), correlation.lay_out(cells, table, dense=False)
    priors = make_priors([vector, vector], 0.0, 1.0, FitSettings())
    steps = np.zeros(1, records.PROPOSAL), np.zeros(1, records.COLUMN_STEP)
    chain = records.Chain(vector, (site, site), *layout, table, vector, priors, *steps)
    return numba.typeof(np.random.default_rng(0)), numba.typeof(chain)


def _moves() -> None:
    import numba

    from stemcore.paper.kernels import column_moves, joint_moves

    if sys.platform != "win32":
        os.nice(10)  # a user's first map does not need these, and comes first
    shared = update_types()
    updates: Any = joint_moves.update_jointly, column_moves.update_a_columns, column_moves.update_b_columns
    for update in updates:
        update.compile((*shared, *[numba.int64] * (update.__code__.co_argcount - 2)))


REHEARSALS: dict[str, Callable[[], None]] = {
    "equations": _equations,
    "solvers": _solvers,
    "doubles": _doubles,
    "default": partial(_fit_a_small_image, "default"),
    "moves": _moves,
    "paper": partial(_fit_a_small_image, "paper"),
}
