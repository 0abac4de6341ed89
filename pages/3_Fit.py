from stemcore.ui import fit_results, fitting, relating
from stemcore.ui.page import FIT, need_windows, set_up

workspace = set_up(FIT)
if relating.choose_question(workspace):
    relating.fit_and_show(workspace)
else:
    windows = need_windows(workspace)
    fitting.choose_settings(workspace, windows)
    fitting.run_controls(workspace)
    fitting.show_progress(workspace)
    if analysis := workspace.analysis:
        fit_results.show(analysis)
