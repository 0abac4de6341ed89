"""Offering kept or replaced work back, and saying when work is not safe."""

import time
from functools import partial
from typing import Any

import streamlit as st

from stemcore.store.exports import SAVED
from stemcore.ui.parts.downloads import download
from stemcore.ui.session.archive import work_of
from stemcore.ui.session.keeper import Keeper
from stemcore.ui.session.shelf import Kept
from stemcore.ui.session.workspace import Workspace
from stemcore.ui.widgets import acting
from stemcore.ui.wording import plain

_MOST_OFFERED = 3  # outside the list of all
_SAVE_HELP = "Every result, edit and mark. Upload it to come back to exactly this point."


def save_button(workspace: Workspace, label: str, key: str, **look: Any) -> None:
    if work := work_of(workspace):
        arrived = partial(workspace.mark_saved, work.mark)
        download(label, work.content, SAVED, key=key, on_arrival=arrived, help=_SAVE_HELP, **look)


def show_safety(workspace: Workspace, keeper: Keeper) -> None:
    """Say in the sidebar whether the work is kept, and offer to save it if it is not."""
    if keeper.shelf and not keeper.problem:
        if workspace.has_own_work:
            st.caption("Your work is kept on this computer")
    elif workspace.has_unsaved_work:
        if keeper.problem:
            why = f"It could not be kept on disk. {keeper.problem}"
        else:
            why = "Closing or reloading this tab loses it."
        if work_of(workspace) is None:
            why += " It can be saved once there are columns again."
        st.warning(f"**Unsaved work.** {plain(why)}")
        save_button(workspace, "Save my work", "sidebar", icon=None)


def offer_way_back(workspace: Workspace) -> None:
    """Offer the work that was replaced: always if it is the user's own, and else until the present work is."""
    earlier = workspace.replaced
    if earlier and earlier.snapshot and (earlier.has_own_work or not workspace.has_own_work):
        label = f"Back to {plain(earlier.snapshot.image.name)}"
        if st.button(label, "way_back", icon=":material/arrow_back:", type="tertiary"):
            with acting(workspace):
                workspace.go_back()


def offer_kept(workspace: Workspace, keeper: Keeper) -> None:
    if keeper.shelf is None or workspace.snapshot:
        return
    # A deleted piece keeps its row, so that a second click meets nothing.
    deleted: dict[str, Kept] = st.session_state.setdefault("deleted", {})
    present = {kept.key: kept for kept in keeper.shelf.listing()}
    listing = sorted((deleted | present).values(), key=lambda kept: -kept.time)
    if not listing:
        return
    with st.container(border=True):
        st.markdown("**Carry on where you left off**")
        newest = st.container()
        older = st.expander("Older work") if len(listing) > _MOST_OFFERED else st.empty()
        for place, kept in enumerate(listing):
            section = newest if place < _MOST_OFFERED else older
            with section.container(horizontal=True, vertical_alignment="center"):
                if kept.key in present:
                    _kept_row(workspace, keeper, kept, is_first=place == 0)
                else:
                    _deleted_row(workspace, keeper, kept)


def _deleted_row(workspace: Workspace, keeper: Keeper, kept: Kept) -> None:
    assert keeper.shelf is not None
    if st.button("Undo", key=f"recover_{kept.key}", icon=":material/undo:"):
        with acting(workspace):
            del st.session_state.deleted[kept.key]
            keeper.shelf.recover(kept.key)
    st.text(f"{kept.label.name} is deleted.", width="stretch")


def _kept_row(workspace: Workspace, keeper: Keeper, kept: Kept, is_first: bool) -> None:
    assert keeper.shelf is not None
    if st.button("Continue", key=f"continue_{kept.key}", type="primary" if is_first else "secondary"):
        with acting(workspace, "Opening your work"):
            keeper.restore(kept)
    when = time.strftime("%d %b, %H:%M", time.localtime(kept.time))
    st.text(f"{kept.label.name}: {kept.label.about} ({when})", width="stretch")
    if kept.label.is_own:
        st.badge("Your work", help="It is kept until you delete it.")
    if st.button("Delete", key=f"forget_{kept.key}", type="tertiary", icon=":material/delete:"):
        with acting(workspace):
            keeper.shelf.delete(kept.key)
            st.session_state.deleted[kept.key] = kept
