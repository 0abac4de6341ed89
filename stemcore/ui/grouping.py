"""The Compare Frames page."""

from collections.abc import Callable

import streamlit as st

from stemcore.maps.quantities import QUANTITIES
from stemcore.present.groups import Compared
from stemcore.present.maps.screen import on_screen
from stemcore.runtime.errors import InputError
from stemcore.store.exports import COMPARISON, FRAMES, REPORT
from stemcore.ui.mapping import downloads
from stemcore.ui.parts.downloads import download
from stemcore.ui.session.groups import COMPARED, SITES, Frame, measuring_frames
from stemcore.ui.session.workspace import Workspace
from stemcore.ui.widgets import acting, chart, show_job, table
from stemcore.ui.wording import plain
from stemcore.workflow.comparison import comparison_files

_MOST_GROUPS = 4
_ABOUT = (
    "Frames of one sample differ in tilt, thickness and scan, so the frame is the unit here, and not the column. "
    "Give three or more of each sample: images, or analyses that you have edited, calibrated and saved."
)
_SAY: dict[str, Callable[[str], object]] = {"error": st.error, "warning": st.warning, "note": st.caption}
_FILES = {REPORT: "Report", COMPARISON: "Groups table", FRAMES: "Frames table"}


def show(workspace: Workspace) -> None:
    groups = workspace.groups
    result = st.container()
    choices = st.container()
    with choices:
        st.caption(_ABOUT)
        _choose_frames(workspace)
    if not any(groups.frames):
        return
    with result:
        with st.container(horizontal=True, vertical_alignment="bottom"):
            quantity = st.selectbox(
                "Compare", COMPARED, format_func=_title, key="compared", persist_state="session", width=280
            )
            site = SITES[0]
            if quantity in QUANTITIES:
                site = st.segmented_control(
                    "Site", SITES, default=site, required=True, key="compared_site", persist_state="session"
                )
        if waiting := groups.unmeasured(quantity):
            _measure(workspace, waiting, quantity)
            return
        workspace.runner.forget("frames")
        try:
            _show_result(groups.comparison(quantity, site))
        except InputError as error:
            st.error(plain(str(error)), icon=":material/error:")


def _measure(workspace: Workspace, waiting: list[Frame], quantity: str) -> None:
    # The job is known by its last frame, since the others leave the list as it goes.
    key = waiting[-1], quantity in QUANTITIES
    if not show_job(workspace, "frames", key) and st.button(f"Measure {len(waiting)} frames", type="primary"):
        with acting(workspace):
            workspace.runner.start("frames", key, measuring_frames(waiting, quantity, workspace.limits))


def _title(name: str) -> str:
    return QUANTITIES[name].title if name in QUANTITIES else name


def _choose_frames(workspace: Workspace) -> None:
    groups = workspace.groups
    for place, column in enumerate(st.columns(len(groups.names), gap="medium")):
        key = f"group_{place}_{workspace.generation}"
        groups.names[place] = column.text_input("Name", groups.names[place], max_chars=40, key=f"{key}_name")
        limit = workspace.limits.file_mb
        if files := column.file_uploader("Its frames", accept_multiple_files=True, max_upload_size=limit, key=key):
            with acting(workspace):
                workspace.generation += 1
                groups.add(place, {file.name: file.getvalue() for file in files}, workspace.limits)
        if frames := groups.frames[place]:
            column.text(", ".join(frame.name for frame in frames))
            if column.button("Clear", key=f"{key}_clear", type="tertiary", icon=":material/close:"):
                with acting(workspace):
                    groups.frames[place] = []
    if len(groups.names) < _MOST_GROUPS and st.button("Add a group", type="tertiary", icon=":material/add:"):
        with acting(workspace):
            groups.add_group()


def _show_result(found: Compared) -> None:
    st.subheader(plain(found.finding()), anchor=False)
    for check in found.checklist():
        _SAY[check.severity](plain(check.text))
    chart(on_screen(found.sheet(), width=900), "Each frame's value, and each group's mean")
    downloads("comparison", found.sheet)
    with st.expander("The numbers, and the methods paragraph"):
        table(found.table())
        table(found.frames())
        st.code(found.methods(), language=None, wrap_lines=True)
    with st.container(horizontal=True):
        for name, label in _FILES.items():
            download(label, comparison_files(found)[name], name)
    st.divider()
