"""The arrays of a saved analysis, each checked as it is read."""

import io
import zipfile
from typing import Any

import numpy as np


class Arrays:
    def __init__(self, archive: zipfile.ZipFile, folder: str = "") -> None:
        self._archive, self._folder = archive, folder

    def under(self, folder: str) -> "Arrays":
        return Arrays(self._archive, f"{self._folder}{folder}/")

    def has(self, name: str) -> bool:
        return f"{self._folder}{name}.npy" in self._archive.namelist()

    def __call__(self, name: str, *shape: int | None, kind: str = "f") -> Any:
        """None in `shape` allows any length."""
        # Reading the member whole checks its CRC.
        values = np.lib.format.read_array(
            io.BytesIO(self._archive.read(f"{self._folder}{name}.npy")), allow_pickle=False
        )
        if values.dtype.kind != kind or any(
            want not in (None, got) for want, got in zip(shape, values.shape, strict=True)
        ):
            raise ValueError(name)
        return values
