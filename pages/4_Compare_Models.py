from stemcore.ui import comparing, fitting, relating, sharing
from stemcore.ui.page import COMPARE, need_analysis, need_relation, need_windows, set_up

workspace = set_up(COMPARE)
if workspace.questions.question or workspace.questions.refusal:
    relating.show_progress(workspace)
    relation = need_relation(workspace)
    if comparing.headline(relation):
        comparing.side_by_side(relation)
    sharing.show_relation(workspace, relation)
else:
    need_windows(workspace)
    fitting.show_progress(workspace)
    analysis = need_analysis(workspace)
    if comparing.headline(analysis):
        comparing.side_by_side(analysis)
        comparing.confounding(analysis)
        comparing.is_it_zero(analysis)
        comparing.sensitivity(workspace, analysis)
    sharing.show(workspace, analysis)
