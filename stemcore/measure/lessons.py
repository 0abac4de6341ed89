"""What one strip has learned of the microscope, as the start of its neighbour's fit.

The two share their rows, and mostly their shapes and noise. The neighbour learns it all again, in fewer rounds.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stemcore import fields
from stemcore.fields import FieldPrior
from stemcore.measure import noise
from stemcore.measure.fit import FrameFit
from stemcore.measure.frame import Frame
from stemcore.measure.kernels.records import VALUE
from stemcore.measure.learning import SMALLEST_SD, starting_fit
from stemcore.measure.model import FrameModel
from stemcore.measure.parts import Parts
from stemcore.measure.rows import SingleRows
from stemcore.runtime.arrays import Floats


class Lessons(NamedTuple):
    model: FrameModel
    heights: Floats  # of each site
    scales: dict[str, float]
    background: FieldPrior
    rows: dict[int, FieldPrior]
    departures: Floats  # of the single rows
    noise: tuple[Floats, int, Floats]  # its law, and its filter's radius and taps


def lessons_of(fit: FrameFit, single: SingleRows) -> Lessons | None:
    """None if the beam vibrates: a strip then needs all its rounds, or it is 5 to 8% less precise."""
    model, learned = fit.model, fit.noise
    if fit.vibration_priors or learned.law is None:
        return None
    heights = np.ones(len(model.shapes))
    for site in np.unique(model.site[~fit.frame.outsiders]):
        own = (model.site == site) & ~fit.frame.outsiders
        heights[site] = np.median(model.columns[own, 2])
    priors = fit.background_prior, fit.row_priors, single.departures
    return Lessons(model, heights, fit.scales, *priors, (learned.law, learned.radius, learned.taps))


def taught_fit(frame: Frame, start: FrameModel, parts: Parts, lessons: Lessons) -> FrameFit:
    """In place of `first_fit`."""
    fit, taught, (law, radius, taps) = starting_fit(frame, start, parts), lessons.model, lessons.noise
    heights, level = lessons.heights[start.site], np.full(start.knots.shape, float(np.median(taught.knots)))
    columns = np.column_stack([start.columns[:, :2], heights])
    model = replace(start, columns=columns, shapes=taught.shapes, rows=taught.rows, knots=level)
    fit.move_to(replace(model, pedestal=taught.pedestal), columns[:, [2, 2]])
    fit.trend, fit.scales, fit.is_taught = level, dict(lessons.scales), True
    fit.background_prior = fields.background_prior(level.shape, *lessons.background.matern)
    fit.row_priors = dict(lessons.rows)
    light, under = fit.drawn()
    sds = np.maximum(noise.sds_under(law, noise.variance_terms(light[VALUE], under)), SMALLEST_SD)
    fit.noise = noise.Noise(sds, radius, taps, noise.whole_stencils(frame.usable, radius))
    return fit
