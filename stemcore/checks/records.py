"""One thing that a user should know before trusting a result."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, get_args

from stemcore.runtime.arrays import Ints

Severity = Literal["error", "warning", "note"]


@dataclass(frozen=True)
class Check:
    """One finding of a check. An error blocks the verdict, a warning is a reason for doubt, and a note is neither."""

    code: str  # stable, for programs
    severity: Severity
    text: str  # what is wrong, and the remedy
    columns: tuple[int, ...] = ()  # those concerned, as rows of `Columns.positions`; none if it is the whole image
    cause: str = ""  # of an error, as a clause for the finding

    @property
    def blocks_verdict(self) -> bool:
        return self.severity == "error"


def error(code: str, cause: str, text: str, rows: Ints | None = None) -> Check:
    return Check(code, "error", text, _listed(rows), cause)


def warning(code: str, text: str, rows: Ints | None = None) -> Check:
    return Check(code, "warning", text, _listed(rows))


def note(code: str, text: str, rows: Ints | None = None) -> Check:
    return Check(code, "note", text, _listed(rows))


def _listed(rows: Ints | None) -> tuple[int, ...]:
    return () if rows is None else tuple(sorted(rows.tolist()))


def worst_first(checks: Iterable[Check]) -> tuple[Check, ...]:
    """Sort checks by severity, and keep only the worst of each code."""
    kept: dict[str, Check] = {}
    for check in sorted(checks, key=lambda check: get_args(Severity).index(check.severity)):
        kept.setdefault(check.code, check)
    return tuple(kept.values())


def any_blocks_verdict(checks: Iterable[Check]) -> bool:
    return any(check.blocks_verdict for check in checks)


def warning_texts(checks: Iterable[Check]) -> list[str]:
    """List what the errors and the warnings say, without the notes."""
    return [check.text for check in checks if check.severity != "note"]
