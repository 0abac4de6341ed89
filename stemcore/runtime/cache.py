"""Where the kernels' machine code is kept. A command asks before it loads numba, to start the compiler sooner."""

import functools
import hashlib
import importlib.metadata
import os
import sys
import tempfile
from pathlib import Path

import llvmlite.binding
import platformdirs


@functools.cache
def cache_folder(source_folder: Path) -> Path | None:
    """A writable folder named after the sources, because numba keeps a stale caller when only its callee changes.

    It is also named after all else that numba tells apart, so that whatever is in it is of use to this process.
    """
    compiler = sys.implementation.cache_tag, importlib.metadata.version("numba"), llvmlite.binding.get_host_cpu_name()
    digest = hashlib.sha256(ascii((*compiler, str(source_folder.resolve()))).encode())
    for source in (
        *map(Path(__file__).with_name, ("jit.py", "compiler.py", "lanes.py")),
        *sorted(source_folder.glob("*.py")),
    ):
        digest.update(source.read_bytes())
    try:
        folder = _cache_root() / digest.hexdigest()[:16]
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        return None
    return folder


def _cache_root() -> Path:
    return Path(os.environ.get("STEMCORE_CACHE_DIR") or platformdirs.user_cache_dir("stemcore", appauthor=False))
