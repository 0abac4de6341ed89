from stemcore.ui import grouping
from stemcore.ui.page import FRAMES, set_up

grouping.show(set_up(FRAMES))
