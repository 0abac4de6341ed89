"""The image, columns and windows that a session is working on. Each change makes a new Snapshot, which allows undo."""

import hashlib
import io
import tempfile
import uuid
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

import numpy as np

from stemcore.data.columns import Columns, Status
from stemcore.data.image import Image, Region
from stemcore.data.located import Located
from stemcore.data.pixels import pixel_size_from, sides_of
from stemcore.data.recipe import EDITED_COLUMNS, Recipe
from stemcore.data.truth import Truth
from stemcore.data.windows import Windows
from stemcore.infer.result import Result
from stemcore.locate.actions import Edit, applied, replayed
from stemcore.locate.automatic import locate_columns
from stemcore.locate.dominant import DARK_COLUMNS
from stemcore.locate.windows import automatic_half_widths, clashing_pairs, largest_fitting, place_windows
from stemcore.maps.crystal import CrystalMaps
from stemcore.read.images import adjusted, open_files
from stemcore.read.stack.frames import Watch, unwatched
from stemcore.runtime.arrays import Ints
from stemcore.runtime.errors import InputError
from stemcore.runtime.files import in_natural_order
from stemcore.runtime.limits import Limits
from stemcore.simulate.generator import simulate_image
from stemcore.simulate.scene import EXAMPLES
from stemcore.store.saved import Saved, read_saved

_READING = {"signal", "frame", "no_align"}
_LOCATING = {*_READING, "invert", "roi", "spacing"}
CHOICES = (*sorted(_LOCATING), "pixel_size_nm", "half_widths", "drop_clashing")


class Found(NamedTuple):
    """What the locator gave, before any edit."""

    columns: Columns | None
    problem: str = ""


@dataclass(frozen=True, eq=False)
class Source:
    image: Image  # as it was read
    truth: Truth | None = None
    signals: tuple[str, ...] = ()
    signal: int = 0
    frames: int = 1
    files: dict[str, bytes] = field(default_factory=dict)  # kept only where another signal or frame can be chosen

    @cached_property
    def digest(self) -> bytes:
        return hashlib.sha256(self.image.pixels.data).digest() + repr(self.image.shape).encode()


class Upload(NamedTuple):
    recipe: Recipe
    source: Source


@dataclass(frozen=True, eq=False)
class Snapshot:
    source: Source
    recipe: Recipe
    image: Image  # with the user's inversion and pixel size
    columns: Columns | None = None
    problem: str = ""  # why there are no columns
    saved_windows: Windows | None = None  # a reopened analysis keeps its own, whatever this version would place
    spacing: float | None = None  # the recipe has none once the columns are edited
    edits: tuple[Edit, ...] = ()
    skipped: dict[int, str] = field(default_factory=dict)  # why some of those do not apply
    found: Found | None = None  # a reopened analysis has only the edited columns

    @cached_property
    def serial(self) -> str:
        return uuid.uuid4().hex

    @property
    def region(self) -> Region:
        return Region.within(self.image, self.recipe.roi)

    @property
    def choices(self) -> dict[str, Any]:
        """The choices that, with the edits, make this snapshot from its files."""
        return {name: getattr(self.recipe, name) for name in CHOICES} | {"spacing": self.spacing}

    @property
    def looks_dark(self) -> bool:
        return self.columns is None and self.found is not None and self.found.problem == DARK_COLUMNS

    def located(self) -> "Snapshot":
        """Locate the columns, unless that has been done, and apply every edit again."""
        roi = self.recipe.roi
        try:
            found = self.found or Found(locate_columns(self.image, roi=roi, spacing=self.spacing))
        except InputError as error:
            found = Found(None, str(error))
        columns, skipped = replayed(self.edits, self.image, found.columns, roi)
        return replace(self, found=found, skipped=skipped)._with_columns(columns, found.problem)

    def _with_columns(self, columns: Columns | None, problem: str = "") -> "Snapshot":
        problem = "" if columns else self._as_inverted(problem)
        return replace(self, recipe=self._recipe_with_edits(), columns=columns, problem=problem, saved_windows=None)

    def _recipe_with_edits(self) -> Recipe:
        """Give the recipe that starts from the last imported list, or else the locator, and has the edits after it."""
        file = None
        later: list[Edit] = []
        for place, edit in enumerate(self.edits):
            if place in self.skipped:
                continue
            if edit.kind == "list":
                file = edit.file or EDITED_COLUMNS
                later = []
            else:
                later.append(edit)
        # An exported list already holds the edits that came after it.
        texts = () if file == EDITED_COLUMNS else tuple(edit.text for edit in later)
        spacing = None if file else self.spacing
        return replace(self.recipe, columns_file=file, spacing=spacing, sites=None, edits=texts)

    def _as_inverted(self, advice: str) -> str:
        return advice.replace("turn on invert", "turn off invert") if self.recipe.invert else advice

    def changed(self, limits: Limits, watch: Watch = unwatched, **changes: Any) -> "Snapshot":
        """Change some of the choices, and redo only what depends on them."""
        typed = changes.get("pixel_size_nm", self.recipe.pixel_size_nm)
        size = pixel_size_from(typed) if typed else self.source.image.pixel_size_nm
        reshapes = "pixel_size_nm" in changes and sides_of(size) != sides_of(self.image.pixel_size_nm)
        relocates = reshapes or bool(changes.keys() & _LOCATING)
        rereads = bool(changes.keys() & _READING)
        recipe = self.recipe
        if relocates:
            recipe = replace(recipe, half_widths=None, drop_clashing=False)
        recipe = replace(recipe, **changes)
        source = self.source
        if rereads:
            source = read_upload(source.files, recipe, limits, watch)
            recipe = replace(recipe, with_file=None)
        image = self.image
        if rereads or reshapes or "invert" in changes:
            image = adjusted(source.image, recipe.invert, recipe.pixel_size_nm)
        elif "pixel_size_nm" in changes:
            image = replace(image, pixel_size_nm=size)
        if image.shape != self.image.shape and "roi" not in changes:
            recipe = replace(recipe, roi=None)
        Region.within(image, recipe.roi)  # refuses a region that is off the image
        spacing = changes.get("spacing", self.spacing)
        snapshot = replace(self, source=source, recipe=recipe, image=image, spacing=spacing, saved_windows=None)
        return replace(snapshot, found=None).located() if relocates else snapshot

    def paired(self, second: Image | None) -> "Snapshot":
        """Give the snapshot with this second detector's image, or with none."""
        plain = self.source.image
        if plain.second:
            notes = tuple(note for note in plain.notes if not note.startswith(f"{plain.second.name} is a second"))
            plain = replace(plain, second=None, notes=notes)
        source = replace(self.source, image=plain.with_second(second) if second else plain)
        image = adjusted(source.image, self.recipe.invert, self.recipe.pixel_size_nm)
        recipe = replace(self.recipe, with_file=second.name if second else None)
        return replace(self, source=source, recipe=recipe, image=image, found=None).located()

    def edited(self, edit: Edit) -> "Snapshot":
        """Apply one more edit. It is refused if it does not apply now."""
        columns = applied(edit, self.image, self.columns, self.recipe.roi)
        return replace(self, edits=(*self.edits, edit))._with_columns(columns)

    def earlier(self, choices: dict[str, Any], edits: int, limits: Limits) -> "Snapshot":
        """Make an earlier snapshot again. Without the files, the frame and the signal stay as they are."""
        changes = {name: value for name, value in choices.items() if value != self.choices[name]}
        if not self.source.files:
            changes = {name: value for name, value in changes.items() if name not in _READING}
        windows = {name: choices[name] for name in ("half_widths", "drop_clashing")}
        snapshot = replace(self, edits=self.edits[:edits]).changed(limits, **changes | windows)
        was_located = bool(changes.keys() & _LOCATING)
        return snapshot.located() if edits < len(self.edits) and not was_located else snapshot

    def with_files(self, files: dict[str, bytes], limits: Limits) -> "Snapshot":
        """Add the files that a reopened image was read from, so that another frame or signal can be chosen again."""
        are_plain = all(name == _plain_name(name) for name in (*files, *self.recipe.files))
        if files.keys() < set(self.recipe.files) or not are_plain:
            return self
        try:
            source = read_upload(files, replace(self.recipe, frame=0), limits, unwatched)
        except InputError:
            return self
        return replace(self, source=replace(source, image=self.source.image))

    @cached_property
    def _placed(self) -> Windows | str:
        if self.saved_windows:
            return self.saved_windows
        if self.columns is None:
            return self.problem
        try:
            return place_windows(
                self.image, self.columns, self.recipe.half_widths, drop_clashing=self.recipe.drop_clashing
            )
        except InputError as error:
            return self._as_inverted(str(error))

    @property
    def windows(self) -> Windows | None:
        return self._placed if isinstance(self._placed, Windows) else None

    @property
    def windows_problem(self) -> str:
        return self._placed if isinstance(self._placed, str) else ""

    @cached_property
    def half_widths(self) -> tuple[int, int]:
        if self.recipe.half_widths:
            return self.recipe.half_widths
        return self.windows.half_widths if self.windows else (1, 1)

    @cached_property
    def clashes(self) -> Ints:
        assert self.columns is not None
        return np.empty((0, 2), int) if self.windows else clashing_pairs(self.columns, self.half_widths)

    @cached_property
    def offered_half_widths(self) -> tuple[int, int] | None:
        """The largest pair that fits: below the chosen one if that clashes, else the automatic one."""
        assert self.columns is not None
        try:
            if len(self.clashes):
                return largest_fitting(self.columns, self.half_widths)
            return automatic_half_widths(self.columns)
        except InputError:
            return None

    @cached_property
    def fingerprint(self) -> str | None:
        """A digest of all that a fit depends on besides its settings. Of the pixel size, only its shape counts."""
        if self.windows is None:
            return None
        columns = self.windows.columns
        digest = hashlib.sha256(self.source.digest)
        digest.update(repr((self.recipe.invert, self.windows.half_widths, columns.pixel_sides)).encode())
        for part in (
            columns.site,
            columns.fits,
            columns.used,
            columns.measured,
            columns.cells[columns.used],
            *self.windows.fits,
        ):
            digest.update(part.tobytes())
        return digest.hexdigest()


def _plain_name(name: str) -> str:
    """Strip an upload's name of any folder, since the browser chooses it."""
    return PureWindowsPath(name).name.replace("\0", "").lstrip(".")[-120:] or "upload"


def read_upload(files: dict[str, bytes], recipe: Recipe, limits: Limits, watch: Watch) -> Source:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        for name, content in files.items():
            Path(folder, name).write_bytes(content)
        paths = [Path(folder, name) for name in recipe.files]
        opened = open_files(paths, recipe.signal, recipe.frame, not recipe.no_align, limits, watch)
    has_choices = len(opened.signals) > 1 or opened.frames > 1
    return Source(opened.image, None, opened.signals, opened.signal, opened.frames, files if has_choices else {})


def read_uploaded(uploaded: dict[str, bytes], limits: Limits, watch: Watch = unwatched) -> Upload:
    files = {_plain_name(name): content for name, content in uploaded.items()}
    if len(files) < len(uploaded):
        raise InputError("Two of the files have the same name; rename one.")
    if sum(map(len, files.values())) > limits.file_bytes:
        raise InputError(f"Together the files pass the limit of {limits.file_mb:,} MB; choose fewer.")
    emi_files = [name for name in files if name.lower().endswith(".emi")]  # each of which names its SER files
    first, *others = in_natural_order(emi_files or files)
    recipe = Recipe(file=first, more_files=tuple(others))
    return Upload(recipe, read_upload(files, recipe, limits, watch))


def snapshot_from_upload(uploaded: dict[str, bytes], limits: Limits, watch: Watch = unwatched) -> Snapshot:
    recipe, source = read_uploaded(uploaded, limits, watch)
    return Snapshot(source, recipe, source.image).located()


def snapshot_from_example(name: str) -> Snapshot:
    image, truth = simulate_image(EXAMPLES[name])
    image = replace(image, name=f"{name}.tif")
    return Snapshot(Source(image, truth), Recipe(file=image.name, example=name), image).located()


def snapshot_from_saved(content: bytes, name: str, limits: Limits) -> tuple[Snapshot, Saved | Located]:
    saved = read_saved(io.BytesIO(content), name, limits)
    image = saved.image
    limits.require("pixels", image.pixels.size, f"The image in {name} has", "open it on your own computer")
    windows = saved.given.placed if isinstance(saved, Result) and saved.given else None
    half_widths = windows.half_widths if windows else None
    recipe = saved.recipe or Recipe(file=image.name, columns_file=EDITED_COLUMNS, half_widths=half_widths)
    columns = _with_overlapping(_saved_columns(saved))
    source = Source(_as_read(image, recipe), saved.truth)
    edits = _saved_edits(columns, recipe)
    return Snapshot(source, recipe, image, columns, saved_windows=windows, spacing=recipe.spacing, edits=edits), saved


def _as_read(saved: Image, recipe: Recipe) -> Image:
    """Undo the inversion and the pixel size that the user gave a saved image."""
    image = saved
    if recipe.invert:
        image = replace(saved.inverted(), notes=saved.notes[:-1])
    if recipe.pixel_size_nm:
        image = replace(image, pixel_size_nm=None)
    return image


def _with_overlapping(columns: Columns) -> Columns:
    """Bring back the columns that were dropped because their windows overlapped, since the user may choose others."""
    dropped = columns.status == Status.OVERLAP
    if not dropped.any():
        return columns
    restored = replace(columns, status=np.where(dropped, Status.USED, columns.status))
    return restored.leave_out(np.zeros_like(dropped), Status.OVERLAP)


def _saved_edits(columns: Columns, recipe: Recipe) -> tuple[Edit, ...]:
    """Give the edits that lead to saved columns. Those that did not come from the locator count as one list."""
    if recipe.columns_file or recipe.sites:
        at = columns.measured
        return (Edit.listing(columns.site[at], columns.positions[at], columns.grain[at], EDITED_COLUMNS),)
    return tuple(map(Edit.from_text, recipe.edits))


def _saved_columns(saved: Saved | Located) -> Columns:
    if isinstance(saved, Located):
        return saved.columns
    if isinstance(saved, CrystalMaps):
        return saved.survey.columns
    if saved.maps:
        return saved.maps.survey.columns
    assert saved.given is not None
    return saved.given.placed.columns
