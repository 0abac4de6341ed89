"""The beam's vibration within a row: shifts that are waves along the row, and change from one row to the next.

Left out, it stretches a column and moves it together, so that heights and displacements seem to be related. It is
fitted apart from the rest, whose front it would double, and the draws of its errors are carried into the columns'.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from stemcore import fields
from stemcore.fields import Evidence, FieldPrior
from stemcore.measure.frame import SEED, UNFITTED
from stemcore.measure.frontal import Entries, add_entries
from stemcore.measure.kernels.cholesky import factor, substitute
from stemcore.measure.kernels.records import (
    BOTTOM,
    DRAWN,
    PANEL,
    SHIFT_X,
    SHIFT_Y,
    STEP,
    TOP,
    ColumnDerivatives,
    Front,
    PlacedColumns,
    Waves,
    Whitened,
    X,
)
from stemcore.measure.kernels.vibration import VibrationEquations, add_vibration_equations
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
    """One cosine along the row, whose amplitude is fitted in every row."""

    axis: int  # of the shift
    half_periods: int  # in a row


Priors = dict[Wave, FieldPrior]


class VibrationData(NamedTuple):
    """What the vibration is fitted to."""

    model: FrameModel
    columns: PlacedColumns
    derivatives: ColumnDerivatives  # whose boxes are the pixels that count for each column
    whitened: Whitened


class VibrationStep(NamedTuple):
    """The waves' amplitudes after a step, and draws of their errors."""

    waves: list[Wave]
    estimates: Floats  # (rows, waves)
    errors: Floats  # (rows, waves, draws)
    truths: Floats  # the simulated vibrations that those are errors of, as cosines down the frame


def no_vibration(rows: int, draws: int) -> VibrationStep:
    """Return the step of a frame that has no waves."""
    return VibrationStep([], np.zeros((rows, 0)), np.zeros((rows, 0, draws)), np.zeros((rows, 0, draws)))


def as_shifts(waves: list[Wave], amplitudes: Floats) -> Floats:
    """Arrange (rows, waves) amplitudes as a model's `vibration`."""
    most = max((wave.half_periods for wave in waves), default=0)
    shifts = np.zeros((2, most, len(amplitudes)))
    for wave, own in zip(waves, amplitudes.T, strict=True):
        shifts[wave.axis, wave.half_periods - 1] = own
    return shifts


def waves_at(waves: list[Wave], x: Floats, row_length: float) -> Waves:
    """Evaluate the waves at these places along a row."""
    axes = np.array([wave.axis for wave in waves], np.int64)
    half_periods = np.array([wave.half_periods for wave in waves], np.int64)
    values = row_waves(x, row_length, half_periods.max(initial=0))[:, half_periods - 1]
    return Waves(axes, np.ascontiguousarray(values, np.float32))


def vibration_equations(data: VibrationData, waves: list[Wave], draws: int, ring: int) -> VibrationEquations:
    """Sum the waves' normal equations, with the residual's right-hand side before the draws'.

    The matrix holds each row's entries with a `ring` of later rows. With a ring of 0, it is not summed.
    """
    rows = len(data.whitened.kept)
    count = len(waves)
    lanes = count + -count % SINGLES
    axes, values = waves_at(waves, data.model.columns[:, X], data.model.row_length)
    by_axis = np.zeros((len(values), 2, lanes), np.float32)
    by_axis[:, axes, np.arange(count)] = values
    right_sides = np.zeros((rows, count, draws + SINGLES), np.float32)
    matrix = np.zeros((rows if ring else 0, count, ring, lanes), np.float32)
    sums = VibrationEquations(right_sides, matrix)
    add_vibration_equations(data.columns, data.derivatives, data.whitened, Waves(axes, by_axis), draws, sums)
    return VibrationEquations(np.roll(right_sides[..., : 1 + draws], 1, axis=2), matrix[..., :count].copy())


def step_vibration(data: VibrationData, priors: Priors, draws: int) -> VibrationStep:
    """Take one Gauss-Newton step for the waves' amplitudes, in which each column is free to move."""
    waves = sorted(priors)
    boxes = data.derivatives.boxes
    linked_rows = max(int(np.max(boxes[:, BOTTOM] - boxes[:, TOP])), _ORDER + 1)
    ring = linked_rows + math.ceil((PANEL - 1) / len(waves))
    right_sides, products = vibration_equations(data, waves, draws, ring)
    matrix = _as_a_front(products)

    present = np.zeros((len(right_sides), len(waves)))
    truths = np.zeros((*present.shape, draws))
    for index, wave in enumerate(waves):
        prior = priors[wave]
        precision = prior.precision
        parameters = np.arange(len(present)) * len(waves) + index
        add_entries(matrix, Entries(parameters[precision.row], parameters[precision.col], precision.data))
        if wave.half_periods <= data.model.vibration.shape[1]:
            present[:, index] = data.model.vibration[wave.axis, wave.half_periods - 1]
        rng = np.random.default_rng([SEED, *wave, *data.whitened.noise_bits[0, 0]])
        truths[:, index] = prior.draw_waves(rng, draws)
        right_sides[:, index] -= np.column_stack([precision @ present[:, index], prior.pull_on(truths[:, index])])

    if not factor(matrix):
        raise InputError(UNFITTED)
    for back in (False, True):
        substitute(matrix, right_sides.reshape(present.size, -1), back)
    return VibrationStep(waves, present + right_sides[..., STEP], right_sides[..., DRAWN], truths)


def _as_a_front(products: Floats) -> Front:
    """View the banded matrix as a front without wings. Each row's waves take the slots of the row a ring before."""
    rows, count, ring, _ = products.shape
    every_row = np.arange(rows)
    products[every_row, :, every_row % ring] *= np.tri(count).T  # within a row, only the upper triangle is stored
    places = np.arange(rows * count)
    firsts = np.append(places[::PANEL], len(places))
    return Front(
        place_of=places,
        slots=places % (ring * count),
        firsts=firsts,
        wings=(0, 0),
        widths=np.full(len(firsts) - 1, ring * count),
        values=products.reshape(len(places), -1),
        inverses=np.zeros((len(places), PANEL), np.float32),
    )


def vibrating_waves(data: VibrationData, most: int, trusted: Flags, width: float) -> Priors:
    """Return first priors for the waves that the residuals hold more of than noise would, by a score test.

    Waves of up to `most` half periods are tried. `trusted` marks frequencies down the frame, and `width` is the
    columns', in fitted rows.
    """
    rows = len(trusted)
    waves = [Wave(axis, half_periods) for axis in (SHIFT_X, SHIFT_Y) for half_periods in range(1, most + 1)]
    quick = np.flatnonzero(trusted & (np.pi * np.arange(rows) / rows > _SHEARING / width))
    if len(quick) < _BANDS:
        return {}
    scores = vibration_equations(data, waves, _SCORE_DRAWS, ring=0).right_sides
    powers = fields.to_waves(scores.astype(float), 1) ** 2
    # The variance of a score under noise alone is its information, which the waves of one axis share.
    by_axis = powers[..., DRAWN].reshape(rows, 2, -1).mean(axis=2)
    information = np.repeat(ndimage.uniform_filter1d(by_axis, 5, axis=0), most, axis=1) + 1e-30
    ratios = powers[..., STEP] / information

    gains = np.zeros(len(waves))  # in log-likelihood, of the best band
    for count in (1, _BANDS // 2, _BANDS):
        for band in np.array_split(quick, count):
            excess = np.maximum(ratios[band].mean(axis=0), 1)
            gains = np.maximum(gains, len(band) * (excess - 1 - np.log(excess)) / 2)
    priors = {}
    for index in np.flatnonzero(gains > _EVIDENCE):
        evidence = Evidence(squares=ratios[:, index] / information[:, index], noise=1 / information[:, index])
        priors[waves[index]] = _learn_prior(evidence, trusted)
    return priors


def learned_vibration(priors: Priors, step: VibrationStep, trusted: Flags) -> Priors:
    """Learn the prior of each wave of a step again."""
    learned = {}
    for index, wave in enumerate(step.waves):
        evidence = Evidence.from_fit(
            priors[wave], step.estimates[:, index], step.truths[:, index], step.errors[:, index]
        )
        learned[wave] = _learn_prior(evidence, trusted)
    return learned


def _learn_prior(evidence: Evidence, trusted: Flags) -> FieldPrior:
    """Learn a wave's spectrum down the frame by a local likelihood, since resonances may lie anywhere.

    Frequencies that are too slow to be seen take after the nearest that are seen.
    """
    count = len(trusted)
    least = _FAINTEST * float(np.quantile(evidence.noise, 0.1))
    window = np.exp(-np.abs(np.arange(1 - count, count)) * 4 * _BANDS / count)
    variances: Floats = np.full(count, least)
    for _ in range(4):
        weights = trusted / (variances + evidence.noise) ** 2
        excess = np.convolve(weights * (evidence.squares - evidence.noise), window, "valid")
        total = np.convolve(weights, window, "valid")
        variances = np.maximum(excess / (total + 1e-300), least)
    return fields.row_prior(variances, _ORDER)
