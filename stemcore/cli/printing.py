"""How the commands print a list of checks."""

import sys
from collections.abc import Iterable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from stemcore.checks.records import Check


def print_checks(checks: Iterable["Check"]) -> None:
    """Print notes to standard output, and warnings and errors to standard error."""
    for check in checks:
        if check.severity == "note":
            print(f"Note: {check.text}")
        else:
            print(f"Warning: {check.text}", file=sys.stderr)
