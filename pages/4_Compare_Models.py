from stemcore.ui import comparing, fitting, sharing
from stemcore.ui.page import COMPARE, need_analysis, need_windows, set_up

workspace = set_up(COMPARE)
need_windows(workspace)
fitting.show_progress(workspace)
analysis = need_analysis(workspace)
comparing.headline(analysis)
comparing.side_by_side(analysis)
comparing.is_it_zero(analysis)
comparing.sensitivity(workspace, analysis)
sharing.show(workspace.with_maps(analysis))
