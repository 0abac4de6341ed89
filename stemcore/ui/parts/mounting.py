"""Put one of the components in this folder on the page."""

import functools
from pathlib import Path
from typing import Any

import streamlit as st


@functools.cache
def _source(name: str) -> str | None:
    path = Path(__file__).with_name(name)
    return path.read_text(encoding="utf-8") if path.is_file() else None


def mount(name: str, *scripts: str, **options: Any) -> Any:
    """Show a component, with these other scripts before its own.

    It is registered each time, since each server has its own registry.
    """
    script = "\n".join(str(_source(f"{own}.js")) for own in (*scripts, name))
    return st.components.v2.component(f"stemcore_{name}", js=script, css=_source(f"{name}.css"))(**options)
