"""The one KKT matrix and its patterns, against NumPy's dense algebra."""

import numpy as np
import pytest
from scipy import sparse

import degenopt
from degenopt import InputError, from_numpy
from degenopt.protocols import (
    Context,
    Iterate,
    KKTMatrix,
    NewtonSystem,
    Pattern,
    SparsePlusLowRank,
    dense,
)
from support import FORMATS, blocks


def test_a_subclass_of_the_newton_system_sees_each_shift():
    class Watched(NewtonSystem):
        def factorize(self, iterate, softness, shift=0.0):
            shifts.append(shift)
            return super().factorize(iterate, softness, shift)

    shifts, iterate = [], Iterate.at(from_numpy(lambda x: -(x[0] ** 2), [1.0]))
    system = Watched(degenopt.protocols.resolve("linear_solver", "lapack"))
    found = system.convexify(iterate, np.zeros(0))
    assert max(shifts[:-1]) < 2 < shifts[-1] == found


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
