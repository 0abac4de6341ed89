"""The steps from a file to its windows, and the shell and Python that repeat them."""

import shlex
from dataclasses import dataclass, fields
from typing import Any

from stemcore.models.settings import FitSettings


@dataclass(frozen=True, kw_only=True)
class Recipe:
    file: str
    example: str | None = None  # the simulated example that the file holds
    signal: str | int | None = None
    frame: int | None = None
    invert: bool = False
    pixel_size_nm: float | None = None
    roi: tuple[int, int, int, int] | None = None
    spacing: float | None = None
    columns_file: str | None = None
    half_widths: tuple[int, int] | None = None
    drop_clashing: bool = False

    def options(self, *names: str) -> dict[str, Any]:
        return _changed(self, names)

    def command(self, settings: FitSettings) -> str:
        # A name that starts with a dash would be read as a flag.
        words = ["stemcore", "fit", f"./{self.file}" if self.file.startswith("-") else self.file]
        for name, value in (self.options(*_READ, *_FIND, "columns_file", *_PLACE) | _changed(settings)).items():
            flag = "--" + name.removesuffix("_file").replace("_", "-")
            words += (
                [flag]
                if value is True
                else [flag, ",".join(map(str, value)) if isinstance(value, tuple) else str(value)]
            )
        simulate = f"stemcore simulate --example {self.example} --out {self.file}\n" if self.example else ""
        return simulate + shlex.join([*words, "--out", "results"])

    def python(self, settings: FitSettings) -> str:
        def call(function: str, *arguments: str, **keywords: Any) -> str:
            named = [f"{key}={value!r}" for key, value in keywords.items()]
            return f"stemcore.{function}({', '.join([*arguments, *named])})"

        if self.columns_file:
            columns = call("read_columns", repr(self.columns_file), "image", **self.options("roi"))
        else:
            columns = call("locate_columns", "image", **self.options(*_FIND))
        lines = [
            "import stemcore\n",
            f"image = {call('read_image', repr(self.file), **self.options(*_READ))}",
            f"columns = {columns}",
            f"windows = {call('place_windows', 'image', 'columns', **self.options(*_PLACE))}",
            f"analysis = {call('fit', 'windows', call('FitSettings', **_changed(settings)))}",
            "print(analysis.summary())",
        ]
        return "\n".join(lines)


_READ = ("signal", "frame", "invert", "pixel_size_nm")
_FIND = ("roi", "spacing")
_PLACE = ("half_widths", "drop_clashing")


def _changed(record: Any, names: tuple[str, ...] | None = None) -> dict[str, Any]:
    values = {
        known.name: getattr(record, known.name)
        for known in fields(record)
        if getattr(record, known.name) != known.default
    }
    return {name: value for name, value in values.items() if names is None or name in names}
