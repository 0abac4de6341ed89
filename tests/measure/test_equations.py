"""The kernels' normal equations, against those of a dense Jacobian from finite differences of the drawn frame."""

import copy
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, sparse

from stemcore import fields
from stemcore.measure import noise, shapes, tables, vibration
from stemcore.measure.equations import normal_equations
from stemcore.measure.fit import FrameFit
from stemcore.measure.jacobian import column_derivatives, shape_lanes, vibration_data
from stemcore.measure.kernels.records import BLUR, GAIN, OWN_SIZE, ROW_FIELDS, SHAPE_SIZE, SHIFT_X, SHIFT_Y, VALUE
from stemcore.measure.mean_cell import JacobianHeights
from stemcore.measure.model import background, column_intensity, row_waves
from stemcore.measure.priors import column_sds, prior_precision
from stemcore.measure.scan import Scan, frame_of
from tests.seeds import seeded

SHAPE = (44, 52)
DRAWS = 8
WAVES = [vibration.Wave(SHIFT_X, 1), vibration.Wave(SHIFT_X, 2), vibration.Wave(SHIFT_Y, 2)]
# With twenty steps a width, a table's central differences are off by 0.3% of the gradient of a shape's narrowest term,
# and a product has two of those. A wrong sign, lane or neighbour would be off by all of it.
STEPS = 20
TABLES = 0.006


@pytest.fixture(params=[0, 1, 3], ids="radius {}".format)
def fit(request, monkeypatch):
    """Two sites with every kind of shape, shifted rows, a gap, uneven weights and a filter. Widths differ."""
    monkeypatch.setattr(tables, "_STEPS_A_WIDTH", STEPS)
    monkeypatch.setattr(tables, "_GRADIENT_FADES", 20.0)
    monkeypatch.setattr(tables, "_GRADIENT_ENDS", 20.001)
    rng = np.random.default_rng(seeded(0))
    radius = request.param
    cells = 6 + 13.0 * np.argwhere(np.ones((4, 3)))
    starts = np.column_stack([cells + rng.normal(0, 1, cells.shape), rng.uniform(0.5, 1, len(cells))])
    usable = np.ones(SHAPE, bool)
    site = np.arange(len(cells)) % 2
    usable[20:23, 30:36] = False
    pixels = rng.random(SHAPE, np.float32)
    scan = Scan(pixels, usable, np.zeros((0, 2)), site, starts, len(site), np.array([2.9, 2.4]), 11.0, SHAPE)
    frame, start = frame_of(scan, 1)
    rows = rng.normal(0, 1, start.rows.shape) * np.array([0.3, 0.3, 0.02, 0.01, 0])[:, None]
    start = replace(start, shapes=start.shapes + rng.normal(0, 0.03, start.shapes.shape), rows=rows, pedestal=0.2)
    widened = np.outer(rng.integers(-1, 2, len(site)), (tables._WIDTH_CLASS, 0, 0))
    start = replace(start, own_shapes=widened)
    taps = np.append(1, rng.normal(0, 0.1, len(noise.stencil(radius)) - 1))
    sds = rng.uniform(0.5, 1, SHAPE).astype(np.float32)
    whitening = noise.Noise(sds, radius, taps, noise.whole_stencils(frame.usable, radius))
    found = FrameFit(frame, start, whitening, fields.background_prior(start.knots.shape, fields.Matern(1e12, 1.0, 4)))
    found.row_priors = dict.fromkeys(range(ROW_FIELDS), fields.row_prior(np.full(SHAPE[0], 1e12)))
    return found


def whitened(fit, image):
    weights = np.zeros((2 * fit.noise.radius + 1,) * 2)
    radius = fit.noise.radius
    weights[tuple((radius - noise.stencil(radius)).T)] = fit.noise.taps
    return ndimage.correlate(image / fit.noise.sds.astype(float), weights)[fit.noise.kept]


def jacobian_by(fit, name, steps):
    """Return a column of the whitened Jacobian for each of this part's values."""
    values = getattr(fit.model, name)
    found = []
    for place, step in enumerate(np.broadcast_to(steps, values.shape).ravel()):
        change = step * (np.arange(values.size) == place).reshape(values.shape)
        up, down = (replace(fit.model, **{name: values + sign * change}) for sign in (1, -1))
        own = None if name == "shapes" else fit.tables
        drawn = [
            column_intensity(one, fit.frame.grid, own)[VALUE] + background(one, fit.frame.grid) for one in (up, down)
        ]
        found.append(whitened(fit, np.subtract(*drawn)) / (2 * step))
    return np.transpose(found)


def signs(fit):
    return 2.0 * np.unpackbits(fit.frame.noise_bits[..., :1], axis=2, bitorder="little")[fit.noise.kept] - 1


def assert_products_agree(found, first, second):
    sizes = np.outer(*(np.linalg.norm(part, axis=0) for part in (first, second)))
    # A parameter that only touches the frame has derivatives near rounding, so none counts as smaller than is usual.
    assert np.abs((found - first.T @ second) / np.maximum(sizes, np.median(sizes))).max() < TABLES


def dense_matrix(matrix):
    """Expand a front, in the parameters' own order. A slot belongs to the next parameter that is eliminated from it."""
    count = len(matrix.slots)
    holder = np.full(matrix.values.shape[1], -1)
    upper = np.zeros((count, count))
    second_wing, middle = matrix.firsts[list(matrix.wings)]
    for place in reversed(range(count)):
        if place == second_wing - 1:
            holder[:] = -1
            holder[matrix.slots[middle:]] = range(middle, count)
        holder[matrix.slots[place]] = place
        upper[place, holder[holder >= 0]] = matrix.values[place, holder >= 0]
    return (upper + np.triu(upper, 1).T)[matrix.place_of][:, matrix.place_of]


@pytest.mark.parametrize(("free", "own_parts"), [(SHAPE_SIZE, 3), (7, 1), (3, 0)])
def test_the_jacobian_is_that_of_finite_differences(fit, free, own_parts):
    fit.is_shape_free = np.arange(SHAPE_SIZE) < free
    fit.own_priors = fit.own_priors._replace(parts=own_parts)
    # The kernels leave the rows' gains out of the derivatives by the sites' shapes.
    steady = copy.copy(fit)
    steady.model = replace(fit.model, rows=fit.model.rows * (np.arange(ROW_FIELDS) != GAIN)[:, None])
    by_shape = jacobian_by(steady, "shapes", 1e-3)[:, np.tile(fit.is_shape_free, 2)]
    by_own = jacobian_by(fit, "own_shapes", 1e-3).reshape(len(by_shape), -1, OWN_SIZE)[..., :own_parts]
    local = np.hstack(
        [
            jacobian_by(fit, "columns", 0.06),
            jacobian_by(fit, "knots", 1.0),
            jacobian_by(fit, "rows", 0.06),
            by_own.swapaxes(1, 2).reshape(len(by_shape), -1),
        ]
    )
    errors = np.random.default_rng(seeded(1)).normal(0, 1, (SHAPE[0], len(WAVES), DRAWS))
    shaking = vibration.VibrationStep(WAVES, errors[..., 0], errors, errors)
    no_links = sparse.coo_array((own_parts * len(fit.model.site),) * 2)
    precision = prior_precision(fit, no_links)
    matrix, border, corner = normal_equations(fit, precision, shaking, in_doubles=fit.noise.radius > 0)

    found = dense_matrix(matrix)
    found[np.diag_indices(fit.layout.first_knot)] -= column_sds(fit) ** -2
    assert_products_agree(found, local, local)
    # The kernel takes the waves at the middle of every three pixels.
    at = row_waves(np.minimum(np.arange(SHAPE[1]) // 3 * 3 + 1.0, SHAPE[1] - 1), SHAPE[1], 2)
    effects = fit.row_effects()
    shaken = [
        sum(-effects[axis] * np.outer(errors[:, k, draw], at[:, half - 1]) for k, (axis, half) in enumerate(WAVES))
        for draw in range(DRAWS)
    ]
    draws = signs(fit) + np.transpose([whitened(fit, image) for image in shaken])
    others = np.column_stack([draws, whitened(fit, fit.residuals()), by_shape])
    own = np.flatnonzero(shape_lanes(fit))
    lanes = np.append(np.arange(1 + DRAWS), 1 + DRAWS + own)
    assert_products_agree(border[matrix.place_of][:, lanes], local, others)
    assert_products_agree(corner[own][:, lanes[DRAWS:] - DRAWS], by_shape, others[:, DRAWS:])


def test_the_vibration_of_one_column_is_that_of_finite_differences(fit):
    """The Jacobian is that of its rows' shifts, with its own place and height projected out."""
    rows = fit.model.rows * ~np.isin(np.arange(ROW_FIELDS), [GAIN, BLUR])[:, None]
    alone = replace(fit.model, site=fit.model.site[4:5], columns=fit.model.columns[4:5], rows=rows)
    alone = replace(alone, own_shapes=alone.own_shapes[4:5])
    fit.move_to(alone, JacobianHeights.as_they_are(alone))
    data = vibration_data(fit, fit.residuals())._replace(
        derivatives=column_derivatives(fit, fit.tables.gradient_reach, 0)
    )
    right_sides, products = vibration.vibration_equations(data, WAVES, DRAWS, ring=SHAPE[0])

    by_row = jacobian_by(fit, "rows", 0.06).reshape(-1, ROW_FIELDS, SHAPE[0])
    values = row_waves(fit.model.columns[:, 0], SHAPE[1], 2)[0]
    by_wave = np.stack([by_row[:, axis] * values[half - 1] for axis, half in WAVES], axis=-1).reshape(len(by_row), -1)
    own = jacobian_by(fit, "columns", 0.06)
    by_wave -= own @ np.linalg.lstsq(own, by_wave)[0]
    sides = np.column_stack([whitened(fit, fit.residuals()), signs(fit)])
    assert_products_agree(right_sides.reshape(-1, 1 + DRAWS), by_wave, sides)
    upper = np.triu(products.reshape(by_wave.shape[1], -1))
    expected = np.triu(by_wave.T @ by_wave)
    assert np.abs(upper - expected).max() < TABLES * expected.max()


def test_a_columns_own_shape_is_drawn_as_a_site_of_that_shape_would_be(fit):
    alone = replace(fit.model, site=np.array([0]), columns=fit.model.columns[4:5], own_shapes=np.zeros((1, OWN_SIZE)))
    change = np.array([0.22, 0.03, -0.02])
    of_column = replace(alone, own_shapes=change[None])
    of_site = replace(alone, shapes=alone.shapes + np.pad(change, (0, SHAPE_SIZE - OWN_SIZE)))
    drawn, exact, plain = (column_intensity(model, fit.frame.grid)[VALUE] for model in (of_column, of_site, alone))
    # The ellipse's size times the width's change within its class, 0.036 · 0.07, is left out; that term peaks near 2.
    allowed = (TABLES + 2 * 0.036 * 0.07) * exact.max()
    assert np.abs(drawn - exact).max() < allowed < np.abs(plain - exact).max() / 10


def test_integrals_are_those_of_the_drawn_shapes():
    rng = np.random.default_rng(seeded(0))
    steps = np.arange(-30, 30.1, 0.5)
    shape = np.append(np.log(4), rng.normal(0, 0.05, SHAPE_SIZE - 1))
    drawn = shape + np.vstack([0 * shape, rng.normal(0, 0.01, (5, SHAPE_SIZE))])
    exact = np.array([shapes.profile(one, steps, steps[:, None], 30.0).sum() / 4 for one in drawn])
    assert shapes.integrals(drawn, 30.0) == pytest.approx(exact, rel=1e-4)
