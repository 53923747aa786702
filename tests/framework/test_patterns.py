"""Operations on sparsity patterns, against dense arithmetic."""

import pickle

import numpy as np
import pytest
from scipy import sparse

from degenopt import InputError
from degenopt.protocols import Pattern, dense
from support import FORMATS, blocks


@pytest.mark.parametrize("stored", FORMATS)
def test_a_pattern_makes_ordinary_matrices(stored):
    rows = blocks(7, 5)[1]
    pattern, values = Pattern.of(stored(rows)), stored(rows)
    values = values.ravel() if pattern.is_dense else values.data
    matrix, x = pickle.loads(pickle.dumps(pattern)).matrix(values), np.arange(7.0)
    assert matrix.dot(x) == pytest.approx(rows @ x)
    assert matrix.dot(np.eye(7)) == pytest.approx(rows)
    assert pattern.transposed(values).dot(x[:5]) == pytest.approx(x[:5] @ rows)
    part, places = pattern.of_rows(np.array([3, 0]))
    assert dense(part.matrix(values[places])) == pytest.approx(rows[[3, 0]])


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
def test_changing_one_matrix_leaves_the_others_of_its_pattern():
    pattern = Pattern.of(sparse.csr_array([[1.0, 2.0], [0.0, 3.0]]))
    thinned, filled = (pattern.matrix(np.array([0.0, 5.0, 6.0])) for _ in range(2))
    thinned.eliminate_zeros()
    filled[1, 0] = 7.0
    assert (Pattern.of(thinned).size, Pattern.of(filled).size) == (2, 4)
    assert dense(pattern.matrix(np.array([1.0, 2.0, 3.0]))).tolist() == [[1, 2], [0, 3]]


def test_a_pattern_refuses_what_would_reach_outside_its_arrays():
    with pytest.raises(InputError, match="not those of a matrix"):
        Pattern((1, 2), np.array([0, 1]), np.array([2]))
    with pytest.raises(InputError, match="has 1 entries"):
        Pattern((1, 2), np.array([0, 1]), np.array([1])).matrix(np.zeros(0))


def test_a_pattern_knows_what_is_not_its_own():
    with pytest.raises(InputError, match="outside"):
        Pattern.holding(np.array([0]), np.array([3]), (2, 2), False)
    pattern = Pattern.of(triangle := sparse.csr_array([[1.0, 2.0], [0.0, 3.0]]))
    assert pattern.fits(triangle)
    assert not any(map(pattern.fits, (triangle.T, pattern.transposed(triangle.data))))
