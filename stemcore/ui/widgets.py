"""Small pieces that several pages use."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd
import plotly.graph_objects as go
import streamlit as st

from stemcore.data.image import Image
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
    """Show `draw(owner, *arguments)`, which is drawn once and so must depend on nothing else."""
    chart(remembered(owner, (draw, repr(arguments)), lambda: draw(owner, *arguments)), alt)


def optional_number(label: str, now: Any, low: Any, high: Any, *, key: str, **options: Any) -> Any:
    """Show a number box that can be emptied. Streamlit allows that only if it began empty, so `now` is put in after."""
    if key not in st.session_state:
        st.session_state[key] = now
    return st.number_input(label, low, high, None, key=key, **options)


def typed_numbers(text: str) -> tuple[float, ...] | None:
    try:
        return tuple(float(part) for part in text.split(",")) if text.strip() else None
    except ValueError:
        raise InputError(f"{text[:30]!r} is not numbers; put commas between them, and a point for decimals.") from None


def shows_second(image: Image) -> bool:
    """Offer the second detector's image, if there is one, in place of the first. The choice holds on every page."""
    if image.second is None:
        return False
    about = "The second detector's, with its columns made bright."
    return st.toggle("Second image", key="show_second", help=about, persist_state="session")


def table(rows: pd.DataFrame) -> None:
    st.dataframe(rows, hide_index=True, height="content")


@contextlib.contextmanager
def open_tab(titles: list[str], key: str, default: str | None = None) -> Iterator[str]:
    """Show tabs, enter the open one and give its title, so that only what is in view is worked out."""
    tabs = dict(zip(titles, st.tabs(titles, default=default, key=key, on_change="rerun"), strict=True))
    title = next(title for title, tab in tabs.items() if tab.open)
    with tabs[title]:
        yield title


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
    """Show the progress or the error of the job with this key, and return whether its result is still to come."""
    job = workspace.runner.job(kind, key)
    if job and job.error:
        st.error(plain(job.error), icon=":material/error:")
    # A job that finished after this run collected results is polled too, which redraws the page with them.
    is_coming = bool(job and (job.active or job.result))
    if is_coming:
        watch(workspace, kind)
    return is_coming


def progress_row(job: Job[Update, Any], key: str) -> None:
    """Show a job's progress from a polling fragment, and redraw the whole page once the job is over."""
    if not job.active:
        st.rerun()
    update = job.update or Update("Starting")
    text = f"Waiting for a free place: number {job.waiting_place} in the queue" if job.waiting_place else update.text
    if update.seconds_left is not None:
        text += f" · about {_duration(update.seconds_left)} left"
    with st.container(horizontal=True, vertical_alignment="bottom"):
        st.progress(min(update.fraction, 1.0), text)
        if st.button("Cancel", key=f"cancel_{key}", icon=":material/stop:"):
            job.cancel()
            st.rerun()


def _duration(seconds: float) -> str:
    return f"{seconds / 60:.0f} min" if seconds >= 120 else f"{seconds + 0.5:.0f} s"
