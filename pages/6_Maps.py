from stemcore.ui import error_check, mapping, order, sharing
from stemcore.ui.page import MAPS, need_columns, set_up

workspace = set_up(MAPS)
need_columns(workspace)
mapping.need_maps(workspace)
maps, view = mapping.show_map(workspace)
if not view.shows_pixels:
    mapping.domains(maps, view)
    mapping.defects(workspace, maps)
    mapping.profile(maps, view)
    mapping.means(maps, view)
    order.show_order(maps, view)
error_check.show_error_check(workspace, maps)
sharing.show_maps(workspace, maps)
