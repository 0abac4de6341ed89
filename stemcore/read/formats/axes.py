"""What an array's axes mean, from what its file says of them: their names, their units and HyperSpy's flags."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from stemcore.data.calibration import plain_unit
from stemcore.read.formats.signal import DIFFRACTION, SPECTRUM, Reordered, Signal, from_array

_SPECTRAL = re.compile(r"energy|wave ?(length|number)|frequency|raman", re.IGNORECASE)
_RECIPROCAL = re.compile(r"[kq]_?[xy]", re.IGNORECASE)
_SPATIAL = re.compile(r"(?:r_?|scan[ _]?)?([xy])(?:[ _-]?axis)?", re.IGNORECASE)
_IN_TURN = re.compile(r"time|frame|z|focus", re.IGNORECASE)
_TURNED = "The file stores x before y, so the array is transposed to have x across and y down."


class FileAxis(NamedTuple):
    name: str
    step: float
    unit: str
    navigate: bool | None = None  # in HyperSpy, the others make up one measurement: a spectrum, or an image

    @property
    def letter(self) -> str:
        """x, y or nothing."""
        return found[1].lower() if (found := _SPATIAL.fullmatch(self.name.strip())) else ""


def by_its_axes(name: str, values: Any, axes: Sequence[FileAxis], usual: Sequence[int] | None = None) -> Signal:
    """`usual` is the order that puts the frames first and x last, where the axes do not say."""
    order, letters = list(usual or range(len(axes))), [axis.letter for axis in axes]
    scanned = [place for place in order if axes[place].navigate]
    is_series = len(axes) == 3 and len(scanned) == 2 and _is_in_turn(axes[3 - sum(scanned)])
    if letters.count("x") == letters.count("y") == 1:
        plane = [letters.index("y"), letters.index("x")]
    else:
        plane = scanned if is_series else order[-2:]
    order = [*(place for place in order if place not in plane), *plane]
    notes = (_TURNED,) if plane != sorted(plane) else ()
    signal = from_array(name, Reordered(values, order), tuple(axes[place][1:3] for place in order), notes)
    varying = [axis for axis, size in zip(axes, values.shape, strict=True) if size > 1]
    return replace(signal, holds=other_than_an_image(varying))


def other_than_an_image(axes: Sequence[FileAxis]) -> str:
    measured = [axis for axis in axes if axis.navigate is not None and not axis.navigate]
    # One axis that is not navigated is a spectrum, unless it counts frames or is named as part of an image.
    is_one_dimensional = len(measured) == 1 and not (
        measured[0].letter or (len(axes) == 3 and _is_in_turn(measured[0]))
    )
    if is_one_dimensional or any(_SPECTRAL.search(axis.name) for axis in axes):
        return SPECTRUM
    return DIFFRACTION if any(_RECIPROCAL.fullmatch(axis.name) for axis in axes) else ""


def _is_in_turn(axis: FileAxis) -> bool:
    return bool(_IN_TURN.match(axis.name)) or plain_unit(axis.unit) in ("s", "ms")
