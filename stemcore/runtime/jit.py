"""Decorators that compile kernels with numba: `kernel` for those that Python calls, and `inner_kernel` for the rest."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding
import numba
from numba.extending import get_cython_function_address, register_jitable

from stemcore.runtime.cache import cache_folder

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    # Not the whole of fastmath: the samplers rely on NaN comparing false to reject a wild proposal.
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "error_model": "numpy",
    # Each kernel has its own copy of what it calls, and the copies may round differently. Unless they are inlined,
    # all kernels use whichever copy was loaded first, and a seed's draws depend on what ran before.
    "forceinline": True,
}


def kernel(function: Function) -> Function:
    """Compile and cache a serial function that runs without the GIL. It may call only kernels in its own folder."""
    folder = cache_folder(Path(inspect.getfile(function)).parent)
    config: Any = numba.config
    # numba reads this setting while it decorates; other numba users in the process keep their own.
    users_folder = config.CACHE_DIR
    config.CACHE_DIR = str(folder or "")
    try:
        return cast(Function, numba.njit(nogil=True, cache=folder is not None, **_OPTIONS)(function))
    finally:
        config.CACHE_DIR = users_folder


def inner_kernel(function: Function) -> Function:
    """Let kernels call a function. It gets no entry point for Python, which saves time in compiling."""
    return cast(Function, register_jitable(**_OPTIONS)(function))


def scipy_routine(library: str, name: str, arguments: int) -> Any:
    """Bind a routine of SciPy's "blas" or "lapack" by a symbol's name, so that kernels that call it can be cached."""
    symbol = f"stemcore_{name}"
    llvmlite.binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))
    return numba.types.ExternalFunction(symbol, numba.types.void(*[numba.types.voidptr] * arguments))
