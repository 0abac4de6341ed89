"""What was learned of the microscope, on the Windows page."""

import streamlit as st

from stemcore.data.windows import Windows
from stemcore.measure.measurement import Measurement
from stemcore.present.microscope_text import WINDOWS_ONLY
from stemcore.present.plots.microscope import microscope_views
from stemcore.runtime.errors import InputError
from stemcore.runtime.memory import remembered
from stemcore.ui.session.workspace import Workspace
from stemcore.ui.widgets import acting, chart, watch
from stemcore.ui.wording import plain


def show(workspace: Workspace, windows: Windows) -> None:
    if not workspace.settings.measures_whole_frame:
        return
    st.header("What the image says of the microscope", anchor=False)
    with st.container():
        analysis = workspace.analysis
        own = analysis.given.measurement if analysis else None
        found = ([own] if own else []) if analysis else _measured(workspace)
        if found:
            _views(found[0], windows)
        elif found is not None:
            st.info(plain(WINDOWS_ONLY), icon=":material/info:")


def _measured(workspace: Workspace) -> list[Measurement] | None:
    """None until there is an answer."""
    try:
        workspace.start_measuring()
    except InputError as error:
        st.error(plain(str(error)), icon=":material/error:")
        return None
    job = workspace.runner.job("measure")
    assert job is not None
    if job.active:
        watch(workspace, "measure")
        return None
    if job.error:
        st.error(plain(job.error), icon=":material/error:")
    elif job.result is None and st.button("Measure the whole frame"):
        with acting(workspace):
            workspace.start_measuring(again=True)
    return job.result


def _views(measurement: Measurement, windows: Windows) -> None:
    views = microscope_views(measurement, windows.image)
    for tab, (title, view) in zip(
        st.tabs(list(views), key="microscope", on_change="rerun"), views.items(), strict=True
    ):
        if tab.open:
            with tab:
                st.markdown(plain(view.sentence))
                if view.figure:
                    chart(remembered(measurement, (title, windows.image.pixel_size_nm), view.figure), title)
