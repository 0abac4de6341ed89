"""Start the dashboard for this machine's user alone."""

import os
import runpy
import socket
import sys
from pathlib import Path

from stemcore.runtime.errors import InputError, require_whole
from stemcore.runtime.limits import LOCAL_MARK, current_limits
from stemcore.workflow.compilation import start_compiling

_ADDRESS = "127.0.0.1"
_USUAL_MESSAGE_MB = 200


def app_script() -> Path:
    package = Path(__file__).parents[1]
    installed = package / "_dashboard" / "app.py"
    return installed if installed.exists() else package.parent / "app.py"


def open_dashboard(port: int | None, browser: bool) -> int:
    """Serve the dashboard until it is stopped."""
    file_mb = current_limits().file_mb
    flags: dict[str, object] = {
        # Outside a folder named site-packages, Streamlit would take itself for its developers' copy, and serve no page.
        "global.developmentMode": "false",
        "server.address": _ADDRESS,
        "browser.serverAddress": _ADDRESS,
        "server.maxUploadSize": file_mb,
        "server.maxMessageSize": max(file_mb, _USUAL_MESSAGE_MB),  # downloads travel with the page
    }
    if port is not None:
        _require_free(port)
        flags["server.port"] = port
    if not browser:
        flags["server.headless"] = "true"
    os.environ[LOCAL_MARK] = "1"
    start_compiling()
    # This is `python -m streamlit run`, in this process. It reads .streamlit/config.toml from beside the script.
    sys.argv = ["streamlit", "run", str(app_script()), *(f"--{name}={value}" for name, value in flags.items())]
    runpy.run_module("streamlit", run_name="__main__")
    return 0


def _require_free(port: int) -> None:
    require_whole("The port", port, 1, 65535)
    with socket.socket() as probe:
        if probe.connect_ex((_ADDRESS, port)) == 0:
            raise InputError(f"Port {port} is in use; choose another with --port.")
