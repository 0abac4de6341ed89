"""Small pieces that several pages use."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd
import plotly.graph_objects as go
import streamlit as st

from stemcore.runtime.errors import InputError
from stemcore.runtime.memory import remembered
from stemcore.ui.session.jobs import Job
from stemcore.ui.session.runner import Kind, Update
from stemcore.ui.session.workspace import Workspace
from stemcore.ui.wording import plain

POLL_SECONDS = 0.8


def chart(figure: go.Figure, alt: str, **options: Any) -> Any:
    config = {"displaylogo": False, "toImageButtonOptions": {"format": "svg"}, **options.pop("config", {})}
    return st.plotly_chart(figure, config=config, alt=alt, **options)


def cached_chart(owner: object, alt: str, draw: Callable[..., go.Figure], *arguments: Any) -> None:
    """`draw(owner, *arguments)`, which must depend on nothing else."""
    chart(remembered(owner, (draw, repr(arguments)), lambda: draw(owner, *arguments)), alt)


def optional_number(label: str, now: Any, low: Any, high: Any, *, key: str, **options: Any) -> Any:
    """Streamlit lets a box be emptied only if it began empty, so its value is put in afterwards."""
    if key not in st.session_state:
        st.session_state[key] = now
    return st.number_input(label, low, high, None, key=key, **options)


def typed_numbers(text: str) -> tuple[float, ...] | None:
    try:
        return tuple(float(part) for part in text.split(",")) if text.strip() else None
    except ValueError:
        raise InputError(f"{text[:30]!r} is not numbers; put commas between them, and a point for decimals.") from None


def table(rows: pd.DataFrame) -> None:
    st.dataframe(rows, hide_index=True, height="content")


@contextlib.contextmanager
def acting(workspace: Workspace, doing: str = "Working") -> Iterator[None]:
    """Do what the user asked, then redraw the page. Bad input leaves everything as it was, and is explained."""
    try:
        with st.spinner(doing):
            yield
    except InputError as error:
        workspace.error = str(error)
        workspace.generation += 1
    st.rerun()


@st.fragment(run_every=POLL_SECONDS)
def watch(workspace: Workspace, kind: Kind) -> None:
    if job := workspace.runner.job(kind):
        progress_row(job, kind)


def show_job(workspace: Workspace, kind: Kind, key: object) -> bool:
    """The progress or the error of the job with this key. Returns whether its result is still to come."""
    job = workspace.runner.job(kind, key)
    if job and job.error:
        st.error(plain(job.error), icon=":material/error:")
    # A job that finished after this run collected results is polled too, which redraws the page with them.
    if is_coming := bool(job and (job.active or job.result)):
        watch(workspace, kind)
    return is_coming


def progress_row(job: Job[Update, Any], key: str) -> None:
    """Call from a polling fragment: it redraws the whole page once the job is over."""
    if not job.active:
        st.rerun()
    update = job.update or Update("Starting")
    text = f"Waiting for a free place: number {job.waiting_place} in the queue" if job.waiting_place else update.text
    if update.seconds_left is not None:
        minutes = update.seconds_left >= 120
        text += (
            f" · about {update.seconds_left / 60:.0f} min left"
            if minutes
            else f" · about {update.seconds_left + 0.5:.0f} s left"
        )
    with st.container(horizontal=True, vertical_alignment="bottom"):
        st.progress(min(update.fraction, 1.0), text)
        if st.button("Cancel", key=f"cancel_{key}", icon=":material/stop:"):
            job.cancel()
            st.rerun()
