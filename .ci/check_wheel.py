"""Run from another folder with only the built wheel on the path: it must carry the dashboard and its data."""

import os

from streamlit.testing.v1 import AppTest

import stemcore
from stemcore.ui.launcher import app_script

assert all(getattr(stemcore, name) for name in stemcore.__all__)  # lazy_loader needs the stub to be in the wheel
script = app_script()
assert script.is_relative_to(os.environ["PYTHONPATH"]), script
assert (script.parent / ".streamlit/config.toml").is_file()
for page in sorted((script.parent / "pages").glob("*.py")):
    app = AppTest.from_file(script, default_timeout=120).switch_page(f"pages/{page.name}").run()
    assert app.title and not app.exception, page
    assert app.get("plotly_chart") or "Study" not in page.name, "the study page should show the shipped study"
print("The wheel carries the dashboard.")
