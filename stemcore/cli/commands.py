"""Where each command lives. Its module is imported only when it runs, so that it waits for no other's libraries."""

from argparse import Namespace
from collections.abc import Callable
from pkgutil import resolve_name

Command = Callable[[Namespace], int | None]  # it may return an exit status


def _imported_on_use(name: str) -> Command:
    return lambda options: resolve_name(f"stemcore.cli.{name}")(options)


COMMANDS: dict[str, Command] = {
    "info": _imported_on_use("describing:info"),
    "locate": _imported_on_use("locating:locate"),
    "map": _imported_on_use("analysing:map_images"),
    "fit": _imported_on_use("analysing:fit"),
    "relate": _imported_on_use("analysing:relate"),
    "compare": _imported_on_use("comparing:compare"),
    "open": _imported_on_use("results:reopen"),
    "simulate": _imported_on_use("simulating:simulate"),
    "study": _imported_on_use("studying:study"),
}
