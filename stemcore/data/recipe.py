"""The steps from a file to its windows, and the shell and Python that repeat them."""

import shlex
from dataclasses import dataclass, fields, replace
from typing import Any

from stemcore.data.columns import SITE_NAMES
from stemcore.data.image import Image, Region
from stemcore.data.pixels import GivenSize, as_given, pixel_size_from
from stemcore.data.windows import checked_half_widths
from stemcore.runtime.errors import InputError, require_number, require_whole

EDITED_COLUMNS = "edited_columns.csv"  # stands for columns that were changed by hand, and must be exported
SPACING_RANGE = (6.0, 300.0)  # px
_KINDS: dict[str, Any] = {
    "file": str,
    "example": str | None,
    "signal": str | int | None,
    "more_files": list | tuple,
    "no_align": bool,
    "invert": bool,
    "columns_file": str | None,
    "drop_clashing": bool,
    "calibration": str | None,
    "with_file": str | None,
    "edits": list | tuple,
}
_READ = ("signal", "frame", "invert", "pixel_size_nm")
_FIND = ("roi", "spacing")
_PLACE = ("half_widths", "drop_clashing")


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """Holds the choices that lead from a file to its columns and windows."""

    file: str
    more_files: tuple[str, ...] = ()  # the further frames of a stack
    example: str | None = None  # the simulated example that the file holds
    signal: str | int | None = None
    frame: int | None = None
    no_align: bool = False
    invert: bool = False
    pixel_size_nm: GivenSize | None = None
    roi: tuple[int, int, int, int] | None = None
    spacing: float | None = None
    columns_file: str | None = None
    sites: tuple[str, ...] | None = None  # that are renamed A, B and so on
    half_widths: tuple[int, int] | None = None
    drop_clashing: bool = False
    calibration: str | None = None  # the file of a perfect crystal's frame
    with_file: str | None = None  # a second detector's file; or, if it has no extension, its signal in this one
    edits: tuple[str, ...] = ()  # by hand, each as `Edit.text` writes it
    cif: str | None = None  # until its cell has become the maps' setting
    zone: tuple[int, int, int] | None = None

    @classmethod
    def from_plain(cls, plain: dict[str, Any], image: Image) -> "Recipe":
        """Read a saved recipe. Anyone may have edited it, so each value must be one that could have made this image."""
        recipe = cls(**plain)
        for name, kind in _KINDS.items():
            if not isinstance(getattr(recipe, name), kind):
                raise InputError(f"The recipe's {name} is not of the right kind; save the analysis again.")
        if recipe.frame is not None:
            require_whole("The frame", recipe.frame, 0, 2**31)
        spacing = None if recipe.columns_file else recipe.spacing
        size = None if recipe.pixel_size_nm is None else pixel_size_from(recipe.pixel_size_nm)
        if spacing is not None:
            require_number("The spacing in pixels", spacing, *SPACING_RANGE)
        if size is not None and size != image.pixel_size_nm:
            raise InputError("The recipe's pixel size is not the image's; save the analysis again.")
        if not set(recipe.sites or ()) <= set(SITE_NAMES):
            raise InputError("The recipe's sites are not names of sites; save the analysis again.")
        return replace(
            recipe,
            more_files=tuple(map(str, recipe.more_files)),
            edits=tuple(map(str, recipe.edits)),
            sites=tuple(recipe.sites) if recipe.sites else None,
            spacing=None if spacing is None else float(spacing),
            pixel_size_nm=None if size is None else as_given(size),
            roi=None if recipe.roi is None else Region.within(image, recipe.roi)[:],
            half_widths=None if recipe.half_widths is None else checked_half_widths(recipe.half_widths),
        )

    @property
    def files(self) -> tuple[str, ...]:
        return self.file, *self.more_files

    @property
    def second(self) -> "Recipe | None":
        """The recipe of the second detector's image, if there is one."""
        if self.with_file is None:
            return None
        shared: dict[str, Any] = {"frame": self.frame, "no_align": self.no_align}
        if "." in self.with_file:
            return Recipe(file=self.with_file, **shared)
        return Recipe(file=self.file, more_files=self.more_files, signal=self.with_file, **shared)

    def options(self, *names: str) -> dict[str, Any]:
        """Return those of the named fields that are not at their defaults."""
        return {name: value for name, value in _changed(self).items() if name in names}

    def command(self, settings: Any, verb: str = "fit", **more: Any) -> str:
        """Write the shell command that repeats the work. `settings` are the verb's own; `more` are further flags."""
        # A name that starts with a dash would be read as a flag.
        file, *others = (f"./{name}" if name.startswith("-") else name for name in self.files)
        words = ["stemcore", verb, file, *others]
        if others:
            words.append("--stack")
        names = [*_READ, "no_align", "with_file", *_FIND, "columns_file", "sites", "calibration"]
        if verb == "fit":
            names += _PLACE
        flags = self.options(*names) | _changed(settings) | more
        regions = flags.pop("regions", ())
        for name, value in flags.items():
            words += _flag(name, value)
        for region in regions:
            words += _flag("region", region)
        for edit in self.edits:
            words += _flag("edit", edit)
        lines = [shlex.join([*words, "--out", "results"])]
        if self.example:
            lines.insert(0, shlex.join(["stemcore", "simulate", "--example", self.example, "--out", file]))
        return "\n".join(lines)

    def python(self, settings: Any, verb: str = "fit") -> str:
        """Write the Python that repeats a `fit` or a `map` with these settings."""
        lines = self._locating_lines()
        if verb == "map":
            lines += [
                self._mapping_line(settings),
                "print(maps.finding())",
                'maps.table().to_csv("maps.csv", index=False, float_format="%.7g")',
            ]
        else:
            lines += [
                f"windows = {_call('place_windows', 'image', 'columns', **self.options(*_PLACE))}",
                f"analysis = {_call('fit', 'windows', _call('FitSettings', **_changed(settings)))}",
                "print(analysis.summary())",
            ]
        return "\n".join(lines)

    def for_relation(self, settings: Any, question: Any, sampling: Any, table: dict[str, str]) -> tuple[str, str]:
        """Write the command and the Python that repeat a relation. `settings` are those of its maps."""
        asked = _changed(question)
        more = table | _changed(sampling)
        lines = [
            *self._locating_lines(),
            self._mapping_line(settings),
            f"relation = {_call('relate', 'maps', _call('Question', **asked), **more)}",
            "print(relation.finding())",
        ]
        return self.command(settings, "relate", **asked, **more), "\n".join(lines)

    def _reading_call(self) -> str:
        files = list(self.files) if self.more_files else self.file
        options = self.options(*_READ)
        if self.no_align:
            options["align"] = False
        call = _call("read_image", repr(files), **options)
        if self.second:
            call += f".with_second({self.second._reading_call()})"
        return call

    def _locating_lines(self) -> list[str]:
        if self.columns_file:
            columns = _call("read_columns", repr(self.columns_file), "image", **self.options("roi"))
        else:
            columns = _call("locate_columns", "image", **self.options(*_FIND))
        if self.sites:
            columns = _call("choose_sites", columns, *map(repr, self.sites))
        if self.edits:
            columns = _call("edit_columns", "image", columns, repr(list(self.edits)), **self.options("roi"))
        return ["import stemcore", "", f"image = {self._reading_call()}", f"columns = {columns}"]

    def _mapping_line(self, settings: Any) -> str:
        arguments = ["image", "columns", _call("MapSettings", **_changed(settings))]
        if self.calibration:
            reading = _call("read_image", repr(self.calibration), **self.options("invert"))
            arguments.append(f"calibration={reading}")
        return f"maps = {_call('map_crystal', *arguments)}"


def _flag(name: str, value: Any) -> list[str]:
    """Return the words that give an option this value on the command line."""
    flag = "--" + name.removesuffix("_file").replace("_", "-")
    if value is True:
        return [flag]
    text = ",".join(map(str, value)) if isinstance(value, tuple) else str(value)
    if text.startswith("-"):
        return [f"{flag}={text}"]
    return [flag, text]


def _call(function: str, *arguments: str, **keywords: Any) -> str:
    """Write a call of a public function. `arguments` are source code already, and `keywords` are values."""
    named = [f"{key}={value!r}" for key, value in keywords.items()]
    return f"stemcore.{function}({', '.join([*arguments, *named])})"


def _changed(record: Any) -> dict[str, Any]:
    """Return the fields of a dataclass that are not at their defaults."""
    return {
        known.name: getattr(record, known.name)
        for known in fields(record)
        if getattr(record, known.name) != known.default
    }
