"""Checks of the image and of the locator's work, which need no measurement."""

from collections.abc import Iterator

from stemcore.checks.records import Check, Severity, warning
from stemcore.data.columns import Columns
from stemcore.data.image import Image
from stemcore.locate.ownership import are_from_another

# The locator's notes are kept, and saved, as sentences. These words mark those that doubt its own work.
_DOUBTS: dict[str, tuple[str, Severity]] = {
    "columns are saturated": ("saturated", "warning"),
    "The dose is too low": ("low_dose", "warning"),
    "explain the mean cell poorly": ("unexplained_cell", "warning"),
    "A is not surrounded by B": ("close_pairs", "warning"),
    "exchange their brightness": ("two_materials", "warning"),
    "Empty sites crowd together": ("missed_boundary", "warning"),
    "so the true cell is larger": ("larger_cell", "note"),
    "Some columns are barely split": ("barely_split", "note"),
    "The mean cell matches": ("uneven_match", "note"),
    "Sites may be mislabelled": ("mislabelled", "note"),
}


def _doubt_in(sentence: str) -> Check | None:
    for words, (code, severity) in _DOUBTS.items():
        if words in sentence:
            return Check(code, severity, sentence)
    return None


def plain_notes(columns: Columns) -> list[str]:
    """List the locator's notes that only describe, and so are not among the checks."""
    return [sentence for sentence in columns.notes if _doubt_in(sentence) is None]


def locating_checks(image: Image, columns: Columns) -> Iterator[Check]:
    """List the doubts that arose while the stack was aligned and the columns were located."""
    if are_from_another(image, columns):
        yield warning(
            "other_image",
            "These columns were located in another image, so x, y and the plain Gaussian fits are that image's; "
            "unless that was meant, locate this image's own.",
        )
    yield from filter(None, map(_doubt_in, columns.notes))
    if image.stack:
        for code, text in image.stack.doubts_by_code().items():
            yield warning(code, text)
