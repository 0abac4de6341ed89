"""The measurement that a fit uses, if any."""

import threading
import weakref

from stemcore.data.windows import Windows
from stemcore.measure.measurement import Measurement
from stemcore.measure.parts import Parts
from stemcore.measure.support import has_quiet_gaps
from stemcore.measure.whole_frame import measure
from stemcore.models.settings import WHOLE_FRAME_MENDS, FitSettings

_known: weakref.WeakKeyDictionary[Windows, dict[Parts, Measurement | None]] = weakref.WeakKeyDictionary()
_locks: weakref.WeakKeyDictionary[Windows, threading.Lock] = weakref.WeakKeyDictionary()


def measurement_for(windows: Windows, settings: FitSettings, jobs: int = 1) -> Measurement | None:
    """Made once for these windows. None if the settings do not ask for it, or the image does not support it."""
    asked = [mend in settings.mends for mend in WHOLE_FRAME_MENDS]
    if not any(asked):
        return None
    shape, rows, background, noise = asked
    parts = Parts(shape, rows, background, noise, "smooth_trends" in settings.mends)
    with _locks.setdefault(windows, threading.Lock()):
        known, image, columns = _known.setdefault(windows, {}), windows.image, windows.columns
        if parts not in known:
            known[parts] = None if has_quiet_gaps(image, columns) else measure(image, columns, parts, jobs)
        return known[parts]
