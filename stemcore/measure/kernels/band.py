"""Cholesky's factor of a band matrix, and solves with it for many right-hand sides, a panel at a time.

With a leading dimension of one less than its width, the band's storage looks like a dense matrix to BLAS.
LAPACK's own band solver takes one right-hand side at a time, which is ten times as slow.
"""

import numpy as np

from stemcore.measure.kernels.records import PANEL, Band
from stemcore.runtime.arrays import Floats
from stemcore.runtime.jit import kernel, scipy_routine

_dpotrf = scipy_routine("lapack", "dpotrf", 5)
_dtrsm, _dsyrk, _dgemm = (scipy_routine("blas", *routine) for routine in (("dtrsm", 11), ("dsyrk", 10), ("dgemm", 13)))
_L, _N, _R, _T = (np.array([ord(letter)], np.uint8) for letter in "LNRT")
_PLUS, _MINUS = np.ones(1), -np.ones(1)


@kernel
def factor(band: Band) -> bool:
    """In place. False if the matrix is not positive definite."""
    (count, width), flat, sizes = band.values.shape, band.values.reshape(-1), np.zeros((4, 1), np.int32)
    own, below, stride, info = sizes[0].ctypes, sizes[1].ctypes, sizes[2].ctypes, sizes[3].ctypes
    for panel in range(len(band.ends)):
        first, stop = PANEL * panel, min(PANEL * (panel + 1), count)
        sizes[0, 0], sizes[1, 0], sizes[2, 0] = stop - first, band.ends[panel] - stop, width - 1
        square, under = flat[first * width :].ctypes, flat[first * width + stop - first :].ctypes
        _dpotrf(_L.ctypes, own, square, stride, info)
        if sizes[3, 0] != 0:
            return False
        _dtrsm(_R.ctypes, _L.ctypes, _T.ctypes, _N.ctypes, below, own, _PLUS.ctypes, square, stride, under, stride)
        rest = flat[stop * width :].ctypes
        _dsyrk(_L.ctypes, _N.ctypes, below, own, _MINUS.ctypes, under, stride, _PLUS.ctypes, rest, stride)
    return True


@kernel
def substitute(band: Band, goals: Floats, back: bool) -> None:
    """goals = L⁻¹ goals, or L⁻ᵀ goals if `back`. Its rows are in the band's order."""
    (count, width), flat, sizes = band.values.shape, band.values.reshape(-1), np.zeros((4, 1), np.int32)
    own, below, stride, lanes = sizes[0].ctypes, sizes[1].ctypes, sizes[2].ctypes, sizes[3].ctypes
    plus, minus, plain, turned = _PLUS.ctypes, _MINUS.ctypes, _N.ctypes, _T.ctypes
    for done in range(len(band.ends)):
        panel = len(band.ends) - 1 - done if back else done
        first, stop = PANEL * panel, min(PANEL * (panel + 1), count)
        sizes[0, 0], sizes[1, 0] = stop - first, band.ends[panel] - stop
        sizes[2, 0], sizes[3, 0] = width - 1, goals.shape[1]
        square, under = flat[first * width :].ctypes, flat[first * width + stop - first :].ctypes
        here, later = goals[first:].ctypes, goals[stop:].ctypes
        if back:
            _dgemm(plain, plain, lanes, own, below, minus, later, lanes, under, stride, plus, here, lanes)
            _dtrsm(_R.ctypes, _L.ctypes, plain, plain, lanes, own, plus, square, stride, here, lanes)
        else:
            _dtrsm(_R.ctypes, _L.ctypes, turned, plain, lanes, own, plus, square, stride, here, lanes)
            _dgemm(plain, turned, lanes, below, own, minus, here, lanes, under, stride, plus, later, lanes)
