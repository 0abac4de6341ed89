"""Offering kept work back, and saying when work is not safe."""

import time
from functools import partial

import streamlit as st

from stemcore.store.exports import SAVED
from stemcore.store.saved import analysis_bytes
from stemcore.ui.session.keeper import Keeper
from stemcore.ui.session.workspace import Workspace
from stemcore.ui.widgets import acting, plain

_MOST_OFFERED = 3  # outside the list of all
_SAFETY = "safety"


def note_download(workspace: Workspace) -> None:
    """For a save button, which must be in a fragment: a whole page's rerun can drop the reply that brings the file."""
    workspace.mark_saved()
    st.rerun(_SAFETY)


@st.fragment(key=_SAFETY)
def show_safety(workspace: Workspace, keeper: Keeper) -> None:
    """For the sidebar."""
    if keeper.shelf and not keeper.problem:
        if workspace.has_own_work:
            st.caption("Your work is kept on this computer")
        return
    if workspace.has_unsaved_work and (work := keeper.fullest()):
        why = (
            f"It could not be kept on disk. {keeper.problem}"
            if keeper.problem
            else "Closing or reloading this tab loses it."
        )
        st.warning(f"**Unsaved work.** {plain(why)}")
        about = "Upload the file to come back to this point."
        st.download_button(
            "Save my work", partial(analysis_bytes, work), SAVED, help=about, on_click=partial(note_download, workspace)
        )


def offer_kept(workspace: Workspace, keeper: Keeper) -> None:
    if keeper.shelf is None or workspace.snapshot or not (listing := keeper.shelf.listing()):
        return
    with st.container(border=True):
        st.markdown("**Carry on where you left off**")
        rest = st.container(), st.expander("Older work") if len(listing) > _MOST_OFFERED else st.empty()
        for place, kept in enumerate(listing):
            with rest[place >= _MOST_OFFERED].container(horizontal=True, vertical_alignment="center"):
                again = st.button("Continue", key=f"continue_{kept.key}", type="secondary" if place else "primary")
                when = time.strftime("%d %b, %H:%M", time.localtime(kept.time))
                st.text(f"{kept.name}: {kept.about} ({when})", width="stretch")
                forget = st.button("Delete", key=f"forget_{kept.key}", type="tertiary", icon=":material/delete:")
            if again or forget:
                with acting(workspace, "Opening your work"):
                    keeper.restore(kept) if again else keeper.shelf.forget(kept.key)
