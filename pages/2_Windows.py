from stemcore.ui import microscope, windowing
from stemcore.ui.page import WINDOWS, need_two_sites, set_up

workspace = set_up(WINDOWS)
snapshot = need_two_sites(workspace)
windowing.choose_windows(workspace, snapshot)
if snapshot.windows:
    microscope.show(workspace, snapshot.windows)
    windowing.model_checks(snapshot.windows)
