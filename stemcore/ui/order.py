"""The Maps page's section on order in space."""

from functools import partial
from itertools import cycle

import streamlit as st

from stemcore.maps.crystal import CrystalMaps
from stemcore.present.maps import order
from stemcore.present.maps.pictures import MapView
from stemcore.present.maps.tables import averaged
from stemcore.ui.mapping import downloads, figure

_HALF_WIDTH = 450  # px


def show_order(maps: CrystalMaps, view: MapView) -> None:
    quantities = [name for name in averaged(view.quantity) if maps.gridded(name, view.site)]
    if not quantities:
        return
    if st.toggle("Order in space: periodic modes and correlation", key="map_order", persist_state="session"):
        _modes(maps, view, quantities)
        _correlations(maps, view.site, quantities)


def _modes(maps: CrystalMaps, view: MapView, quantities: list[str]) -> None:
    found = [(name, view.site, mode) for name in quantities for mode in maps.periodic_modes(name, view.site)]
    if found:
        st.table(order.modes_table(maps, found), hide_index=True, border="horizontal")
    else:
        st.caption("No periodic mode stands out from the errors and the disorder.")
    halves = cycle(st.columns(2))
    for number, (quantity, site, mode) in enumerate(found, 1):
        name = f"mode_{number}_{view.quantity}"
        draw = partial(order.mode_sheet, maps, quantity, site, mode)
        with next(halves):
            if figure(maps, name, draw, site, _HALF_WIDTH, key=name):
                downloads(name, draw, partial(order.mode_table, maps, quantity, site, mode))


def _correlations(maps: CrystalMaps, site: int, quantities: list[str]) -> None:
    width = 2 * _HALF_WIDTH // len(quantities)
    for place, quantity in zip(st.columns(len(quantities)), quantities, strict=True):
        name = f"correlation_{quantity}"
        draw = partial(order.correlation_sheet, maps, quantity, site)
        with place:
            st.markdown(order.correlation_sentence(maps, quantity, site))
            if figure(maps, name, draw, site, width, key=name):
                downloads(name, draw, partial(order.correlation_table, maps, quantity, site))
