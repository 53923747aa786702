"""Dense rows, such as a sum over all stages, do not fill a sparse LU factorization in."""

import numpy as np
import pytest
from scipy import sparse

from degenopt import InputError
from degenopt.protocols import SparseLU, nearly_dependent_rows

STAGES = 2000


def stages():
    return sparse.diags_array([-0.5, 1.0], offsets=[-1, 0], shape=(STAGES, STAGES))


@pytest.mark.parametrize("sums", [1, 3])
@pytest.mark.parametrize("is_shuffled", [False, True])
def test_a_bordered_band(sums, is_shuffled):
    rng = np.random.default_rng(0)
    columns, rows = rng.normal(size=(STAGES, sums)), 10 * rng.normal(size=(sums, STAGES))
    matrix = sparse.block_array([[stages(), columns], [rows, None]], format="csr")
    if is_shuffled:
        matrix = matrix[rng.permutation(STAGES + sums)][:, rng.permutation(STAGES + sums)]
    factors, x = SparseLU(matrix), rng.normal(size=(STAGES + sums, 2))
    assert factors.solve(matrix @ x) == pytest.approx(x, abs=1e-8)
    assert factors.solve(matrix.T @ x[:, 0], transposed=True) == pytest.approx(x[:, 0], abs=1e-8)
    assert factors.nnz < 10 * matrix.nnz


def test_a_sum_that_other_rows_imply_is_found_with_them():
    band = stages().tocsr()
    half = np.arange(STAGES) < STAGES // 2
    matrix = sparse.vstack([band, (half @ band)[None]], format="csr")
    assert (nearly_dependent_rows(matrix, 1e-9) == np.append(half, True)).all()


def test_an_empty_system_has_an_empty_solution():
    assert SparseLU(sparse.csr_array((0, 0))).solve(np.zeros(0)).shape == (0,)


def test_wrong_shapes_are_named():
    with pytest.raises(InputError, match="square sparse"):
        SparseLU(stages().tocsr()[1:])
    with pytest.raises(InputError, match=f"{STAGES} rows"):
        SparseLU(stages()).solve([1.0, 2.0])


def test_a_zero_pivot_is_refused():
    with pytest.raises(RuntimeError, match="singular"):
        SparseLU(sparse.csr_array(np.ones((2, 2))))
