"""A measurement in a saved analysis: a part of the header, and arrays under `measurement/`."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from stemcore.data.columns import Columns
from stemcore.data.image import Image, Region
from stemcore.maps.survey import Survey
from stemcore.measure.distortion.calibration import Calibration
from stemcore.measure.flags import Flag
from stemcore.measure.kernels.records import ROW_FIELDS, SHAPE_SIZE
from stemcore.measure.measurement import Measurement, Strip
from stemcore.measure.model import FrameModel, knot_counts
from stemcore.measure.own_shapes import OWN_SHAPE_SIZE
from stemcore.measure.shapes import ELLIPSE, LOG_WIDTH
from stemcore.store.arrays import Arrays
from stemcore.store.columns import pack_columns

Packed = tuple[dict[str, Any], dict[str, Any]]  # a part of the header, and arrays

_PLAIN = ("region", "transposed", "signs", "hum_period", "settled", "shapes_vary")
_ARRAYS = ("columns", "errors", "own_variances", "flags", "chi_square", "own_shapes", "level", "spikes")
_MODEL_PLAIN, _MODEL_ARRAYS = (
    ("reach", "knot_spacing", "pedestal"),
    ("site", "columns", "shapes", "rows", "vibration", "knots"),
)
_LONGEST_REACH = 100  # times the narrowest width: the tables that draw a shape grow with the square of this


def pack_survey(columns: Columns, measurement: Measurement | None) -> Packed:
    header, arrays = pack_columns(columns)
    if measurement:
        header["measurement"], measured = _pack_measurement(measurement)
        arrays |= measured
    return header, arrays


def unpack_survey(header: dict[str, Any], read: Arrays, image: Image, columns: Columns) -> Survey:
    return Survey(columns, _unpack_measurement(header["measurement"], read, image, columns), image.stack)


def with_calibration(survey: Survey, header: dict[str, Any], read: Arrays) -> Survey:
    """Give the survey with the file's calibration of the scan, if it holds one."""
    if "calibration" not in header:
        return survey
    calibration = _unpack_calibration(header["calibration"], read, len(survey.measurement.errors))
    return replace(survey, calibration=calibration)


def _pack_measurement(measurement: Measurement) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    header: dict[str, Any] = {name: getattr(measurement, name) for name in _PLAIN} | {"strips": []}
    arrays = {name: getattr(measurement, name) for name in _ARRAYS}
    for number, strip in enumerate(measurement.strips):
        plain = {name: getattr(strip.model, name) for name in _MODEL_PLAIN}
        header["strips"].append(plain | {"span": strip.span, "shown": strip.shown})
        arrays |= {f"strip{number}/{name}": getattr(strip.model, name) for name in _MODEL_ARRAYS}
        arrays[f"strip{number}/shape_errors"] = strip.shape_errors
    return header, {f"measurement/{name}": values for name, values in arrays.items()}


def _unpack_measurement(header: dict[str, Any], read: Arrays, image: Image, columns: Columns) -> Measurement:
    """The kernels do not check their bounds, so everything that they index by is checked here."""
    count, region = len(read("measurement/columns", None, 3)), Region.within(image, header["region"])
    if count not in (len(columns.measured_rows), columns.n_a + columns.n_b):
        raise ValueError("measurement")
    site = columns.site[columns.measured_rows[:count]]
    errors, spikes = (
        _finite(read("measurement/errors", None, len(site), 3)),
        read("measurement/spikes", None, 2, kind="i"),
    )
    sides, transposed, (x_sign, y_sign) = (
        (region.y1 - region.y0, region.x1 - region.x0),
        header["transposed"] is True,
        header["signs"],
    )
    rows, length = sides[::-1] if transposed else sides
    strips = tuple(
        _unpack_strip(plain, read, f"measurement/strip{number}", (rows, len(errors), int(site.max()) + 1))
        for number, plain in enumerate(header["strips"])
    )
    edges = [0, *(edge for strip in strips for edge in strip.shown), length]
    joined = edges[::2] == edges[1::2] and all(strip.span[1] <= length for strip in strips)
    if not (joined and len(errors) > 1 and {x_sign, y_sign} <= {1, -1} and ((spikes >= 0) & (spikes < sides)).all()):
        raise ValueError("measurement")
    flags = read("measurement/flags", len(site), kind="i")
    if np.any(flags & ~sum(map(int, Flag))):
        raise ValueError("flags")
    return Measurement(
        flags=flags,
        chi_square=read("measurement/chi_square", len(site)),
        shapes_vary=header["shapes_vary"] is True,
        own_shapes=read("measurement/own_shapes", len(site), OWN_SHAPE_SIZE),
        site=site,
        columns=_finite(read("measurement/columns", len(site), 3)),
        errors=errors,
        own_variances=_finite(read("measurement/own_variances", len(site), 3)),
        level=_finite(read("measurement/level", 1 + len(errors))),
        region=region,
        transposed=transposed,
        signs=(int(x_sign), int(y_sign)),
        strips=strips,
        hum_period=None if header["hum_period"] is None else float(header["hum_period"]),
        spikes=spikes,
        settled=header["settled"] is True,
    )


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


def _unpack_strip(plain: dict[str, Any], read: Arrays, name: str, sizes: tuple[int, int, int]) -> Strip:
    (rows, draws, sites), (start, stop), (first, last) = sizes, map(int, plain["span"]), map(int, plain["shown"])
    reach, spacing, pedestal = _finite(np.array([plain[key] for key in _MODEL_PLAIN], float)).tolist()
    site, shapes = read(f"{name}/site", None, kind="i"), _finite(read(f"{name}/shapes", sites, SHAPE_SIZE))
    in_order = all(low <= high for low, high in itertools.pairwise((0, start, first, last, stop)))
    drawable = (
        0 < reach < min(_LONGEST_REACH * np.exp(shapes[:, LOG_WIDTH].min()), 1000)
        and np.abs(shapes[:, ELLIPSE]).max() <= 0.5
    )
    if not (in_order and drawable and spacing > 0 and set(site) <= set(range(sites))):
        raise ValueError("strip")
    columns, fields = _finite(read(f"{name}/columns", len(site), 3)), _finite(read(f"{name}/rows", ROW_FIELDS, rows))
    vibration = _finite(read(f"{name}/vibration", 2, None, rows))
    if max(np.abs(columns[:, :2]).max(), np.abs(fields[:2]).max(), np.abs(vibration).sum(axis=1).max()) > 1e6:
        raise ValueError("strip")
    knots = _finite(read(f"{name}/knots", *knot_counts((rows, stop - start), spacing)))
    model = FrameModel(
        site,
        columns.astype(float),
        shapes.astype(float),
        reach,
        fields.astype(float),
        vibration.astype(float),
        float(stop - start),
        knots,
        spacing,
        pedestal,
    )
    return Strip((start, stop), (first, last), model, _finite(read(f"{name}/shape_errors", draws, sites, SHAPE_SIZE)))
