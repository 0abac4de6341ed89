"""Measure an image: choose its pixels and a starting point, fit its strips, and join them."""

from dataclasses import replace

import numpy as np

from stemcore.data.columns import AMPLITUDE, Columns, Status, widths_of
from stemcore.data.image import Image
from stemcore.locate.geometry import cell_size
from stemcore.locate.light_sites import heavy_site_count
from stemcore.locate.outskirts import unused_sites
from stemcore.measure.fast_axis import rows_run_along_y
from stemcore.measure.flags import SPOILED, left_out
from stemcore.measure.frame import SEED, unit_draws
from stemcore.measure.kernels.records import HEIGHT, XY
from stemcore.measure.measurement import Measurement
from stemcore.measure.quality import Quality, flag_columns
from stemcore.measure.response import Response, height_errors, learn_response, linearised
from stemcore.measure.scan import TRANSPOSED, PreparedImage, Scan, StartingColumns, prepare
from stemcore.measure.seams import Blended, blended, from_own_strips
from stemcore.measure.shapes import LOG_WIDTH, UNSEEN_SKIRT, half_maximum_widths, in_image_axes
from stemcore.measure.strip_fit import FittedStrip, fit_strips
from stemcore.measure.two_detectors import joined, tied
from stemcore.runtime.arrays import Floats
from stemcore.runtime.errors import InputError
from stemcore.runtime.memory import give_back
from stemcore.runtime.parallel import allowing
from stemcore.runtime.threads import single_threaded_blas

_CLOSEST = 4  # px, as the root of one column's area: nearer columns leave fewer pixels than the fit needs
_HIDDEN = 2.0  # a spoiled column's error over its misfit, both in sds


def measure(image: Image, columns: Columns, jobs: int = 1, response: Response | None = None) -> Measurement:
    """Fit every pixel of the crystal, whatever the number of `jobs`. The `response` is learned, unless it is given."""
    if image.second:
        heavy_sites = heavy_site_count(image, columns)
        if 0 < heavy_sites < columns.site_count:
            heavy = replace(columns, status=np.where(columns.site < heavy_sites, columns.status, Status.REMOVED))
            first = measure_from(image, starting_columns(heavy), jobs, response)
            second = measure_from(image.second, tied(starting_columns(columns), first, heavy, columns), jobs)
            return joined(first, heavy, second, columns)
    return measure_from(image, starting_columns(columns), jobs, response)


def starting_columns(columns: Columns) -> StartingColumns:
    """Start from the located columns and the lattice's sites round them, with each site's median width and height."""
    measured = columns.measured_rows
    sites = np.arange(columns.site_count)
    spacing = float(cell_size(columns.lattice_vectors_px) / np.sqrt(len(sites)))
    widths = np.full(len(sites), spacing / 4)
    heights = np.zeros(len(sites))
    for own in sites:
        fits = columns.fits[measured[columns.site[measured] == own]]
        fits = fits[np.isfinite(fits[:, AMPLITUDE])]
        if len(fits):
            widths[own] = min(np.median(widths_of(fits)), spacing / 3)
            heights[own] = np.median(fits[:, AMPLITUDE])
    unmeasured = [unused_sites(columns, measured, own) for own in sites.tolist()]
    site = np.concatenate([columns.site[measured], np.repeat(sites, [len(points) for points in unmeasured])])
    positions = np.vstack([columns.positions[measured], *unmeasured])
    return StartingColumns(site, np.column_stack([positions, heights[site]]), len(measured), widths, spacing)


def measure_from(image: Image, start: StartingColumns, jobs: int = 1, response: Response | None = None) -> Measurement:
    """Fit one detector's image from rough columns, which need lie on no lattice."""
    if start.spacing < _CLOSEST:
        raise InputError(
            f"The columns are only {start.spacing:.1f} pixels apart, and need {_CLOSEST} to be told from each other; "
            "record the image with smaller pixels, or remove any site that is not real."
        )
    response = response or learn_response(image, start)
    with allowing(jobs):
        prepared = prepare(*linearised(image, start, response))
    with single_threaded_blas():
        transposed = rows_run_along_y(prepared.scan)
        whole = prepared.scan.transposed() if transposed else prepared.scan
        fitted = fit_strips(whole, prepared.units, jobs)
    if len(fitted) > 1:
        give_back()
    return _with_response(_join(fitted, whole, prepared, transposed), response)


def _with_response(found: Measurement, response: Response) -> Measurement:
    """Keep the response with a measurement of the linear pixels, and add its doubt to the heights' errors."""
    if not response.log_sd:
        return found
    errors = found.errors.copy()
    errors[..., HEIGHT] += height_errors(response, found.columns[:, HEIGHT], len(errors))
    return replace(found, errors=errors, response=response)


def _join(fitted: list[FittedStrip], whole: Scan, prepared: PreparedImage, transposed: bool) -> Measurement:
    """Join the strips, flag the columns, and turn everything back to the image's axes."""
    site = whole.site[: whole.count]
    x_sign, y_sign = prepared.signs[XY].tolist()
    by_field = zip(*(found.quality for found in fitted), strict=True)
    quality = Quality._make(from_own_strips(fitted, list(values), whole) for values in by_field)
    own_shapes = blended(fitted, [found.own_shapes for found in fitted], whole)
    own_shape_errors = blended(fitted, [found.own_shape_errors for found in fitted], whole)
    own_shapes = in_image_axes(own_shapes, transposed, (x_sign, y_sign))
    own_shape_errors = in_image_axes(own_shape_errors, transposed, (x_sign, y_sign))
    log_intensities = 2 * own_shapes[:, LOG_WIDTH]  # which go as a column's area

    columns = blended(fitted, [found.columns for found in fitted], whole)
    errors = blended(fitted, [found.errors for found in fitted], whole)
    own_variances = blended(fitted, [found.own_variances for found in fitted], whole)
    errors[..., HEIGHT] += UNSEEN_SKIRT * columns[:, HEIGHT] * unit_draws(len(errors), streams=(0,))
    if transposed:
        columns, errors, own_variances = (values[..., TRANSPOSED] for values in (columns, errors, own_variances))
    turned = Blended(columns * prepared.signs, errors * prepared.signs, own_variances)

    widths = half_maximum_widths(fitted[0].strip.model.shapes)
    flags, misfit = flag_columns(quality, site, turned.columns[:, XY], widths)
    widened = _widened(turned, np.where(left_out(flags & SPOILED, site), misfit, 0), widths[site])
    hum_periods = [found.hum_period for found in fitted if found.hum_period]
    return Measurement(
        site=site,
        columns=widened.columns + prepared.origin,
        errors=widened.errors.astype(np.float32, order="C"),
        own_variances=widened.own_variances,
        flags=flags,
        chi_square=quality.chi_square,
        own_shapes=np.column_stack([own_shapes, log_intensities]).astype(np.float32),
        own_shape_errors=np.ascontiguousarray(own_shape_errors.transpose(1, 2, 0)),
        level=np.mean([found.level for found in fitted], axis=0),
        region=prepared.region,
        transposed=transposed,
        signs=(x_sign, y_sign),
        strips=tuple(found.strip for found in fitted),
        hum_period=float(np.median(hum_periods)) if len(hum_periods) > len(fitted) / 2 else None,
        spikes=prepared.spikes,
        settled=all(found.settled for found in fitted),
    )


def _widened(found: Blended, misfit: Floats, widths: Floats) -> Blended:
    """Widen the errors of the columns that have a misfit, in sds, but by no more than their widths and heights.

    What spoils a column is mostly fitted, so it moves the column by more sds than it leaves in the residuals.
    """
    largest = np.column_stack([widths, widths, found.columns[:, HEIGHT]])
    further = np.minimum(found.own_variances * (_HIDDEN * misfit[:, None]) ** 2, largest**2)
    spoiled = np.flatnonzero(further.any(axis=1))
    errors = found.errors.copy()
    normals = np.random.default_rng(SEED).standard_normal(errors[:, spoiled].shape)
    errors[:, spoiled] += np.sqrt(further[spoiled]) * normals
    return Blended(found.columns, errors, found.own_variances + further)
