"""The measurement that a fit uses, if any."""

from stemcore.data.windows import Windows
from stemcore.measure.measurement import Measurement
from stemcore.measure.parts import Parts
from stemcore.measure.support import has_quiet_gaps
from stemcore.measure.whole_frame import measured_once
from stemcore.models.settings import WHOLE_FRAME_MENDS, FitSettings


def parts_for(settings: FitSettings) -> Parts:
    return Parts(*(mend in settings.mends for mend in (*WHOLE_FRAME_MENDS, "smooth_trends")))


def measurement_for(windows: Windows, settings: FitSettings, jobs: int = 1) -> Measurement | None:
    """None if the settings do not ask for it, or the image does not support it."""
    if not set(WHOLE_FRAME_MENDS) & set(settings.mends) or has_quiet_gaps(windows.image, windows.columns):
        return None
    return measured_once(windows.image, windows.columns, parts_for(settings), jobs)
