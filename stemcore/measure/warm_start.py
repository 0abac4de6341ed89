"""Start one strip's fit from what another has learned of the microscope, so that it needs only one round.

That is only for frames without rows, such as registered ones. Rows take several rounds, or they cost precision.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stemcore import fields
from stemcore.measure import noise
from stemcore.measure.fit import FrameFit
from stemcore.measure.frame import Frame
from stemcore.measure.kernels.records import HEIGHT, VALUE, XY
from stemcore.measure.learning import starting_fit
from stemcore.measure.mean_cell import JacobianHeights
from stemcore.measure.model import FrameModel
from stemcore.measure.noise import SMALLEST_SD, Noise, VarianceLaw
from stemcore.runtime.arrays import Floats


class WarmStart(NamedTuple):
    """What a settled fit has learned that should hold in the frame's other strips too."""

    heights: Floats  # of each site
    shapes: Floats
    shape_scales: dict[str, float]
    background_level: float
    background: fields.Matern
    pedestal: float
    variance_law: VarianceLaw
    radius: int  # of the noise's filter
    taps: Floats


def warm_start_from(fit: FrameFit) -> WarmStart | None:
    """Return what a settled fit can hand on, or None if its frame has rows."""
    model = fit.model
    matern = fit.background_prior.matern
    if fit.row_priors or fit.noise.law is None or matern is None:
        return None
    heights = np.ones(len(model.shapes))
    for site in np.unique(model.site[fit.frame.is_measured]):
        heights[site] = np.median(model.columns[(model.site == site) & fit.frame.is_measured, HEIGHT])
    return WarmStart(
        heights=heights,
        shapes=model.shapes,
        shape_scales=fit.shape_scales,
        background_level=float(np.median(model.knots)),
        background=matern,
        pedestal=model.pedestal,
        variance_law=fit.noise.law,
        radius=fit.noise.radius,
        taps=fit.noise.taps,
    )


def warm_started_fit(frame: Frame, start: FrameModel, warm: WarmStart) -> FrameFit:
    """Set up a fit from a warm start, for `learning.settle_in_one_round`."""
    columns = np.column_stack([start.columns[:, XY], warm.heights[start.site]])
    level = np.full(start.knots.shape, warm.background_level)
    model = replace(start, columns=columns, shapes=warm.shapes, knots=level, pedestal=warm.pedestal)
    fit = starting_fit(frame, start)
    fit.move_to(model, JacobianHeights.as_they_are(model))
    fit.trend = level
    fit.shape_scales = dict(warm.shape_scales)
    fit.background_prior = fields.background_prior(level.shape, warm.background)
    predicted = fit.prediction()
    sds = warm.variance_law.sds(noise.variance_terms(predicted.intensity[VALUE], predicted.background))
    kept = noise.whole_stencils(frame.usable, warm.radius)
    fit.noise = Noise(np.maximum(sds, SMALLEST_SD), warm.radius, warm.taps, kept)
    return fit
