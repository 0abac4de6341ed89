"""The dashboard's home page. Run it with `stemcore`, or with `streamlit run app.py`."""

from stemcore.ui import home
from stemcore.ui.page import HOME, set_up

workspace = set_up(HOME)
home.introduction(workspace)
home.diagram()
home.steps()
