"""A real server and browser, since only they disconnect."""

import sys
import time

from tests.browser import browser, dashboard

SCRIPT = """
import pathlib, threading, time
import streamlit as st
from stemcore.ui.tab import rerun_on_reconnecting, watch_tab

def report(is_open):
    while True:
        for path in pathlib.Path().glob("question-*"):
            path.rename(f"answer-{is_open()}")
        time.sleep(0.02)

is_open = watch_tab()
rerun_on_reconnecting()
if "reporter" not in st.session_state:
    st.session_state.reporter = threading.Thread(target=report, args=(is_open,), daemon=True)
    st.session_state.reporter.start()
st.text("Drawn")
"""


def comes_to_be_said(folder, answer):
    """Whether a background thread of the session gives this answer within half a minute."""
    (folder / f"answer-{answer}").unlink(missing_ok=True)
    for _ in range(300):
        (folder / "question-open").touch()
        time.sleep(0.1)
        if (folder / f"answer-{answer}").exists():
            return True
    return False


def test_a_thread_knows_when_its_tab_is_closed_and_is_not_misled_by_a_dropped_connection(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    flags = ["--server.headless=true", "--server.address=127.0.0.1", "--browser.gatherUsageStats=false"]
    command = [sys.executable, "-m", "streamlit", "run", "script.py", *flags, "--server.port"]
    with dashboard(tmp_path, command) as (address, _), browser() as running:
        page = running.new_page()
        page.add_init_script(
            """window.WebSocket = class extends WebSocket {
                constructor(address, ...rest) {
                    super(window.isCut ? address + "/nowhere" : address, ...rest);
                    window.socket = this;
                }
            }"""
        )
        page.goto(address)
        page.get_by_text("Drawn").wait_for()
        assert comes_to_be_said(tmp_path, True)
        page.evaluate("window.isCut = true; window.socket.close()")
        assert comes_to_be_said(tmp_path, False)
        page.evaluate("window.isCut = false")
        assert comes_to_be_said(tmp_path, True)
        page.close()
        assert comes_to_be_said(tmp_path, False)
