"""The Maps page's test of the error bars."""

import streamlit as st

from stemcore.checks.halves import check_errors
from stemcore.checks.splitting import has_two_frames
from stemcore.maps.crystal import CrystalMaps
from stemcore.ui.checklist import show_checks
from stemcore.ui.session.workspace import Workspace
from stemcore.ui.widgets import acting


def show_error_check(workspace: Workspace, maps: CrystalMaps) -> None:
    if has_two_frames(maps.image):
        return  # a stack is always checked, and the result is beside its map
    st.header("Are the error bars right?", anchor=False)
    if maps.settings.check_errors:
        with st.spinner("Measuring the odd and the even rows"):
            found = check_errors(maps.image, maps.survey.columns)
        show_checks([found.check], maps.image, maps.survey.columns)
        return
    with st.container(horizontal=True, vertical_alignment="center"):
        if st.button("Check the error bars"):
            with acting(workspace):
                workspace.change_maps(check_errors=True)
        st.caption("Measures a raw frame's odd and even rows apart, and puts the result in the report.")
