"""The arrays of a saved analysis, each checked as it is read."""

import io
import zipfile
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Arrays:
    """The arrays in one folder of an archive. Calling it reads one."""

    archive: zipfile.ZipFile
    folder: str = ""
    supplied: dict[str, np.ndarray] = field(default_factory=dict)  # by migrations; all folders share it

    def under(self, folder: str) -> "Arrays":
        return replace(self, folder=f"{self.folder}{folder}/")

    def has(self, name: str) -> bool:
        return f"{self.folder}{name}.npy" in self.archive.namelist()

    def supply(self, name: str, values: np.ndarray) -> None:
        """Add an array that the file's format did not have."""
        self.supplied[self.folder + name] = values

    def __call__(self, name: str, *shape: int | None, kind: str = "f") -> Any:
        """Read an array, which must be of this shape and kind. None in `shape` allows any length."""
        values = self.supplied.get(self.folder + name)
        if values is None:
            content = self.archive.read(f"{self.folder}{name}.npy")  # reading the member whole checks its CRC
            values = np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
        has_shape = all(wanted in (None, length) for wanted, length in zip(shape, values.shape, strict=True))
        if values.dtype.kind != kind or not has_shape:
            raise ValueError(name)
        return values
