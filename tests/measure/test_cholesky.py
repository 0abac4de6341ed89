import numpy as np
import pytest

from stemcore.measure.kernels import band
from stemcore.measure.kernels.records import PANEL, Band


def banded(dense, reach):
    count = len(dense)
    values = np.zeros((count + 1, reach + 2 * PANEL))
    for row in range(count):
        own = dense[row, row : row + reach + 1]
        values[row, : len(own)] = own
    ends = np.minimum(np.arange(PANEL, count + PANEL, PANEL) + reach, count)
    return Band(np.arange(count), ends, values[:count])


@pytest.mark.parametrize(("count", "reach"), [(5, 2), (PANEL, 3), (3 * PANEL + 7, PANEL + 5)])
def test_solves_agree_with_numpy(count, reach):
    rng = np.random.default_rng(count)
    root = np.triu(np.tril(rng.standard_normal((count, count))), -reach)
    dense, goals = root @ root.T + np.eye(count), rng.standard_normal((count, 6))
    matrix, solved = banded(dense, reach), goals.copy()
    assert band.factor(matrix)
    band.substitute(matrix, solved, False)
    assert solved == pytest.approx(np.linalg.solve(np.linalg.cholesky(dense), goals))
    band.substitute(matrix, solved, True)
    assert solved == pytest.approx(np.linalg.solve(dense, goals))


def test_an_indefinite_matrix_is_reported():
    assert not band.factor(banded(np.array([[1.0, 2.0], [2.0, 1.0]]), 1))
