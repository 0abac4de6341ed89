from stemcore.ui import studying
from stemcore.ui.page import STUDY, set_up

studying.show(set_up(STUDY))
