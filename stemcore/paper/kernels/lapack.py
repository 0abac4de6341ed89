"""In-place LAPACK calls for the dense process covariance.

Arrays are C-ordered, so LAPACK's lower triangle is `matrix[i, i:]`: row i holds column i of a Cholesky factor.
"""

from typing import Any

import numpy as np

from stemcore.runtime.arrays import Floats
from stemcore.runtime.jit import inner_kernel, scipy_routine

_dpotrf = scipy_routine("lapack", "dpotrf", 5)
_dtrtri = scipy_routine("lapack", "dtrtri", 6)

_LOWER = np.array([ord("L")], np.uint8)
_PLAIN = np.array([ord("N")], np.uint8)


@inner_kernel
def _integer(value: int) -> Any:
    cell = np.empty(1, np.int32)
    cell[0] = value
    return cell


@inner_kernel
def cholesky(matrix: Floats) -> float:
    """Factor in place. Returns the log determinant, or NaN if the matrix is not positive definite."""
    size = _integer(len(matrix))
    info = _integer(0)
    _dpotrf(_LOWER.ctypes, size.ctypes, matrix.ctypes, size.ctypes, info.ctypes)
    if info[0] != 0:
        return np.nan
    log_det = 0.0
    for i in range(size[0]):
        log_det += 2 * np.log(matrix[i, i])
    return log_det


@inner_kernel
def invert_factor(factor: Floats) -> None:
    size = _integer(len(factor))
    info = _integer(0)
    _dtrtri(_LOWER.ctypes, _PLAIN.ctypes, size.ctypes, factor.ctypes, size.ctypes, info.ctypes)
