"""The `stemcore` command."""

import atexit
import gc
import os
import sys
import warnings
from collections.abc import Sequence

from stemcore.cli.parser import make_parser
from stemcore.runtime.errors import InputError
from stemcore.runtime.files import cause_of

BAD_INPUT = 2
_INTERRUPTED = 130
_FORMAT_LIBRARIES = r"rsciio|tifffile|PIL|rdata|scipy\.io"  # what matters of their warnings is in the notes


def _collect_garbage_rarely() -> None:
    """The libraries make many lasting objects as they load. Searching those, also at exit, would only cost time."""
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)


def main(arguments: Sequence[str] | None = None) -> int:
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
        if arguments is None:
            _collect_garbage_rarely()
            warnings.filterwarnings("ignore", module=_FORMAT_LIBRARIES)
        from stemcore.cli.commands import COMMANDS

        return COMMANDS[options.command](options) or 0
    except InputError as error:
        print(f"stemcore: {' '.join(str(error).split())}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        if arguments is None:
            sys.stdout.flush()
            print(
                "stemcore: stopped. A batch or a study goes on from here if you run it again.",
                file=sys.stderr,
                flush=True,
            )
            os._exit(_INTERRUPTED)  # or Python would wait for the threads' images, and then discard them
        return _INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again as it exits
        return 0
    except OSError as error:
        if error.filename is None:
            raise
        print(f"stemcore: {error.filename} cannot be used ({cause_of(error)}); choose another place.", file=sys.stderr)
        return BAD_INPUT
