"""The beam's vibration within a row: shifts that are waves along the row, and change from one row to the next.

Left out, it stretches a column and moves it together, so that heights and displacements seem to be related. It is
fitted apart from the rest, whose front it would double, and the draws of its errors are carried into the columns'.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from stemcore import fields
from stemcore.fields import Evidence, FieldPrior
from stemcore.measure.frame import SEED, UNFITTED
from stemcore.measure.kernels.cholesky import factor, substitute
from stemcore.measure.kernels.records import (
    BOTTOM,
    PANEL,
    SHIFT_X,
    SHIFT_Y,
    TOP,
    ColumnDerivatives,
    Front,
    PlacedColumns,
    Waves,
    Whitened,
)
from stemcore.measure.kernels.vibration import VibrationEquations, add_vibration_equations
from stemcore.measure.layout import add_entries
from stemcore.measure.model import FrameModel, row_waves
from stemcore.runtime.arrays import Flags, Floats
from stemcore.runtime.errors import InputError
from stemcore.runtime.lanes import SINGLES

_EVIDENCE = 7.0  # nats that a wave must gain; chance gives that to about one in a thousand
_SHEARING = 1.2  # radians a column's width: a slower wave down the frame could be a change in the columns' shapes
_BANDS = 8  # of a wave's spectrum down the frame; a resonance fills about one
_SCORE_DRAWS = 8
_FAINTEST = 0.02  # of the least noise: the variance that a spectrum keeps, so that it can be seen to be more
_ORDER = 10  # earlier rows that a row's prior depends on


class Wave(NamedTuple):
    axis: int  # of the shift
    half_periods: int  # in a row


Priors = dict[Wave, FieldPrior]


class VibrationData(NamedTuple):
    model: FrameModel
    lights: PlacedColumns
    slopes: ColumnDerivatives  # whose boxes are the pixels that count for each column
    pixels: Whitened


class VibrationStep(NamedTuple):
    """Arrays are (rows, waves), and then draws."""

    waves: list[Wave]
    estimates: Floats
    errors: Floats
    truths: Floats  # the simulated vibrations that they are errors of, as cosines down the frame


def no_vibration(rows: int, draws: int) -> VibrationStep:
    none = np.zeros((rows, 0, draws))
    return VibrationStep([], none[..., 0], none, none)


def as_shifts(waves: list[Wave], values: Floats) -> Floats:
    """From (rows, waves) to a model's `vibration`."""
    shifts = np.zeros((2, max((wave.half_periods for wave in waves), default=0), len(values)))
    for (axis, half_periods), own in zip(waves, values.T, strict=True):
        shifts[axis, half_periods - 1] = own
    return shifts


def waves_at(waves: list[Wave], x: Floats, row_length: float) -> Waves:
    axes, half_periods = np.array(waves, np.int64).reshape(-1, 2).T
    values = row_waves(x, row_length, half_periods.max(initial=0))[:, half_periods - 1]
    return Waves(axes.copy(), np.ascontiguousarray(values, np.float32))


def _summed(data: VibrationData, waves: list[Wave], draws: int, ring: int) -> VibrationEquations:
    """The residual comes before the draws. With no matrix if the `ring` of rows is 0."""
    rows, count = len(data.pixels.kept), len(waves)
    axes, values = waves_at(waves, data.model.columns[:, 0], data.model.row_length)
    by_axis = np.zeros((len(values), 2, count + -count % SINGLES), np.float32)
    by_axis[:, axes, np.arange(count)] = values
    goals = np.zeros((rows, count, draws + SINGLES), np.float32)
    matrix = np.zeros((rows * (ring > 0), count, max(ring, 1), by_axis.shape[2]), np.float32)
    sums = VibrationEquations(goals, matrix)
    add_vibration_equations(data.lights, data.slopes, data.pixels, Waves(axes, by_axis), draws, sums)
    return VibrationEquations(np.roll(goals[..., : 1 + draws], 1, axis=2), matrix[..., :count].copy())


def step_vibration(data: VibrationData, priors: Priors, draws: int) -> VibrationStep:
    """One Gauss-Newton step, in which each column is free to move."""
    waves, shifts, boxes = sorted(priors), data.model.vibration, data.slopes.boxes
    span = max(int(np.max(boxes[:, BOTTOM] - boxes[:, TOP])), _ORDER + 1)
    goals, products = _summed(data, waves, draws, span + -(-(PANEL - 1) // len(waves)))
    matrix = _as_a_front(products)
    present, truths = np.zeros(goals.shape[:2]), np.zeros((*goals.shape[:2], draws))
    for place, wave in enumerate(waves):
        precision = priors[wave].precision
        add_entries(matrix, precision.row * len(waves) + place, precision.col * len(waves) + place, precision.data)
        if wave.half_periods <= shifts.shape[1]:
            present[:, place] = shifts[wave.axis, wave.half_periods - 1]
        rng = np.random.default_rng([SEED, *wave, *data.pixels.noise_bits[0, 0]])
        truths[:, place] = priors[wave].draw_waves(rng, draws)
        goals[:, place] -= np.column_stack([precision @ present[:, place], priors[wave].pull_on(truths[:, place])])
    if not factor(matrix):
        raise InputError(UNFITTED)
    for back in (False, True):
        substitute(matrix, goals.reshape(len(matrix.values), -1), back)
    return VibrationStep(waves, present + goals[..., 0], goals[..., 1:], truths)


def _as_a_front(products: Floats) -> Front:
    """Each row's waves take their slots from those of the row a ring before."""
    rows, count, ring, _ = products.shape
    places, lines = np.arange(rows * count), np.arange(rows)
    products[lines, :, lines % ring] *= np.tri(count).T
    firsts, values = np.append(places[::PANEL], len(places)), products.reshape(len(places), -1)
    widths, squares = np.full(len(firsts) - 1, ring * count), np.zeros((len(places), PANEL), np.float32)
    return Front(places, places % (ring * count), firsts, (0, 0), widths, values, squares)


def vibrating_waves(data: VibrationData, most: int, trusted: Flags, width: float) -> Priors:
    """First priors for the waves that the residuals hold more of than noise would: a score test.

    `trusted` marks frequencies down the frame, and `width` is the columns', in fitted rows.
    """
    waves = [Wave(axis, half_periods) for axis in (SHIFT_X, SHIFT_Y) for half_periods in range(1, most + 1)]
    quick = np.flatnonzero(trusted & (np.pi * np.arange(len(trusted)) / len(trusted) > _SHEARING / width))
    if len(quick) < _BANDS:
        return {}
    powers = fields.to_waves(_summed(data, waves, _SCORE_DRAWS, 0).right_sides.astype(float), 1) ** 2
    by_axis = powers[..., 1:].reshape(len(trusted), 2, -1).mean(axis=2)
    information = np.repeat(ndimage.uniform_filter1d(by_axis, 5, axis=0), most, axis=1) + 1e-30
    ratios, gains = powers[..., 0] / information, np.zeros(len(waves))
    for count in (1, _BANDS // 2, _BANDS):
        for band in np.array_split(quick, count):
            excess = np.maximum(ratios[band].mean(axis=0), 1)
            gains = np.maximum(gains, len(band) * (excess - 1 - np.log(excess)) / 2)
    return {
        wave: _spectrum(Evidence(ratios[:, place] / information[:, place], 1 / information[:, place]), trusted)
        for place, wave in enumerate(waves)
        if gains[place] > _EVIDENCE
    }


def learned_vibration(priors: Priors, step: VibrationStep, trusted: Flags) -> Priors:
    parts = (np.moveaxis(part, 1, 0) for part in (step.estimates, step.truths, step.errors))
    return {
        wave: _spectrum(Evidence.from_fit(priors[wave], *fitted), trusted)
        for wave, *fitted in zip(step.waves, *parts, strict=True)
    }


def _spectrum(evidence: Evidence, trusted: Flags) -> FieldPrior:
    """A local likelihood, since resonances may lie anywhere. Waves too slow to be seen take after the nearest seen."""
    count, least = len(trusted), _FAINTEST * float(np.quantile(evidence.noise, 0.1))
    near = np.exp(-np.abs(np.arange(1 - count, count)) * 4 * _BANDS / count)
    variances: Floats = np.full(count, least)
    for _ in range(4):
        weights = trusted / (variances + evidence.noise) ** 2
        excess, total = (np.convolve(weights * part, near, "valid") for part in (evidence.squares - evidence.noise, 1))
        variances = np.maximum(excess / (total + 1e-300), least)
    return fields.row_prior(variances, _ORDER)
