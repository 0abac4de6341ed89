"""The four-lane linear algebra, against NumPy."""

import numba
import numpy as np
import pytest

from stemcore.paper.kernels import blocks
from tests.seeds import seeded

invert = numba.njit(lambda matrix: blocks.invert(matrix))
multiply = numba.njit(lambda left, right, out: blocks.multiply(left, right, out))


@pytest.mark.parametrize("size", [1, 2, 9, 25])
def test_inverse_and_log_determinant(size):
    roots = np.random.default_rng(seeded(size)).normal(size=(4, size, size + 2))
    matrices = roots @ roots.transpose(0, 2, 1)
    lower = np.tril(matrices).transpose(1, 2, 0).copy()
    assert invert(lower) == pytest.approx(np.linalg.slogdet(matrices)[1].sum())
    assert lower.transpose(2, 0, 1) == pytest.approx(np.linalg.inv(matrices))


@pytest.mark.parametrize(("rows", "columns"), [(1, 1), (3, 6), (4, 5), (8, 7)])
def test_product_where_tiles_overhang(rows, columns):
    rng = np.random.default_rng(seeded(0))
    left = rng.normal(size=(rows, 5, 4))
    right = rng.normal(size=(columns, 5, 4))
    out = np.zeros((rows + 1, columns, 4))
    multiply(left, right, out)
    assert out[:-1] == pytest.approx(np.einsum("ikl,pkl->ipl", left, right))
    assert not out[-1].any()
