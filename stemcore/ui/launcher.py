"""Start the dashboard for this machine's user alone."""

import os
import socket
from pathlib import Path

from stemcore.runtime.errors import InputError, require_whole
from stemcore.runtime.limits import LOCAL_MARK, Limits, current_limits
from stemcore.workflow.compilation import start_compiling

_ADDRESS = "127.0.0.1"
_USUAL_MESSAGE_MB = 200


def app_script() -> Path:
    package = Path(__file__).parents[1]
    installed = package / "_dashboard" / "app.py"
    return installed if installed.exists() else package.parent / "app.py"


def allow_transfers(limits: Limits) -> None:
    """The server has a limit of its own, however it was started, and reads it anew for each upload."""
    from streamlit import config

    config.set_option("server.maxUploadSize", limits.file_mb)


def open_dashboard(port: int | None, browser: bool) -> int:
    from streamlit.web import cli

    flags: dict[str, object] = {"server.address": _ADDRESS, "browser.serverAddress": _ADDRESS}
    flags["server.maxMessageSize"] = max(current_limits().file_mb, _USUAL_MESSAGE_MB)  # downloads travel with the page
    if port is not None:
        require_whole("The port", port, 1, 65535)
        with socket.socket() as probe:
            if probe.connect_ex((_ADDRESS, port)) == 0:
                raise InputError(f"Port {port} is in use; choose another with --port.")
        flags["server.port"] = port
    if not browser:
        flags["server.headless"] = "true"
    os.environ[LOCAL_MARK] = "1"
    start_compiling()
    # Streamlit reads .streamlit/config.toml from beside the script, so the theme holds in any folder.
    cli.main(["run", str(app_script()), *(f"--{name}={value}" for name, value in flags.items())], standalone_mode=False)
    return 0
