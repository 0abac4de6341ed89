"""From columns to their measurement, which the maps and the models are then given."""

from functools import partial

from stemcore.data.columns import Columns
from stemcore.data.image import Image
from stemcore.maps.survey import Survey
from stemcore.measure.amend import amended, differ_little
from stemcore.measure.whole_frame import measure
from stemcore.runtime.limits import Limits
from stemcore.runtime.threads import single_threaded_blas


def require_few_enough(limits: Limits, columns: Columns) -> None:
    limits.require("columns", int(columns.measured.sum()), "The image has", "choose a smaller region")


def columns_to_fit(columns: Columns) -> Columns:
    """Give the columns that the whole frame is fitted with: the unedited ones, where only a few were edited."""
    if columns.unedited and differ_little(columns.unedited, columns):
        return columns.unedited
    return columns


@single_threaded_blas()
def survey_of(image: Image, columns: Columns, jobs: int, fitted: Survey | None = None) -> Survey:
    """Measure the columns. `fitted` is the survey of `columns_to_fit`, where the caller already has it."""
    before = columns_to_fit(columns)
    measurement = fitted.measurement if fitted else measure(image, before, jobs)
    if before is not columns:
        in_same_units = partial(measure, response=measurement.response)
        measurement = amended(image, before, measurement, columns, in_same_units) or measure(image, columns, jobs)
    return Survey(columns, measurement, image)
