"""The Maps page's section on order in space."""

from functools import partial

import streamlit as st

from stemcore.maps.crystal import CrystalMaps
from stemcore.present.maps import order
from stemcore.present.maps.pictures import MapView
from stemcore.present.maps.tables import averaged
from stemcore.ui.mapping import downloads, figure

_HALF_WIDTH = 450  # px


def show_order(maps: CrystalMaps, view: MapView) -> None:
    names = [name for name in averaged(view.quantity) if maps.gridded(name, view.site)]
    if not names or not st.toggle(
        "Order in space: periodic modes and correlation", key="map_order", persist_state="session"
    ):
        return
    found = [(name, view.site, mode) for name in names for mode in maps.periodic_modes(name, view.site)]
    if found:
        st.table(order.modes_table(maps, found), hide_index=True, border="horizontal")
    else:
        st.caption("No periodic mode stands out from the errors and the disorder.")
    for number, (place, own) in enumerate(zip(st.columns(2) * len(found), found, strict=False), 1):
        with place:
            draw, name = partial(order.mode_sheet, maps, *own), f"mode_{number}_{view.quantity}"
            if figure(maps, name, draw, view.site, _HALF_WIDTH, key=name):
                downloads(name, draw, partial(order.mode_table, maps, *own))
    for place, part in zip(st.columns(len(names)), names, strict=True):
        with place:
            st.markdown(order.correlation_sentence(maps, part, view.site))
            draw, name = partial(order.correlation_sheet, maps, part, view.site), f"correlation_{part}"
            if figure(maps, name, draw, view.site, _HALF_WIDTH * 2 // len(names), key=name):
                downloads(name, draw, partial(order.correlation_table, maps, part, view.site))
