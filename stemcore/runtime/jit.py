"""How kernels are compiled."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding
import numba
from numba.extending import get_cython_function_address

from stemcore.runtime.cache import cache_folder
from stemcore.runtime.compiler import KernelCompiler

Function = TypeVar("Function", bound=Callable[..., Any])

# Not the whole of fastmath: the samplers rely on NaN comparing false to reject a wild proposal.
_FLOAT_FREEDOMS = {"reassoc", "contract", "nsz", "arcp"}
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": _FLOAT_FREEDOMS,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "pipeline_class": KernelCompiler,
}


def kernel(function: Function) -> Function:
    """Compile a serial function that runs without the GIL. It may call only kernels in its own folder."""
    return _compile(function, cache=True)


def bare_kernel(function: Function) -> Function:
    """A kernel that is given its work space. Without reference counting, it compiles in a fraction of the time."""
    return _compile(function, cache=True, _nrt=False)


def inner_kernel(function: Function) -> Function:
    """A kernel that only kernels call. Leaving out the Python entry point shortens compilation."""
    return _compile(function, no_cpython_wrapper=True)


def cached_kernel(function: Function) -> Function:
    """An inner kernel with its own place in the cache, so that another process can compile it (see `warmup`)."""
    return _compile(function, cache=True, no_cpython_wrapper=True)


def leaf_kernel(function: Function) -> Function:
    """A kernel that allocates nothing and that only kernels call: it is inlined, without reference counting.

    So it must not return an array, which its caller would free.
    """
    return _compile(function, forceinline=True, no_cpython_wrapper=True, _nrt=False)


def helper_kernel(function: Function) -> Function:
    """A leaf that is too long to be copied into each place that calls it."""
    return _compile(function, no_cpython_wrapper=True, _nrt=False)


def scipy_routine(library: str, name: str, arguments: int) -> Any:
    """One of SciPy's "blas" or "lapack", bound by symbol name so that the kernels that call it can be cached."""
    symbol = f"stemcore_{name}"
    llvmlite.binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))
    return numba.types.ExternalFunction(symbol, numba.types.void(*[numba.types.voidptr] * arguments))


def _compile(function: Function, cache: bool = False, **options: bool) -> Function:
    folder = cache_folder(Path(inspect.getfile(function)).parent)
    config: Any = numba.config
    # numba reads this setting while it decorates; other numba users in the process keep their own.
    users_folder, config.CACHE_DIR = config.CACHE_DIR, str(folder or "")
    try:
        decorate: Any = numba.njit
        return cast(
            Function,
            decorate(cache=cache and bool(folder), **_OPTIONS, **options)(function),
        )
    finally:
        config.CACHE_DIR = users_folder
