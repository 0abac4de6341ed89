"""A pixel's size, from the steps and units of an image's axes."""

import math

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
    plain = unit.casefold().strip("[] \0").replace("_", "").replace(" ", "")
    return plain.removesuffix("s") if len(plain) > 4 else plain


def sizes_nm(axes: tuple[Axis, ...]) -> list[float]:
    """Of the last two, which are y and x; NaN where the unit is no length."""
    return [abs(step) * _NANOMETRES.get(plain_unit(unit), math.nan) for step, unit in axes[-2:]]


def pixel_size(axes: tuple[Axis, ...]) -> tuple[float | None, tuple[str, ...]]:
    """In nm, with notes."""
    known = [size for size in sizes_nm(axes) if 1e-6 <= size <= 1e6]
    if not known:
        steps = [step for step, _ in axes[-1:] if step != 1]
        return None, tuple(
            f"The pixel size of {step:g} is in no known unit of length; it is not used." for step in steps
        )
    if not math.isclose(known[0], known[-1], rel_tol=1e-3):
        return known[-1], (f"Pixels are {known[-1]:.4g} nm in x but {known[0]:.4g} nm in y; the size in x is used.",)
    return known[-1], ()
