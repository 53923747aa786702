"""The choice among the linear solvers."""

import numpy as np
import pytest
from scipy import sparse

from degenopt_plugins.linear_solver.by_size import BySize
from degenopt_plugins.linear_solver.feral import _SOLVERS, Feral
from degenopt_plugins.linear_solver.qdldl import Qdldl


def second_differences(n):
    """[δI, Aᵀ; A, 0] for a matrix A whose least singular value is about 10/n²."""
    rows = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    blocks = [[sparse.eye_array(n), rows], [None, -1e-30 * sparse.eye_array(n)]]
    upper = sparse.block_array(blocks, format="csc")
    return upper, upper + sparse.triu(upper, 1).T


@pytest.mark.parametrize("solver", [BySize(), Feral()], ids=["by-size", "feral"])
def test_pivoting_takes_over_where_qdldl_is_inaccurate(solver):
    n = 50_000
    upper, whole = second_differences(n)
    rhs = np.r_[np.zeros(n), np.full(n, 1e-9)]

    def error(factors):
        return abs((whole @ factors.solve(rhs) - rhs)[n:]).max() / 1e-9

    assert error(Qdldl().factorize(upper, n, None)) > 0.1
    factors = solver.factorize(upper, n, None)
    assert error(factors) < 1e-3
    assert factors.negatives == n


def test_a_banded_system_stays_sparse_when_its_bounds_become_active():
    """States, controls and one parameter: the factor is a band with a border."""
    m = 300
    states = sparse.diags_array([-0.67, 1.0, -0.33], offsets=[-2, -1, 0], shape=(m, m))
    rows = sparse.hstack([states, sparse.eye_array(m), np.linspace(1e-3, 1, m)[:, None]])
    factors = None
    for is_active in (np.arange(m) % 2 == 1, np.full(m, True)):
        weights = np.where(is_active, 1e18, 1e-3)
        hessian = sparse.diags_array(np.r_[weights, weights, 1])
        blocks = [[hessian, rows.T], [None, -1e-14 * sparse.eye_array(m)]]
        upper = sparse.block_array(blocks, format="csc")
        factors = Feral().factorize(upper, 2 * m + 1, factors)
    assert factors.negatives == m
    assert _SOLVERS.of(factors).factor_nnz < 10 * upper.nnz


@pytest.mark.parametrize(("curvature", "is_asked"), [(1e-30, False), (1e-12, False), (1e-3, True)])
def test_flat_variables_in_dense_rows_are_not_pivoted_on(monkeypatch, curvature, is_asked):
    """Two equal budgets and no objective: the search for pivots would take cubic time."""
    n, asked = 2000, []
    monkeypatch.setattr(Qdldl, "factorize", lambda *_: None)
    monkeypatch.setattr(Feral, "factorize", lambda *arguments: asked.append(arguments))
    blocks = [[curvature * sparse.eye_array(n), np.ones((n, 2))], [None, -sparse.eye_array(2)]]
    BySize().factorize(sparse.block_array(blocks, format="csc"), n, None)
    assert bool(asked) == is_asked


def test_regularization_does_not_decide_the_inertia():
    """The row leaves no direction to move in, unless it is softened to 10⁻¹¹."""
    n = 200
    blocks = [
        [-sparse.eye_array(n), 1e-6 * sparse.eye_array(n)],
        [None, -1e-14 * sparse.eye_array(n)],
    ]
    upper = sparse.block_array(blocks, format="csc")
    assert Qdldl().factorize(upper, n, None).negatives == 2 * n
    assert BySize().factorize(upper, n, None).negatives == n
