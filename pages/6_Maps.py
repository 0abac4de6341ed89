from stemcore.ui import mapping, order, sharing
from stemcore.ui.page import MAPS, need_columns, set_up

workspace = set_up(MAPS)
need_columns(workspace)
mapping.need_maps(workspace)
maps, view = mapping.show_map(workspace)
mapping.domains(maps, view)
mapping.defects(workspace, maps)
mapping.profile(maps, view)
mapping.means(maps, view)
order.show_order(maps, view)
sharing.show_maps(workspace, maps)
