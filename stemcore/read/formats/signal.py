"""An array in a file that may be an image, and the units of its axes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

Axis = tuple[float, str]  # step and unit
_NANOMETRES = {
    **dict.fromkeys(("m", "meter", "metre"), 1e9),
    "mm": 1e6,
    **dict.fromkeys(("um", "μm", "micron", "micrometer", "micrometre", "\\u00b5m"), 1e3),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1.0),
    **dict.fromkeys(("a", "å", "angstrom", "ångström", "ang", "\\u00c5"), 0.1),
    **dict.fromkeys(("pm", "picometer", "picometre"), 1e-3),
}


def _plain(unit: str) -> str:
    plain = unit.casefold().strip("[] \0").replace("_", "").replace(" ", "")
    return plain.removesuffix("s") if len(plain) > 4 else plain


@dataclass(frozen=True)
class Signal:
    name: str
    shape: tuple[int, ...]  # frames first, if any; colour channels are not counted
    load: Callable[[], Any]
    axes: tuple[Axis, ...] = ()  # the last are y and x
    colour: bool = False  # `load` gives channels along a last axis
    notes: tuple[str, ...] = ()

    @property
    def refusal(self) -> str | None:
        """What this is, if it is not a real-space image."""
        units = [_plain(unit) for _, unit in self.axes]
        if len(self.shape) < 2 or min(self.shape[-2:]) < 2 or any(unit in ("ev", "kev", "mev") for unit in units):
            return "a spectrum or a line of values"
        if any(unit.startswith("1/") or unit.endswith(("-1", "⁻¹", "rad")) for unit in units):
            return "a diffraction pattern"
        if sum(length > 1 for length in self.shape[:-2]) > 1:
            return f"a {len(self.shape)}-dimensional data set"
        return None

    @property
    def frames(self) -> int:
        return math.prod(self.shape[:-2])

    def pixel_size(self) -> tuple[float | None, tuple[str, ...]]:
        """In nm, with notes."""
        sizes = [abs(step) * _NANOMETRES.get(_plain(unit), np.nan) for step, unit in self.axes[-2:]]
        known = [size for size in sizes if 1e-6 <= size <= 1e6]
        if not known:
            steps = [step for step, _ in self.axes[-1:] if step != 1]
            return None, tuple(
                f"The file gives a pixel size of {step:g} in no known unit; it is not used." for step in steps
            )
        if not math.isclose(known[0], known[-1], rel_tol=1e-3):
            return known[-1], (
                f"Pixels are {known[-1]:.4g} nm in x but {known[0]:.4g} nm in y; the size in x is used.",
            )
        return known[-1], ()


def in_memory(name: str, values: np.ndarray, axes: tuple[Axis, ...] = (), notes: tuple[str, ...] = ()) -> Signal:
    return Signal(name, values.shape, lambda: values, axes, notes=notes)
