"""From a frame of a perfect crystal to the distortion of the scan that recorded it."""

from dataclasses import replace

import numpy as np

from stemcore.data.image import Image
from stemcore.data.pixels import are_alike
from stemcore.locate.automatic import locate_columns
from stemcore.maps.survey import Survey
from stemcore.measure.distortion.calibration import calibration_from
from stemcore.measure.distortion.profiles import profiles_of
from stemcore.measure.distortion.size import size_of
from stemcore.runtime.errors import InputError
from stemcore.runtime.limits import Limits, current_limits
from stemcore.runtime.memory import remembered
from stemcore.runtime.threads import single_threaded_blas
from stemcore.workflow.measuring import survey_of

_MOST_BEYOND = 2.0  # cells by which the crystal may reach past the calibration's, at either end of a row
_SAME_SIZE = 0.02  # pixel sizes that differ more are of another magnification


def require_same_scan(image: Image, frame: Image) -> None:
    """Refuse a calibration frame that is not another frame of the same size and magnification."""

    def other_scan(of_frame: str, of_image: str) -> InputError:
        return InputError(
            f"The calibration frame {frame.name} has {of_frame} and {image.name} has {of_image}, so they are not of "
            "one scan; give a whole frame with the same size, magnification and dwell time."
        )

    if frame.shape != image.shape:
        raise other_scan(*("{} × {} pixels".format(*each.shape[::-1]) for each in (frame, image)))
    sizes = [each.pixel_size_nm for each in (frame, image) if each.pixel_size_nm]
    if len(sizes) == 2 and not are_alike(sizes[0], sizes[1], _SAME_SIZE):
        raise other_scan(*(f"{size:.4g} nm a pixel" for size in sizes))
    if np.array_equal(frame.pixels, image.pixels, equal_nan=True):
        raise InputError(
            f"The calibration frame {frame.name} is the image itself, which would take out its real strain too; "
            "give another frame, of a perfect crystal."
        )


def _calibration_survey(frame: Image, jobs: int, limits: Limits) -> Survey:
    try:
        columns = locate_columns(frame, jobs=jobs)
        limits.require("columns", int(columns.measured.sum()), "It has", "use a frame with fewer cells")
        return survey_of(frame, columns, jobs)
    except InputError as error:
        raise InputError(f"The calibration frame {frame.name} cannot be used. {error}") from error


@single_threaded_blas()
def calibrated(survey: Survey, frame: Image, jobs: int, limits: Limits | None = None) -> Survey:
    """Give the survey with the distortion along the scan's rows that a frame of a perfect crystal shows."""
    perfect = remembered(frame, "calibration", lambda: _calibration_survey(frame, jobs, limits or current_limits()))
    axis = int(survey.measurement.rows_run_along_y or perfect.measurement.rows_run_along_y)
    _, perfect_lattice = perfect.lattice()
    _, own_lattice = survey.lattice()
    profile = profiles_of(perfect_lattice).get(axis)
    along_rows = own_lattice.points[:, axis]
    beyond = np.inf
    if profile is not None:
        beyond = max(profile.places[0] - along_rows.min(), along_rows.max() - profile.places[-1])
    if profile is None or beyond > _MOST_BEYOND * perfect_lattice.cell_size:
        raise InputError(
            f"The crystal in the calibration frame {frame.name} does not span the scan's rows as far as the "
            "image's does; give a frame that the crystal fills."
        )
    size = size_of(profile, float(np.ptp(perfect_lattice.points[:, axis])), has_interfaces=False)
    return replace(
        survey, calibration=calibration_from(profile, size, axis, frame.name, len(survey.measurement.errors))
    )
