import itertools

import numba
import numpy as np

from stemcore.runtime.compiler import KernelCompiler
from stemcore.runtime.jit import leaf_kernel


@leaf_kernel
def bounded(first, second, out):
    out[0], out[1], out[2] = min(first, second), max(first, second), int(out[2])


def test_a_bare_kernels_builtins_are_pythons():
    call = numba.njit(lambda *given: bounded(given[0], given[1], given[2]), _nrt=False, pipeline_class=KernelCompiler)
    for pair in [*itertools.product((-1.5, 2.0, np.nan), repeat=2), (3, -4), (-4, 2.5)]:
        call(*pair, out := np.full(3, -2.7))
        np.testing.assert_array_equal(out, [min(pair), max(pair), -2])
