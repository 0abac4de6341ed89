"""Values that a user has for each column, such as a composition from EDS."""

from dataclasses import dataclass

from stemcore.runtime.arrays import Floats, freeze_arrays


@dataclass(frozen=True, eq=False)
class ColumnValues:
    """Holds a user's table of named values at points of the image."""

    file: str
    names: tuple[str, ...]
    points: Floats  # (n, 2)
    values: Floats  # (n, names), NaN where there is none
    sds: Floats  # (n, names), 0 where a value is exact
    reading: str = ""  # how the table was understood

    def __post_init__(self) -> None:
        freeze_arrays(self)
