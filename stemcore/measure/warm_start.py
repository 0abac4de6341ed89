"""Start a strip's fit from what another has learned of the microscope, and hold it to that one's shapes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stemcore import fields
from stemcore.measure import noise
from stemcore.measure.fit import FrameFit
from stemcore.measure.frame import Frame
from stemcore.measure.kernels.records import HEIGHT, OWN_SIZE, VALUE, XY
from stemcore.measure.learning import starting_fit
from stemcore.measure.mean_cell import JacobianHeights
from stemcore.measure.model import FrameModel
from stemcore.measure.noise import SMALLEST_SD, Noise, VarianceLaw
from stemcore.measure.own_shapes import OwnPriors
from stemcore.runtime.arrays import Floats


class WarmStart(NamedTuple):
    """What a settled fit has learned that should hold in the frame's other strips too."""

    heights: Floats  # of each site
    shapes: Floats
    shape_errors: Floats  # (parameters, draws)
    shape_scales: dict[str, float]
    row_fields: set[int]  # any take several rounds, or they cost precision
    background_level: float
    background: fields.Matern
    pedestal: float
    variance_law: VarianceLaw
    radius: int  # of the noise's filter
    taps: Floats


def warm_start_from(fit: FrameFit, shape_errors: Floats) -> WarmStart:
    """Return what a finished fit can hand on."""
    model = fit.model
    matern = fit.background_prior.matern
    assert fit.noise.law and matern
    heights = np.ones(len(model.shapes))
    for site in np.unique(model.site[fit.frame.is_measured]):
        heights[site] = np.median(model.columns[(model.site == site) & fit.frame.is_measured, HEIGHT])
    return WarmStart(
        heights=heights,
        shapes=model.shapes,
        shape_errors=shape_errors,
        shape_scales=fit.shape_scales,
        row_fields=set(fit.row_priors),
        background_level=float(np.median(model.knots)),
        background=matern,
        pedestal=model.pedestal,
        variance_law=fit.noise.law,
        radius=fit.noise.radius,
        taps=fit.noise.taps,
    )


def warm_started_fit(frame: Frame, start: FrameModel, warm: WarmStart) -> FrameFit:
    """Set up a fit from a warm start."""
    columns = np.column_stack([start.columns[:, XY], warm.heights[start.site]])
    level = np.full(start.knots.shape, warm.background_level)
    model = replace(start, columns=columns, shapes=warm.shapes, knots=level, pedestal=warm.pedestal)
    fit = starting_fit(frame, start)
    fit.move_to(model, JacobianHeights.as_they_are(model))
    fit.trend = level
    fit.shape_scales = warm.shape_scales
    fit.given_shape_errors = warm.shape_errors
    fit.own_priors = OwnPriors.generous(len(warm.shapes), OWN_SIZE)
    fit.background_prior = fields.background_prior(level.shape, warm.background)
    predicted = fit.prediction()
    sds = warm.variance_law.sds([predicted.intensity[VALUE], predicted.background])
    kept = noise.whole_stencils(frame.usable, warm.radius)
    fit.noise = Noise(np.maximum(sds, SMALLEST_SD), warm.radius, warm.taps, kept)
    return fit
