"""Run the default preset's model of the windows on any frame, though users meet it only on the paper's boxed ones."""

from dataclasses import replace
from unittest import mock

from stemcore import Image, fit, locate_columns, place_windows


def windows_of(pixels, half_widths=None):
    image = Image(pixels)
    return place_windows(image, locate_columns(image), half_widths)


def fit_on_windows(windows, settings):
    with mock.patch("stemcore.infer.selection.has_quiet_gaps", return_value=True):
        # A copy, since the windows remember whether their gaps are quiet.
        analysis = fit(replace(windows), settings)
    assert analysis.result.measurement is None
    return analysis
