"""What was learned of the microscope, on the Windows page."""

import streamlit as st

from stemcore.data.windows import Windows
from stemcore.infer.selection import samples_windows
from stemcore.measure.measurement import Measurement
from stemcore.present.microscope_text import WINDOWS_ONLY
from stemcore.present.plots.microscope import microscope_views
from stemcore.runtime.errors import InputError
from stemcore.runtime.memory import remembered
from stemcore.ui.session.workspace import Workspace
from stemcore.ui.widgets import acting, chart, open_tab, show_job
from stemcore.ui.wording import plain


def show(workspace: Workspace, windows: Windows) -> None:
    if workspace.settings.is_published:
        return
    st.header("What the image says of the microscope", anchor=False)
    with st.container():
        if samples_windows(windows, workspace.settings):
            st.info(plain(WINDOWS_ONLY), icon=":material/info:")
        elif maps := workspace.maps:
            _views(maps.survey.measurement, windows)
        else:
            _measure(workspace)


def _measure(workspace: Workspace) -> None:
    try:
        workspace.start_mapping()
    except InputError as error:
        st.error(plain(str(error)), icon=":material/error:")
        return
    if not show_job(workspace, "map", workspace.runner.key("map")) and st.button("Measure the whole frame"):
        with acting(workspace):
            workspace.start_mapping(again=True)


def _views(measurement: Measurement, windows: Windows) -> None:
    views = microscope_views(measurement, windows.image)
    with open_tab(list(views), key="microscope") as title:
        view = views[title]
        st.markdown(plain(view.sentence))
        if view.figure:
            chart(remembered(measurement, (title, windows.image.pixel_size_nm), view.figure), title)
