"""What an array's axes mean, from what its file says of them: their names, their units and HyperSpy's flags."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from stemcore.data.calibration import Axis, plain_unit
from stemcore.read.formats.signal import DIFFRACTION, SPECTRUM, Reordered, Signal, from_array

_SPECTRAL = re.compile(r"energy|wave ?(length|number)|frequency|raman", re.IGNORECASE)
_RECIPROCAL = re.compile(r"[kq]_?[xy]", re.IGNORECASE)
_SPATIAL = re.compile(r"(?:r_?|scan[ _]?)?([xy])(?:[ _-]?axis)?", re.IGNORECASE)
_COUNTS_FRAMES = re.compile(r"time|frame|z|focus", re.IGNORECASE)
_TURNED = "The file stores x before y, so the array is transposed to have x across and y down."


class FileAxis(NamedTuple):
    name: str
    step: float
    unit: str
    navigate: bool | None = None  # in HyperSpy, the others make up one measurement: a spectrum, or an image

    @property
    def letter(self) -> str:
        """Return x or y if the axis is named as one of them, or else nothing."""
        match = _SPATIAL.fullmatch(self.name.strip())
        return match[1].lower() if match else ""

    @property
    def scale(self) -> Axis:
        return self.step, self.unit


def by_its_axes(name: str, values: Any, axes: Sequence[FileAxis], usual: Sequence[int] | None = None) -> Signal:
    """Make a signal with its frames first and x last. `usual` is the order that does so where the axes do not say."""
    usual = list(usual or range(len(axes)))
    plane = _image_plane(axes, usual)
    order = [index for index in usual if index not in plane] + plane
    notes = (_TURNED,) if plane != sorted(plane) else ()
    signal = from_array(name, Reordered(values, order), tuple(axes[index].scale for index in order), notes)
    varying = [axis for axis, size in zip(axes, values.shape, strict=True) if size > 1]
    return replace(signal, holds=other_than_an_image(varying))


def _image_plane(axes: Sequence[FileAxis], usual: list[int]) -> list[int]:
    """Return the indices of the y axis and the x axis."""
    letters = [axis.letter for axis in axes]
    if letters.count("x") == letters.count("y") == 1:
        return [letters.index("y"), letters.index("x")]
    scanned = [index for index in usual if axes[index].navigate]
    others = [axis for axis in axes if not axis.navigate]
    if len(scanned) == 2 and len(others) == 1 and _counts_frames(others[0]):
        return scanned
    return usual[-2:]


def other_than_an_image(axes: Sequence[FileAxis]) -> str:
    """Say what an array with these axes is, if it is no image."""
    if _has_one_measured_axis(axes) or any(_SPECTRAL.search(axis.name) for axis in axes):
        return SPECTRUM
    if any(_RECIPROCAL.fullmatch(axis.name) for axis in axes):
        return DIFFRACTION
    return ""


def _has_one_measured_axis(axes: Sequence[FileAxis]) -> bool:
    """Say whether just one axis is not navigated, and neither counts frames nor is named as part of an image."""
    measured = [axis for axis in axes if axis.navigate is not None and not axis.navigate]
    if len(measured) != 1:
        return False
    is_stack = len(axes) == 3 and _counts_frames(measured[0])
    return not (is_stack or measured[0].letter)


def _counts_frames(axis: FileAxis) -> bool:
    return bool(_COUNTS_FRAMES.match(axis.name)) or plain_unit(axis.unit) in ("s", "ms")
