"""The folders in which the kernels' machine code is kept."""

import functools
import hashlib
import importlib.metadata
import os
import sys
import tempfile
from pathlib import Path

import llvmlite.binding
import platformdirs

_SHARED_SOURCES = (Path(__file__).with_name("jit.py"), Path(__file__).with_name("lanes.py"))


@functools.cache
def cache_folder(source_folder: Path) -> Path | None:
    """Return the cache of the kernels in a folder of sources, or None if it cannot be written to.

    It is named after the sources, because numba keeps a stale caller when only its callee changes. It is also named
    after all else that numba tells apart, so that whatever is in it is of use to this process.
    """
    compiler = sys.implementation.cache_tag, importlib.metadata.version("numba"), llvmlite.binding.get_host_cpu_name()
    digest = hashlib.sha256(ascii((*compiler, str(source_folder.resolve()))).encode())
    for source in (*_SHARED_SOURCES, *sorted(source_folder.glob("*.py"))):
        digest.update(source.read_bytes())
    root = os.environ.get("STEMCORE_CACHE_DIR") or platformdirs.user_cache_dir("stemcore", appauthor=False)
    folder = Path(root) / digest.hexdigest()[:16]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return folder
