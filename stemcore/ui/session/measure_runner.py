"""The measurement of the whole frame, in the background. A fit of the same windows then finds it done."""

from collections.abc import Generator

from stemcore.data.windows import Windows
from stemcore.diagnostics.microscope import microscope_of
from stemcore.measure.measurement import Measurement
from stemcore.models.measured.source import measurement_for
from stemcore.models.settings import FitSettings
from stemcore.runtime.threads import available_cores
from stemcore.ui.session.runner import Runner, Update, wait_for_kernels

MEASURING = "Measuring the whole frame"


class MeasureRunner(Runner[list[Measurement]]):
    """Its job's result is the measurement, or nothing where the image does not support one."""

    _asked: tuple[Windows, tuple[str, ...]] | None = None

    def ask_for(self, windows: Windows, settings: FitSettings, again: bool = False) -> None:
        if again or self._asked != (windows, settings.mends):
            self._asked = windows, settings.mends
            self._start(_measure(windows, settings))


def _measure(windows: Windows, settings: FitSettings) -> Generator[Update, None, list[Measurement]]:
    yield from wait_for_kernels(only_measuring=True)
    yield Update(MEASURING)
    measurement = measurement_for(windows, settings, available_cores())
    if measurement is None:
        return []
    microscope_of(measurement, windows.image)  # here, so that the page need not wait for it
    return [measurement]
