"""The priors of the local parameters (columns, knots, rows and own shapes), as they enter the normal equations."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from stemcore.fields import FieldPrior
from stemcore.measure import own_shapes
from stemcore.measure.fit import FrameFit
from stemcore.measure.frame import SEED
from stemcore.measure.frontal import Entries
from stemcore.measure.kernels.records import HEIGHT, XY
from stemcore.measure.shapes import LOG_WIDTH
from stemcore.runtime.arrays import Floats, Ints

# A measured column's prior is about its present values, and so only damps the step: it keeps one that has faded from
# straying. That of any other column is about where the lattice puts it. Positions are in widths.
_MEASURED_POSITION_SD = 3.0
_MEASURED_HEIGHT_SD = 30.0
_OTHER_POSITION_SD = 0.4
_OTHER_HEIGHT_SD = 3.0
_TREND_SD = 1e3
_LEAST_HEIGHT = 0.5  # of its site's, and twice that at most: a column's width goes with its height no further
_STIFF = 1e5  # a ratio of variances: below it, single precision moves a step by a few thousandths of an sd


class PriorGradients(NamedTuple):
    """The priors' precision times the deviations from their means, in the layout's order."""

    of_estimates: Floats
    of_draws: Floats  # (count, draws) for truths that are drawn from the priors
    drawn_waves: Floats  # (count, draws) the cosine waves of those truths' background and rows, and their own shapes


class Trend(NamedTuple):
    """The terms whose sums are prior means: of the background's knots, and of each site's widths, by their heights."""

    parameters: Ints  # that have such a mean, in the layout's order
    terms: Floats  # (parameters, terms)
    pulls: Floats  # the priors' precision times those
    sds: Floats  # of each term's coefficient, about 0
    coefficients: Floats  # at present; 0 where there is no prior to pull them back


def column_sds(fit: FrameFit) -> Floats:
    """Return the prior sds of the columns' parameters, in the layout's order."""
    is_measured = fit.frame.is_measured[:, None]
    sds = np.empty(fit.model.columns.shape)
    sds[:, XY] = np.where(is_measured, _MEASURED_POSITION_SD, _OTHER_POSITION_SD) * fit.width
    if fit.ties:
        sds[:, XY] = np.minimum(sds[:, XY], fit.ties.sds)
    sds[:, [HEIGHT]] = np.where(is_measured, _MEASURED_HEIGHT_SD, _OTHER_HEIGHT_SD)
    return sds.ravel()


def _field_priors(fit: FrameFit) -> dict[int, FieldPrior]:
    """Return the priors of the background and of the rows' fields in use, by each one's first parameter."""
    layout = fit.layout
    rows = {layout.first_row + field * layout.row_count: prior for field, prior in fit.row_priors.items()}
    return {layout.first_knot: fit.background_prior} | rows


def width_terms(fit: FrameFit) -> Floats:
    """Return (n, sites) each column's log height about its site's, which its width may go with."""
    denoised, site_mean = fit.jacobian_heights
    ratios = np.divide(denoised, site_mean, out=np.ones(len(denoised)), where=site_mean > 0)
    terms = np.zeros((len(ratios), len(fit.model.shapes)))
    terms[np.arange(len(ratios)), fit.model.site] = np.log(np.clip(ratios, _LEAST_HEIGHT, 1 / _LEAST_HEIGHT))
    return terms


def own_deviations(fit: FrameFit) -> Floats:
    """Return the fitted parts of the columns' own shapes, less their prior means, as (parts, n)."""
    deviations = fit.model.own_shapes.T.copy()
    deviations[LOG_WIDTH] -= width_terms(fit) @ fit.width_slopes
    return deviations[: fit.own_priors.parts]


def trend_of(fit: FrameFit, own_precision: sparse.coo_array) -> Trend:
    """Return the trend's terms: first the background's, and then any of the widths."""
    layout = fit.layout
    count = fit.trend_terms.shape[1]
    pulls = fit.background_prior.precision @ fit.trend_terms
    knots = np.arange(layout.first_knot, layout.first_row)
    background = Trend(knots, fit.trend_terms, pulls, np.full(count, _TREND_SD), np.zeros(count))
    if not layout.own_parts:
        return background
    terms = width_terms(fit)
    widths = np.arange(layout.column_count)
    width_pulls = (own_precision @ np.pad(terms, ((0, own_precision.shape[0] - len(terms)), (0, 0))))[widths]
    return Trend(
        parameters=np.append(knots, layout.first_own + widths),
        terms=linalg.block_diag(background.terms, terms),
        pulls=linalg.block_diag(background.pulls, width_pulls),
        sds=np.append(background.sds, np.full(terms.shape[1], own_shapes.SLOPE_SD)),
        coefficients=np.append(background.coefficients, fit.width_slopes),
    )


def prior_precision(fit: FrameFit, own_precision: sparse.coo_array) -> Entries:
    """Return the priors' precision matrix. A field of the rows that is not in use gets a precision of 1."""
    layout = fit.layout
    columns = np.arange(layout.first_knot)
    unused = layout.rows(np.arange(layout.count))[~fit.fields_in_use].ravel()
    parts = [Entries(columns, columns, column_sds(fit) ** -2), Entries(unused, unused, np.ones(len(unused)))]
    precisions = {first: prior.precision for first, prior in _field_priors(fit).items()}
    for first, precision in (precisions | {layout.first_own: own_precision}).items():
        parts.append(Entries(first + precision.row, first + precision.col, precision.data))
    return Entries._make(map(np.concatenate, zip(*parts, strict=True)))


def prior_gradients(fit: FrameFit, own_precision: sparse.coo_array, draws: int) -> PriorGradients:
    """Return the gradients of minus the log prior: at the estimates, and for so many simulated frames."""
    layout = fit.layout
    model = fit.model
    sds = column_sds(fit)
    strayed = np.where(fit.frame.is_measured[:, None], 0, model.columns - fit.start.columns)
    if fit.ties:
        strayed[:, XY] = np.where(np.isfinite(fit.ties.sds), model.columns[:, XY] - fit.ties.means, strayed[:, XY])
    of_own = own_precision @ own_deviations(fit).ravel()
    of_estimates = np.concatenate([strayed.ravel() / sds**2, model.knots - fit.trend, model.rows, of_own], axis=None)

    rng = np.random.default_rng([SEED, *fit.frame.noise_bits[0, 0]])
    of_draws = np.zeros((layout.count, draws), np.float32)
    waves = np.zeros((layout.count, draws), np.float32)
    layout.knots(waves)[:] = fit.background_prior.draw_waves(rng, draws)
    of_draws[: layout.first_knot] = rng.standard_normal((len(sds), draws)) / sds[:, None]
    if fit.ties:
        is_tied = np.isfinite(fit.ties.sds)
        pulls = fit.ties.errors[is_tied, :draws] / fit.ties.sds[is_tied, None] ** 2
        layout.columns(of_draws)[:, XY][is_tied] = -pulls
    for field, prior in fit.row_priors.items():
        # Strips of one image share its rows, and so their simulated rows too.
        layout.rows(waves)[field] = prior.draw_waves(np.random.default_rng([SEED, field]), draws)
    parts = range(layout.own_parts)
    layout.own_shapes(waves)[:] = own_shapes.drawn_shapes(fit.own_priors, fit.neighbourhoods, parts, rng, draws)
    of_draws[layout.first_own :] = own_precision @ waves[layout.first_own :]

    for first, prior in _field_priors(fit).items():
        own = slice(first, first + prior.variances.size)
        of_estimates[own] = prior.precision @ of_estimates[own]
        own_waves = waves[own].reshape(*prior.variances.shape, draws)
        of_draws[own] = prior.pull_on(own_waves).reshape(-1, draws)
    return PriorGradients(of_estimates, of_draws, waves)


def is_too_stiff_for_singles(fit: FrameFit) -> bool:
    """Return whether rounding the precision of a field's best-known wave would swamp that of its least known."""
    knots = fit.background_prior.variances
    # The variance that the pixels alone would leave a knot with.
    from_pixels = float(fit.noise.sds[::4, ::4].mean() * fit.frame.grid.pitch / fit.model.knot_spacing) ** 2
    ratios = [knots.max() / min(knots.min(), from_pixels)]
    ratios += [prior.variances.max() / prior.variances.min() for prior in fit.row_priors.values()]
    return bool(max(ratios) > _STIFF)
