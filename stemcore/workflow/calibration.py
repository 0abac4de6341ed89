"""From a frame of a perfect crystal to the distortion of the scan that recorded it."""

import math
from dataclasses import replace

import numpy as np

from stemcore.data.image import Image
from stemcore.locate.automatic import locate_columns
from stemcore.maps.survey import Survey
from stemcore.measure.distortion.calibration import calibration_from
from stemcore.measure.distortion.profiles import profiles_of
from stemcore.measure.distortion.size import size_of
from stemcore.measure.whole_frame import measure
from stemcore.runtime.errors import InputError
from stemcore.runtime.limits import Limits, current_limits
from stemcore.runtime.memory import remembered
from stemcore.runtime.threads import single_threaded_blas

_MOST_BEYOND = 2.0  # cells by which the crystal may reach past the calibration's, at either end of a row
_SAME_SIZE = 0.02  # pixel sizes that differ more are of another magnification


def require_same_scan(image: Image, frame: Image) -> None:
    shapes = ["{} × {} pixels".format(*each.shape[::-1]) for each in (frame, image)]
    sizes = [each.pixel_size_nm or 0 for each in (frame, image)]
    if shapes[0] == shapes[1] and all(sizes) and not math.isclose(*sizes, rel_tol=_SAME_SIZE):
        shapes = [f"{size:.4g} nm a pixel" for size in sizes]
    if shapes[0] != shapes[1]:
        raise InputError(
            f"The calibration frame {frame.name} has {shapes[0]} and {image.name} has {shapes[1]}, so they are not of "
            "one scan; give a whole frame with the same size, magnification and dwell time."
        )
    if np.array_equal(frame.pixels, image.pixels, equal_nan=True):
        raise InputError(
            f"The calibration frame {frame.name} is the image itself, which would take out its real strain too; "
            "give another frame, of a perfect crystal."
        )


def _survey_of(frame: Image, jobs: int, limits: Limits) -> Survey:
    try:
        columns = locate_columns(frame, jobs=jobs)
        limits.require("columns", int(columns.measured.sum()), "It has", "use a frame with fewer cells")
        return Survey(columns, measure(frame, columns, jobs=jobs))
    except InputError as error:
        raise InputError(f"The calibration frame {frame.name} cannot be used. {error}") from error


def calibrated(survey: Survey, frame: Image, jobs: int, limits: Limits | None = None) -> Survey:
    shown = remembered(frame, "calibration", lambda: _survey_of(frame, jobs, limits or current_limits()))
    axis, (_, lattice) = int(survey.measurement.transposed or shown.measurement.transposed), shown.lattice()
    with single_threaded_blas():
        profile, x = profiles_of(lattice).get(axis), survey.lattice()[1].points[:, axis]
        if (
            profile is None
            or max(profile.places[0] - x.min(), x.max() - profile.places[-1]) > _MOST_BEYOND * lattice.cell_size
        ):
            raise InputError(
                f"The crystal in the calibration frame {frame.name} does not span the scan's rows as far as the "
                "image's does; give a frame that the crystal fills."
            )
        size = size_of(profile, float(np.ptp(lattice.points[:, axis])), has_interfaces=False)
        return replace(
            survey, calibration=calibration_from(profile, size, axis, frame.name, len(survey.measurement.errors))
        )
