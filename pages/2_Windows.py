from stemcore.ui import windowing
from stemcore.ui.page import WINDOWS, need_columns, set_up

workspace = set_up(WINDOWS)
stage = need_columns(workspace)
windowing.choose_windows(workspace, stage)
if stage.windows:
    windowing.model_checks(stage.windows)
