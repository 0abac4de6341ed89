"""The `stemcore` command."""

import atexit
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from stemcore.cli.parser import make_parser
from stemcore.runtime.errors import InputError
from stemcore.runtime.files import cause_of

BAD_INPUT = 2
_INTERRUPTED = 130
_FORMAT_LIBRARIES = r"rsciio|tifffile|PIL|rdata|scipy\.io"  # what matters of their warnings is in the notes


def _collect_garbage_rarely() -> None:
    """Spare the garbage collector the many lasting objects that the libraries make as they load, also at exit."""
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)


def _exit_at_once() -> NoReturn:
    """End the process after Ctrl-C. Python itself would wait for the threads' images, and then discard them."""
    sys.stdout.flush()
    print("stemcore: stopped. A batch or a study goes on from here if you run it again.", file=sys.stderr, flush=True)
    os._exit(_INTERRUPTED)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. Without `arguments`, this process is the command's own."""
    is_own_process = arguments is None
    # The kernels keep BLAS to one thread; a pool that is never started also saves time at import.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # a file's name may hold what a Windows pipe cannot
    try:
        options = make_parser().parse_args(arguments)
        if options.command is None:
            from stemcore.ui.launcher import open_dashboard

            return open_dashboard(options.port, not options.no_browser)
        if is_own_process:
            _collect_garbage_rarely()
            warnings.filterwarnings("ignore", module=_FORMAT_LIBRARIES)
        from stemcore.cli.commands import COMMANDS

        return COMMANDS[options.command](options) or 0
    except InputError as error:
        print(f"stemcore: {' '.join(str(error).split())}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        if is_own_process:
            _exit_at_once()
        return _INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again as it exits
        return 0
    except OSError as error:
        if error.filename is None:
            raise
        print(f"stemcore: {error.filename} cannot be used ({cause_of(error)}); choose another place.", file=sys.stderr)
        return BAD_INPUT
