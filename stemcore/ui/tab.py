"""Whether a session's browser tab is still open, so that the jobs of a closed one can end."""

import threading
import uuid
from collections.abc import Callable

import streamlit as st


class _Tab:
    def __init__(self) -> None:
        self.id = uuid.uuid4().hex
        self.is_open = threading.Event()


@st.cache_resource(scope="session", on_release=threading.Event.clear, show_spinner=False)
def _set_until_disconnected(tab_id: str, _is_open: threading.Event) -> threading.Event:
    """Set an event. Streamlit releases it when the tab disconnects, and calls this again if the tab comes back."""
    _is_open.set()
    return _is_open


def watch_tab() -> Callable[[], bool]:
    """Note that the tab is open, as every run must, and return a function that tells any thread whether it still is."""
    tab = st.session_state.setdefault("browser_tab", _Tab())
    return _set_until_disconnected(tab.id, tab.is_open).is_set


@st.fragment(run_every=60)
def rerun_on_reconnecting() -> None:
    """Have the page drawn again when a lost server comes back, as Streamlit does for a page with a timed fragment.

    After a restart the session is gone, and a tab that was left as it was would only look alive.
    """
    watch_tab()
