"""A pixel's size, from the steps and units of an image's axes."""

import math

from stemcore.data.pixels import SIZE_RANGE, RectangularSize, pixel_size_from

Axis = tuple[float, str]  # step and unit
_NANOMETRES = {
    **dict.fromkeys(("m", "meter", "metre"), 1e9),
    "mm": 1e6,
    **dict.fromkeys(("um", "μm", "micron", "micrometer", "micrometre", "\\u00b5m"), 1e3),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1.0),
    **dict.fromkeys(("a", "å", "angstrom", "ångström", "ang", "\\u00c5"), 0.1),
    **dict.fromkeys(("pm", "picometer", "picometre"), 1e-3),
}


def plain_unit(unit: str) -> str:
    """Return a unit's name in lower case, without brackets, spaces or a plural s."""
    plain = unit.casefold().strip("[] \0").replace("_", "").replace(" ", "")
    return plain.removesuffix("s") if len(plain) > 4 else plain


def sizes_nm(axes: tuple[Axis, ...]) -> list[float]:
    """Return the steps of the last two axes, y and x, in nm; NaN where the unit is not a length."""
    return [abs(step) * _NANOMETRES.get(plain_unit(unit), math.nan) for step, unit in axes[-2:]]


def pixel_size(axes: tuple[Axis, ...]) -> tuple[float | None, tuple[str, ...]]:
    """Return the pixel size in nm, or None if the axes do not give it, and notes for the user."""
    smallest, largest = SIZE_RANGE
    known = [size for size in sizes_nm(axes) if smallest <= size <= largest]
    if not known:
        step = axes[-1][0] if axes else 1
        if step == 1:
            return None, ()
        return None, (f"The pixel size of {step:g} is in no known unit of length; it is not used.",)
    in_y = known[0]
    in_x = known[-1]
    size = pixel_size_from((in_x, in_y))
    if isinstance(size, RectangularSize):
        return size, (f"The pixel size is {in_x:.4g} nm in x and {in_y:.4g} nm in y; both are used.",)
    return size, ()
