"""How much input is accepted. Each limit can be set by an environment variable, such as STEMCORE_MAX_PIXELS."""

import os
from dataclasses import dataclass, fields, replace
from typing import Any

from stemcore.runtime.errors import InputError

LOCAL_MARK = "STEMCORE_LOCAL"  # set by the launcher for the dashboard that it starts


@dataclass(frozen=True, kw_only=True)
class Limits:
    file_mb: int = 2000
    pixels: int = 8192**2
    frames: int = 1000  # of a stack that is aligned
    columns: int = 200_000
    draws: int = 4_000_000  # of one model, over all chains, warm-up included
    datasets: int = 10_000  # of one study started in the dashboard
    jobs: int = 2  # fits and studies that the dashboard runs at once
    cache_mb: int = 1000  # of results kept for each browser session
    kept_mb: int = 2000  # of work kept on disk by a dashboard that `stemcore` started
    is_hosted: bool = False

    @property
    def file_bytes(self) -> int:
        return self.file_mb * 1_000_000

    def require(self, name: str, value: float, what: str, remedy: str) -> None:
        """Refuse a value over the limit of this name. `what` opens the message, as in "The stack has"."""
        if value > getattr(self, name):
            limit = f"the limit is {getattr(self, name):,}"
            raise InputError(f"{what} {value:,.0f} {name} and {limit}; {remedy}, or {self.way_round(name)}.")

    def way_round(self, name: str) -> str:
        """Say how to get past a limit. A visitor to a host cannot change it."""
        return "run stemcore on your own computer" if self.is_hosted else f"raise STEMCORE_MAX_{name.upper()}"


_HOSTED = Limits(
    file_mb=50,
    pixels=2048**2,
    frames=100,
    columns=4000,
    draws=25_000,
    datasets=100,
    jobs=2,
    cache_mb=40,
    is_hosted=True,
)


def current_limits(hosted: bool = False) -> Limits:
    """Return the usual limits, as changed by any environment variables."""
    chosen: dict[str, Any] = {}
    for name in [limit.name for limit in fields(Limits) if limit.type is int]:
        variable = f"STEMCORE_MAX_{name.upper()}"
        if text := os.environ.get(variable):
            if not text.isdecimal() or int(text) < 1:
                raise InputError(f"{variable} is {text!r}; set it to a whole number above zero.")
            chosen[name] = int(text)
    return replace(_HOSTED if hosted else Limits(), **chosen)
