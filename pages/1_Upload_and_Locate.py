from stemcore.ui import cell, locating, uploading
from stemcore.ui.page import LOCATE, set_up

workspace = set_up(LOCATE)
if workspace.snapshot is None:
    uploading.choose_image(workspace)
else:
    locating.show_columns(workspace, workspace.snapshot)
    uploading.show_drift(workspace.snapshot)
    cell.show(workspace, workspace.snapshot)
