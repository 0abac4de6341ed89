"""How the commands print notes and warnings."""

import sys
from collections.abc import Iterable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from stemcore.checks.records import Check


def print_notes(texts: Iterable[str]) -> None:
    for text in texts:
        print(f"Note: {text}")


def print_warnings(texts: Iterable[str]) -> None:
    for text in texts:
        print(f"Warning: {text}", file=sys.stderr)


def print_checks(checks: Iterable["Check"]) -> None:
    """Print notes to standard output, and warnings and errors to standard error."""
    for check in checks:
        if check.severity == "note":
            print_notes([check.text])
        else:
            print_warnings([check.text])
