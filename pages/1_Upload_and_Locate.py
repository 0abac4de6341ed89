from stemcore.ui import cell, locating, uploading
from stemcore.ui.page import LOCATE, set_up

workspace = set_up(LOCATE)
uploading.choose_image(workspace)
if workspace.snapshot:
    locating.show_columns(workspace, workspace.snapshot)
    uploading.show_drift(workspace.snapshot)
    cell.show(workspace, workspace.snapshot)
