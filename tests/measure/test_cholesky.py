from functools import partial

import numpy as np
import pytest

from stemcore.measure.frontal import Entries, Scratch, add_entries, empty_front
from stemcore.measure.kernels.cholesky import factor, substitute
from stemcore.measure.kernels.records import PANEL
from tests.seeds import seeded

NO_LINKS = Entries(np.zeros(0, int), np.zeros(0, int), np.zeros(0))


def front_of(dense, spans, links, cut=0, precision=np.float32):
    scratch = Scratch()
    matrix = empty_front(spans, links, cut, scratch)
    if precision == np.float64:
        matrix = scratch.doubled(matrix)
    rows, columns = np.nonzero(dense)
    add_entries(matrix, Entries(rows, columns, dense[rows, columns]))
    return matrix


@pytest.mark.parametrize("count", [5, PANEL, 6 * PANEL + 7])
@pytest.mark.parametrize("cut", [0, 50, 120])
@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_solves_agree_with_numpy(count, cut, precision):
    rng = np.random.default_rng(seeded(count))
    tops = rng.integers(0, 100, count)
    spans = np.column_stack([tops, tops + rng.choice([1, 3, 20], count)])
    jacobian = rng.standard_normal((120, count)) * (np.arange(120)[:, None] >= tops)
    jacobian *= np.arange(120)[:, None] < spans[:, 1]
    dense = jacobian.T @ jacobian + 4 * np.eye(count)
    far = rng.permutation(count)[:4]
    dense[far, far[::-1]] += 0.5
    matrix = front_of(dense, spans, Entries(far, far[::-1], np.ones(len(far))), cut, precision)
    goals = rng.standard_normal((count, 6))
    order = np.argsort(matrix.place_of)
    solved = goals[order].astype(precision)
    close = partial(pytest.approx, rel=0, abs=np.finfo(precision).eps * np.linalg.cond(dense) * np.abs(goals).max())
    assert factor(matrix, threads=2)
    substitute(matrix, solved, False, threads=2)
    assert solved == close(np.linalg.solve(np.linalg.cholesky(dense[order][:, order]), goals[order]))
    substitute(matrix, solved, True, threads=2)
    assert solved[matrix.place_of] == close(np.linalg.solve(dense, goals))
    assert matrix.widths.max() <= min(count, 2 * PANEL)


@pytest.mark.parametrize("rows", [1, 2, 7, 100])
def test_a_matrix_is_doubled_in_its_own_memory(rows):
    scratch = Scratch()
    matrix = empty_front(np.tile([0.0, 1.0], (rows, 1)), NO_LINKS, 0, scratch)
    matrix.values[:] = values = np.random.default_rng(seeded(rows)).random(matrix.values.shape, np.float32)
    doubled = scratch.doubled(matrix).values
    assert doubled.dtype == float and np.array_equal(doubled, values) and np.shares_memory(doubled, matrix.values)


def test_an_indefinite_matrix_is_reported():
    assert not factor(front_of(np.array([[1.0, 2.0], [2.0, 1.0]]), np.array([[0, 1], [0, 1]]), NO_LINKS))
