"""What one strip has learned of the microscope, as the start of another's fit, which learns it again in one round.

That is only for frames without rows, such as registered ones. Rows take several rounds, or they cost precision.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stemcore import fields
from stemcore.fields import FieldPrior
from stemcore.measure import noise
from stemcore.measure.fit import FrameFit
from stemcore.measure.frame import Frame
from stemcore.measure.gauss_newton import Errors
from stemcore.measure.kernels.records import VALUE
from stemcore.measure.learning import SMALLEST_SD, after_one_round, starting_fit
from stemcore.measure.model import FrameModel
from stemcore.runtime.arrays import Floats


class Lessons(NamedTuple):
    model: FrameModel
    heights: Floats  # of each site
    scales: dict[str, float]
    background: FieldPrior
    noise: tuple[Floats, int, Floats]  # its law, and its filter's radius and taps


def lessons_of(fit: FrameFit) -> Lessons | None:
    model, learned = fit.model, fit.noise
    if fit.row_priors or learned.law is None:
        return None
    heights = np.ones(len(model.shapes))
    for site in np.unique(model.site[~fit.frame.outsiders]):
        own = (model.site == site) & ~fit.frame.outsiders
        heights[site] = np.median(model.columns[own, 2])
    return Lessons(model, heights, fit.scales, fit.background_prior, (learned.law, learned.radius, learned.taps))


def taught_fit(frame: Frame, start: FrameModel, lessons: Lessons) -> tuple[FrameFit, Errors] | None:
    """Settled, with its errors. None if the lessons do not hold in this frame."""
    fit, taught, (law, radius, taps) = starting_fit(frame, start), lessons.model, lessons.noise
    heights, level = lessons.heights[start.site], np.full(start.knots.shape, float(np.median(taught.knots)))
    columns = np.column_stack([start.columns[:, :2], heights])
    model = replace(start, columns=columns, shapes=taught.shapes, knots=level)
    fit.move_to(replace(model, pedestal=taught.pedestal), columns[:, [2, 2]])
    fit.trend, fit.scales = level, dict(lessons.scales)
    fit.background_prior = fields.background_prior(level.shape, *lessons.background.matern)
    light, under = fit.drawn()
    sds = np.maximum(noise.sds_under(law, noise.variance_terms(light[VALUE], under)), SMALLEST_SD)
    fit.noise = noise.Noise(sds, radius, taps, noise.whole_stencils(frame.usable, radius))
    del light, under, sds
    errors = after_one_round(fit)
    return (fit, errors) if errors else None
