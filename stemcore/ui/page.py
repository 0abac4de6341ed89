"""What every page does first. A cold link to a page never runs app.py, so all of it is here."""

import os
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, NoReturn

import streamlit as st

from stemcore.data.windows import Windows
from stemcore.infer.result import Result
from stemcore.runtime.limits import LOCAL_MARK, Limits, current_limits
from stemcore.ui import keeping
from stemcore.ui.parts import downloads
from stemcore.ui.session.jobs import Queue
from stemcore.ui.session.keeper import Keeper
from stemcore.ui.session.shelf import Shelf
from stemcore.ui.session.snapshot import Snapshot
from stemcore.ui.session.work_folder import work_folder
from stemcore.ui.session.workspace import Workspace
from stemcore.ui.tab import rerun_on_reconnecting, watch_tab
from stemcore.ui.wording import plain
from stemcore.version import __version__
from stemcore.workflow.compilation import start_compiling


class Page(NamedTuple):
    script: str
    title: str
    icon: str

    def link(self, label: str | None = None) -> None:
        st.page_link(self.script, label=label or self.title, icon=self.icon)


HOME = Page("app.py", "Home", ":material/home:")
LOCATE = Page("pages/1_Upload_and_Locate.py", "Upload & Locate", ":material/upload_file:")
MAPS = Page("pages/6_Maps.py", "Maps", ":material/map:")
WINDOWS = Page("pages/2_Windows.py", "Windows", ":material/grid_view:")
FIT = Page("pages/3_Fit.py", "Fit", ":material/monitoring:")
COMPARE = Page("pages/4_Compare_Models.py", "Compare Models", ":material/compare_arrows:")
FRAMES = Page("pages/7_Compare_Frames.py", "Compare Frames", ":material/stacks:")
STUDY = Page("pages/5_Simulation_Study.py", "Simulation Study", ":material/science:")


def is_local() -> bool:
    return LOCAL_MARK in os.environ


@st.cache_resource(show_spinner=False)
def _shared_queue(places: int) -> Queue:
    return Queue(places)


@st.cache_resource(show_spinner=False)
def _shelf(folder: Path, megabytes: int) -> Shelf:
    return Shelf(folder, 1e6 * megabytes)


def _limits() -> Limits:
    """Return this dashboard's limits. A host's server has its own on uploads, which a page cannot raise."""
    if is_local():
        return current_limits()
    limits = current_limits(hosted=True)
    return replace(limits, file_mb=min(limits.file_mb, st.get_option("server.maxUploadSize")))


def set_up(page: Page) -> Workspace:
    """Draw what all pages share, and return the session's workspace."""
    st.set_page_config(f"{page.title} · stemcore", "⚛️", layout="wide", initial_sidebar_state=230)
    start_compiling()
    workspace, keeper = _session()
    if st.session_state.get("page") != page.title:
        st.session_state.page = page.title
        downloads.forget_pending()
    workspace.collect()
    keeper.keep()
    with st.sidebar:
        _show_sidebar(page, workspace, keeper)
    with st.container():  # always there, so that a message does not shift and rebuild what follows
        _show_header(page, workspace, keeper)
    return workspace


def _session() -> tuple[Workspace, Keeper]:
    is_tab_open = watch_tab()
    if "workspace" not in st.session_state:
        limits = _limits()
        st.session_state.workspace = Workspace(limits, _shared_queue(limits.jobs), is_tab_open)
    workspace: Workspace = st.session_state.workspace
    if "keeper" not in st.session_state:
        shelf = _shelf(work_folder(), workspace.limits.kept_mb) if is_local() else None
        st.session_state.keeper = Keeper(workspace, shelf)
    return workspace, st.session_state.keeper


def _show_sidebar(page: Page, workspace: Workspace, keeper: Keeper) -> None:
    st.markdown("## stemcore")
    for other in (HOME, LOCATE, MAPS, WINDOWS, FIT, COMPARE, FRAMES, STUDY):
        other.link()
    st.divider()
    if workspace.snapshot:
        st.text(workspace.snapshot.image.name)
    if workspace.runner.is_active("fit") and page not in (FIT, COMPARE):
        _sidebar_progress(workspace, keeper)
    with st.container():
        keeping.show_safety(workspace, keeper)
    st.caption(f"Version {__version__}")
    rerun_on_reconnecting()


def _show_header(page: Page, workspace: Workspace, keeper: Keeper) -> None:
    if page != HOME:
        with st.container(horizontal=True, horizontal_alignment="distribute", vertical_alignment="center"):
            st.title(page.title, anchor=False, width="content")
            keeping.offer_way_back(workspace)
    if workspace.error:
        st.error(plain(workspace.error), icon=":material/error:")
        st.toast(plain(workspace.error), icon=":material/error:", duration="long")  # the top may be out of view
    elif workspace.notice:
        st.toast(plain(workspace.notice), icon=":material/info:", duration="long")
    workspace.error = ""
    workspace.notice = ""
    if page not in (STUDY, FRAMES):
        keeping.offer_kept(workspace, keeper)


@st.fragment(run_every=1)
def _sidebar_progress(workspace: Workspace, keeper: Keeper) -> None:
    job = workspace.runner.job("fit")
    if job and job.active:
        st.progress(min(job.update.fraction, 1.0) if job.update else 0.0, "Fitting")
    elif job is None or job.result:
        workspace.collect()
        keeper.keep()
        st.caption("The fit has finished.")


def _send_to(page: Page, reason: str) -> NoReturn:
    st.info(plain(reason), icon=":material/info:")
    page.link(f"Go to {page.title}")
    st.stop()


def need_columns(workspace: Workspace) -> Snapshot:
    if workspace.snapshot is None:
        _send_to(LOCATE, "First upload an image, or pick a simulated example.")
    if workspace.snapshot.columns is None:
        _send_to(LOCATE, f"First find the columns. {workspace.snapshot.problem}")
    return workspace.snapshot


def need_two_sites(workspace: Workspace) -> Snapshot:
    snapshot = need_columns(workspace)
    if snapshot.columns and snapshot.columns.n_b == 0:
        _send_to(MAPS, "This crystal has one site, and alpha1 needs two. Its spacing and strain can still be mapped.")
    return snapshot


def need_windows(workspace: Workspace) -> Windows:
    snapshot = need_two_sites(workspace)
    if snapshot.windows is None:
        _send_to(WINDOWS, f"First choose windows that fit. {snapshot.windows_problem}")
    return snapshot.windows


def need_analysis(workspace: Workspace) -> Result:
    if analysis := workspace.analysis:
        return analysis
    if workspace.runner.is_active("fit", workspace.key):
        st.stop()
    if workspace.has_other_fits:
        _send_to(FIT, "The image, columns, windows or settings have changed since the last fit. First fit the models.")
    _send_to(FIT, "First fit the models.")


def need_relation(workspace: Workspace) -> Result:
    need_columns(workspace)
    if refusal := workspace.questions.refusal:
        _send_to(FIT, f"First choose another question. {refusal}")
    if relation := workspace.relation:
        return relation
    if workspace.runner.is_active("relate"):
        st.stop()
    _send_to(FIT, "First fit the models for the question that is chosen.")
