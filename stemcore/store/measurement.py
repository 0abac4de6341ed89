"""A measurement in a saved analysis: a part of the header, and arrays under `measurement/`."""

from dataclasses import astuple, replace
from typing import Any

import numpy as np

from stemcore.data.columns import Columns
from stemcore.data.image import Image, Region
from stemcore.maps.survey import Survey
from stemcore.measure.distortion.calibration import Calibration
from stemcore.measure.flags import Flag
from stemcore.measure.kernels.records import OWN_SIZE, ROW_FIELDS, SHAPE_SIZE, SHIFT_X, SHIFT_Y
from stemcore.measure.measurement import LOG_INTENSITY, Measurement, Strip
from stemcore.measure.model import FrameModel, knot_counts
from stemcore.measure.response import LARGEST_GAMMA, Response
from stemcore.measure.shapes import ELLIPSE, LOG_WIDTH
from stemcore.store.arrays import Arrays
from stemcore.store.columns import pack_columns

Packed = tuple[dict[str, Any], dict[str, Any]]  # a part of the header, and arrays

_PLAIN = ("region", "transposed", "signs", "hum_period", "settled")
_ARRAYS = (
    "columns",
    "errors",
    "own_variances",
    "flags",
    "chi_square",
    "own_shapes",
    "own_shape_errors",
    "level",
    "spikes",
)
_MODEL_PLAIN = ("reach", "knot_spacing", "pedestal")
_MODEL_ARRAYS = ("site", "columns", "shapes", "own_shapes", "rows", "vibration", "knots")
_FURTHEST = 1e6  # px
_LONGEST_REACH = 100  # times the narrowest width: the tables that draw a shape grow with the square of this


def pack_survey(columns: Columns, measurement: Measurement | None) -> Packed:
    header, arrays = pack_columns(columns)
    if measurement:
        header["measurement"], measured = _pack_measurement(measurement)
        arrays |= measured
    return header, arrays


def unpack_survey(header: dict[str, Any], read: Arrays, image: Image, columns: Columns) -> Survey:
    measurement = _unpack_measurement(header["measurement"], read, image, columns)
    return Survey(columns, measurement, image)


def with_calibration(survey: Survey, header: dict[str, Any], read: Arrays) -> Survey:
    """Give the survey with the file's calibration of the scan, if it holds one."""
    if "calibration" not in header:
        return survey
    calibration = _unpack_calibration(header["calibration"], read, len(survey.measurement.errors))
    return replace(survey, calibration=calibration)


def _pack_measurement(measurement: Measurement) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    header: dict[str, Any] = {name: getattr(measurement, name) for name in _PLAIN} | {"strips": []}
    arrays = {name: getattr(measurement, name) for name in _ARRAYS}
    header["response"] = astuple(measurement.response)
    for number, strip in enumerate(measurement.strips):
        plain = {name: getattr(strip.model, name) for name in _MODEL_PLAIN}
        header["strips"].append(plain | {"span": strip.span, "shown": strip.shown})
        arrays |= {f"strip{number}/{name}": getattr(strip.model, name) for name in _MODEL_ARRAYS}
        arrays[f"strip{number}/shape_errors"] = strip.shape_errors
    return header, {f"measurement/{name}": values for name, values in arrays.items()}


def _unpack_measurement(header: dict[str, Any], read: Arrays, image: Image, columns: Columns) -> Measurement:
    """Read a measurement. The kernels do not check their bounds, so everything that they index by is checked here."""
    read = read.under("measurement")
    count = len(read("columns", None, 3))
    if count not in (len(columns.measured_rows), columns.n_a + columns.n_b):
        raise ValueError("measurement")
    site = columns.site[columns.measured_rows[:count]]
    errors = _finite(read("errors", None, count, 3))
    x_sign, y_sign = header["signs"]
    if len(errors) < 2 or not {x_sign, y_sign} <= {1, -1}:
        raise ValueError("measurement")

    region = Region.within(image, header["region"])
    shape = (region.y1 - region.y0, region.x1 - region.x0)
    transposed = header["transposed"] is True
    row_count, row_length = shape[::-1] if transposed else shape
    strips = tuple(
        _unpack_strip(plain, read.under(f"strip{number}"), row_count, len(errors), int(site.max()) + 1)
        for number, plain in enumerate(header["strips"])
    )
    edges = [0, *(edge for strip in strips for edge in strip.shown), row_length]
    if edges[::2] != edges[1::2] or any(stop > row_length for _, stop in (strip.span for strip in strips)):
        raise ValueError("strips")

    spikes = read("spikes", None, 2, kind="i")
    flags = read("flags", count, kind="i")
    if np.any((spikes < 0) | (spikes >= shape)) or np.any(flags & ~sum(map(int, Flag))):
        raise ValueError("measurement")
    return Measurement(
        site=site,
        columns=_finite(read("columns", count, 3)),
        errors=errors,
        own_variances=_finite(read("own_variances", count, 3)),
        flags=flags,
        chi_square=read("chi_square", count),
        own_shapes=read("own_shapes", count, LOG_INTENSITY + 1),
        own_shape_errors=_finite(read("own_shape_errors", count, OWN_SIZE, len(errors))),
        level=_finite(read("level", 1 + len(errors))),
        region=region,
        transposed=transposed,
        signs=(int(x_sign), int(y_sign)),
        strips=strips,
        hum_period=None if header["hum_period"] is None else float(header["hum_period"]),
        spikes=spikes,
        settled=header["settled"] is True,
        response=_unpack_response(header.get("response", [])),
    )


def _unpack_response(values: list[float]) -> Response:
    """Read a response. With no values, as in a file from before it was learned, it is linear."""
    response = Response(*_finite(np.array(values, float)).tolist())
    is_possible = 0.5 / LARGEST_GAMMA < response.gamma < 2 * LARGEST_GAMMA and 0 <= response.log_sd < LARGEST_GAMMA
    if not is_possible or response.black == response.white:
        raise ValueError("response")
    return response


def pack_calibration(calibration: Calibration) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    arrays = {"calibration/places": calibration.places, "calibration/shifts": calibration.shifts}
    return {"name": calibration.name, "axis": calibration.axis}, arrays


def _unpack_calibration(header: dict[str, Any], read: Arrays, draws: int) -> Calibration:
    places = _finite(read("calibration/places", None))
    if header["axis"] not in (0, 1) or not 2 < len(places) < 1000 or np.any(np.diff(places) <= 0):
        raise ValueError("calibration")
    return Calibration(
        str(header["name"]), int(header["axis"]), places, _finite(read("calibration/shifts", len(places), 2, 1 + draws))
    )


def _finite(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise ValueError("measurement")
    return values


def _unpack_strip(plain: dict[str, Any], read: Arrays, row_count: int, draws: int, site_count: int) -> Strip:
    start, stop = map(int, plain["span"])
    first, last = map(int, plain["shown"])
    reach, knot_spacing, pedestal = _finite(np.array([plain[key] for key in _MODEL_PLAIN], float)).tolist()
    site = read("site", None, kind="i")
    shapes = _finite(read("shapes", site_count, SHAPE_SIZE))
    longest_reach = min(_LONGEST_REACH * np.exp(shapes[:, LOG_WIDTH].min()), 1000)
    is_drawable = 0 < reach < longest_reach and np.abs(shapes[:, ELLIPSE]).max() <= 0.5 and knot_spacing > 0
    if not (0 <= start <= first <= last <= stop and is_drawable and set(site) <= set(range(site_count))):
        raise ValueError("strip")

    columns = _finite(read("columns", len(site), 3))
    rows = _finite(read("rows", ROW_FIELDS, row_count))
    vibration = _finite(read("vibration", 2, None, row_count))
    lengths = (columns[:, :2], rows[[SHIFT_X, SHIFT_Y]], np.abs(vibration).sum(axis=1))
    if any(np.abs(values).max() > _FURTHEST for values in lengths):
        raise ValueError("strip")
    model = FrameModel(
        site,
        columns.astype(float),
        shapes.astype(float),
        _finite(read("own_shapes", len(site), OWN_SIZE)).astype(float),
        reach,
        rows.astype(float),
        vibration.astype(float),
        float(stop - start),
        _finite(read("knots", *knot_counts((row_count, stop - start), knot_spacing))),
        knot_spacing,
        pedestal,
    )
    return Strip((start, stop), (first, last), model, _finite(read("shape_errors", draws, site_count, SHAPE_SIZE)))
