"""Download buttons whose file travels with the page.

Streamlit's own keeps a deferred file at an address, which another visitor's rerun can sweep away; builds it from what
an earlier run drew; and cannot say whether it arrived.
"""

import json
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import streamlit as st

from stemcore.ui.parts.mounting import mount


@dataclass
class Download:
    """A file that was asked for, which the run that follows packs and sends."""

    id: str = field(default_factory=lambda: uuid.uuid4().hex)
    content: bytes | None = None
    on_arrival: Callable[[], None] | None = None


def download(
    label: str,
    build: Callable[[], bytes],
    name: str,
    mime: str = "application/octet-stream",
    *,
    key: str | None = None,
    on_arrival: Callable[[], None] | None = None,
    **look: Any,
) -> None:
    """Show a button that builds a file and sends it. `look` is passed on to `st.button`."""
    key = f"download_{key or name}"
    pending = st.session_state.setdefault("pending", {})

    def ask() -> None:
        pending[key] = Download()

    def arrive() -> None:
        if (sent := pending.get(key)) and st.session_state[f"{key}_transfer"].get("received") == sent.id:
            del pending[key]
            if sent.on_arrival:
                sent.on_arrival()

    look.setdefault("icon", ":material/download:")
    st.button(label, key, on_click=ask, **look)
    if requested := pending.get(key):
        if requested.content is None:
            header = json.dumps({"id": requested.id, "name": name, "mime": mime})
            requested.content = header.encode() + b"\n" + build()
            requested.on_arrival = on_arrival
        mount("downloads", data=requested.content, key=f"{key}_transfer", on_received_change=arrive, width="content")


def forget_pending() -> None:
    """Drop the downloads of a page that is left, so that going back to it sends no file asked for long ago."""
    st.session_state.pop("pending", None)
