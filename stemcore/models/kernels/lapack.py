"""In-place LAPACK and BLAS calls for kernels, bound by symbol name so that callers can be cached.

Arrays are C-ordered, so LAPACK's lower triangle is `matrix[i, i:]`: row i holds column i of a Cholesky factor.
"""

from typing import Any

import llvmlite.binding
import numpy as np
from numba import types
from numba.extending import get_cython_function_address

from stemcore.arrays import Floats
from stemcore.jit import inner_kernel, leaf_kernel


def _bind(module: str, name: str, arguments: int) -> Any:
    symbol = f"stemcore_{name}"
    llvmlite.binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{module}", name))
    return types.ExternalFunction(symbol, types.void(*[types.voidptr] * arguments))


_dpotrf = _bind("lapack", "dpotrf", 5)
_dtrtri = _bind("lapack", "dtrtri", 6)
_dsyrk = _bind("blas", "dsyrk", 10)
_dgemm = _bind("blas", "dgemm", 13)

_LOWER = np.array([ord("L")], np.uint8)
_PLAIN = np.array([ord("N")], np.uint8)
_TRANSPOSED = np.array([ord("T")], np.uint8)
_ONE = np.ones(1)
_ZERO = np.zeros(1)


@inner_kernel
def _integer(value: int) -> Any:
    cell = np.empty(1, np.int32)
    cell[0] = value
    return cell


@inner_kernel
def cholesky(matrix: Floats) -> float:
    """Factor in place. Returns the log determinant, or NaN if the matrix is not positive definite."""
    size, info = _integer(len(matrix)), _integer(0)
    _dpotrf(_LOWER.ctypes, size.ctypes, matrix.ctypes, size.ctypes, info.ctypes)
    if info[0] != 0:
        return np.nan
    log_det = 0.0
    for i in range(size[0]):
        log_det += 2 * np.log(matrix[i, i])
    return log_det


@inner_kernel
def invert_factor(factor: Floats) -> None:
    size, info = _integer(len(factor)), _integer(0)
    _dtrtri(_LOWER.ctypes, _PLAIN.ctypes, size.ctypes, factor.ctypes, size.ctypes, info.ctypes)


@inner_kernel
def multiply(left: Floats, right: Floats, out: Floats, transpose_right: np.bool_) -> None:
    """out = left @ right, for a square `right`."""
    rows, size = _integer(len(left)), _integer(len(right))
    form = _TRANSPOSED if transpose_right else _PLAIN
    _dgemm(
        form.ctypes, _PLAIN.ctypes, size.ctypes, rows.ctypes, size.ctypes, _ONE.ctypes,
        right.ctypes, size.ctypes, left.ctypes, size.ctypes, _ZERO.ctypes, out.ctypes, size.ctypes,
    )  # fmt: skip


@inner_kernel
def add_products(rows: Floats, count: int, out: Floats) -> None:
    """Add rowᵀ @ row, for each of the first `count` rows, to `out[i, i:]`."""
    size, depth = _integer(len(out)), _integer(count)
    _dsyrk(
        _LOWER.ctypes, _PLAIN.ctypes, size.ctypes, depth.ctypes, _ONE.ctypes,
        rows.ctypes, size.ctypes, _ONE.ctypes, out.ctypes, size.ctypes,
    )  # fmt: skip


@leaf_kernel
def copy(source: Floats, target: Floats) -> None:
    """For flat arrays. Slice assignment would do the same, and takes seconds longer to compile."""
    for i in range(len(source)):
        target[i] = source[i]
