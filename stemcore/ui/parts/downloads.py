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
    """It is asked for first, and packed by the run that follows."""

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
    key, pending = f"download_{key or name}", st.session_state.setdefault("pending", {})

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
            requested.content = json.dumps({"id": requested.id, "name": name, "mime": mime}).encode() + b"\n" + build()
            requested.on_arrival = on_arrival
        mount("downloads", data=requested.content, key=f"{key}_transfer", on_received_change=arrive, width="content")


def forget_pending() -> None:
    """When the page changes, so that going back to it sends no file that was asked for long ago."""
    st.session_state.pop("pending", None)


def watch_server() -> None:
    """After a restart the session is gone, and a tab that is left as it was would only look alive."""
    mount("downloads", data={}, key="server_watcher", on_received_change=lambda: None)
