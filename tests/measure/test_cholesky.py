import numpy as np
import pytest

from stemcore.measure.kernels.cholesky import factor, substitute
from stemcore.measure.kernels.records import PANEL
from stemcore.measure.layout import Scratch, add_entries, empty_front


def front_of(dense, spans, links, cut=0):
    matrix, (first, second) = empty_front(spans, links, cut, Scratch()), np.nonzero(dense)
    add_entries(matrix, first, second, dense[first, second])
    return matrix


@pytest.mark.parametrize("count", [5, PANEL, 6 * PANEL + 7])
@pytest.mark.parametrize("cut", [0, 50, 120])
def test_solves_agree_with_numpy(count, cut):
    rng = np.random.default_rng(count)
    tops = rng.integers(0, 100, count)
    spans = np.column_stack([tops, tops + rng.choice([1, 3, 20], count)])
    jacobian = rng.standard_normal((120, count)) * (np.arange(120)[:, None] >= tops)
    jacobian *= np.arange(120)[:, None] < spans[:, 1]
    dense, far = jacobian.T @ jacobian + 4 * np.eye(count), rng.permutation(count)[:4]
    dense[far, far[::-1]] += 0.5
    matrix, goals = front_of(dense, spans, (far, far[::-1]), cut), rng.standard_normal((count, 6))
    order = np.argsort(matrix.place_of)
    solved = goals[order]
    assert factor(matrix, threads=2)
    substitute(matrix, solved, False, threads=2)
    assert solved == pytest.approx(np.linalg.solve(np.linalg.cholesky(dense[order][:, order]), goals[order]))
    substitute(matrix, solved, True, threads=2)
    assert solved[matrix.place_of] == pytest.approx(np.linalg.solve(dense, goals))
    assert matrix.widths.max() <= min(count, 2 * PANEL)


def test_an_indefinite_matrix_is_reported():
    none = np.zeros(0, int)
    assert not factor(front_of(np.array([[1.0, 2.0], [2.0, 1.0]]), np.array([[0, 1], [0, 1]]), (none, none)))
