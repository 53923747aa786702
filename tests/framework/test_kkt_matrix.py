"""The one KKT matrix and its patterns, against NumPy's dense algebra."""

import pickle

import numpy as np
import pytest
from scipy import sparse

from degenopt import InputError
from degenopt.protocols import Context, KKTMatrix, Pattern, SparsePlusLowRank, Stagnation, dense

FORMATS = [np.asarray, sparse.csr_array]


def blocks(n, m, seed=0):
    """An indefinite H, rows A of which the last repeats the first, and their softness."""
    rng = np.random.default_rng(seed)
    hessian = rng.normal(size=(n, n)) * (rng.random((n, n)) < 2 / n)
    rows = rng.normal(size=(m, n)) * (rng.random((m, n)) < 2 / n) + np.eye(m, n)
    rows[-1] = rows[0]
    return hessian + hessian.T, rows, 10.0 ** rng.uniform(-4, 1, m)


def whole(hessian, rows, softness, shift):
    return np.block([[hessian + shift * np.eye(len(hessian)), rows.T], [rows, -np.diag(softness)]])


@pytest.mark.parametrize("solver", ["by-size", "lapack", "qdldl", "feral"])
@pytest.mark.parametrize("stored", FORMATS)
@pytest.mark.parametrize(("n", "m"), [(6, 3), (80, 60)])
def test_inertia_and_solution(n, m, stored, solver):
    (hessian, rows, softness), matrix = (
        blocks(n, m),
        KKTMatrix(Context(linear_solver=solver).linear_solver),
    )
    least = np.linalg.eigvalsh(hessian + rows.T @ (rows / softness[:, None]))[0]
    matrix.load(stored(hessian), stored(np.vstack((rows, np.ones(n)))), softness)
    assert not matrix.factorize(-least - 0.01)
    shift = -least + 0.01
    assert matrix.factorize(shift)
    rhs = np.sin(np.arange(n + m))
    expected = np.linalg.solve(whole(hessian, rows, softness, shift), rhs)
    assert matrix.solve(rhs.copy()) == pytest.approx(expected, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("stored", FORMATS)
def test_a_low_rank_part_counts(stored):
    (_, rows, softness), matrix = blocks(60, 20), KKTMatrix(Context().linear_solver)
    hessian = SparsePlusLowRank(sparse.eye_array(60).tocsr(), np.ones((1, 60)), -np.ones(1))
    matrix.load(hessian, stored(rows), softness)
    assert not matrix.factorize()
    assert matrix.factorize(60.0)
    expected = np.linalg.solve(whole(dense(hessian), rows, softness, 60.0), np.ones(80))
    assert matrix.solve(np.ones(80)) == pytest.approx(expected)


def test_a_singular_matrix_has_no_solution():
    matrix = KKTMatrix(Context().linear_solver)
    matrix.load(None, np.zeros((0, 2)), np.zeros(0))
    assert not matrix.factorize()
    assert np.isnan(matrix.solve(np.ones(2))).all()


def test_matrices_of_one_run_share_storage_but_not_answers():
    context, (hessian, rows, softness) = Context(), blocks(80, 60)
    pattern = Pattern.of(sparse.csr_array(rows))
    matrices = [KKTMatrix(context.linear_solver, context.analysis) for _ in range(2)]
    for shift, matrix in enumerate(matrices, 20):
        matrix.load(sparse.csr_array(hessian), pattern.matrix(rows[rows != 0]), softness)
        assert matrix.factorize(shift)
    for shift, matrix in enumerate(matrices, 20):
        expected = np.linalg.solve(whole(hessian, rows, softness, shift), np.ones(140))
        assert matrix.solve(np.ones(140)) == pytest.approx(expected, rel=1e-7, abs=1e-7)
    assert context.usage["linear_solver"].calls == 4


def test_blocks_that_do_not_fit_are_refused():
    with pytest.raises(InputError, match="a 1×2 jacobian needs H 2×2"):
        KKTMatrix(Context().linear_solver).load(np.eye(3), np.ones((1, 2)), np.ones(1))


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


@pytest.mark.parametrize("stored", FORMATS)
def test_steps_out_of_order_are_refused(stored):
    matrix, one = KKTMatrix(Context().linear_solver), stored(np.eye(1))
    with pytest.raises(InputError, match="must be loaded"):
        matrix.factorize()
    with pytest.raises(InputError, match="array of up to 1"):
        matrix.load(one, one, 1.0)
    for curvature in (1, 5):
        matrix.load(curvature * one, one, np.ones(1))
        with pytest.raises(InputError, match="must be factorized"):
            matrix.solve(np.ones(2))
        matrix.factorize()
        assert matrix.solve(np.array([1.0, 0.0])) == pytest.approx([1 / (curvature + 1)] * 2)
    with pytest.raises(InputError, match="K has 2 rows"):
        matrix.solve(np.ones(3))


def test_stagnation_counts_from_the_last_low():
    monitor = Stagnation(gain=0.5, first=8.0)
    assert [monitor.note(it) for it in (5.0, 3.9, 2.0, np.nan, 1.9)] == [0, 1, 0, 0, 1]
    monitor.note(1.0)
    assert (monitor.idle, monitor.least) == (1, 1.9)
    monitor.note(1.0, has_gained=True)
    assert monitor.idle == 0
