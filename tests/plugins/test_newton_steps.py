"""A well-posed model gets Newton's own steps, however ill-conditioned it is."""

import casadi as ca
import numpy as np
import pytest
from scipy import sparse

from degenopt import from_casadi, from_numpy, solve
from degenopt_plugins.linear_solver.by_size import BySize
from degenopt_plugins.linear_solver.feral import _SOLVERS, Feral
from degenopt_plugins.linear_solver.qdldl import Qdldl


@pytest.mark.parametrize("method", ["auto", "interior-point"])
def test_an_ill_conditioned_linear_system_takes_a_step_or_two(method):
    matrix = np.array([[1, 1], [1, 1 + 1e-5]])
    problem = from_numpy(
        lambda x: 0.0, [5, 5], constraints=lambda x: matrix @ (x - [1, 2]), constraint_lower=0
    )
    result = solve(problem, method)
    assert result.x == pytest.approx([1, 2], abs=1e-3)
    assert result.iterations <= 2


def cascade(stages, feed):
    """Each stage strips half of a solute, so that the last ones hold traces."""
    x = ca.SX.sym("x", stages)
    rows = ca.vertcat(x[0] - feed, 2 * x[1:] * (1 + x[1:]) - x[:-1])
    return {"x": x, "g": rows}


def test_a_good_start_is_kept():
    limits = {"lbx": 0, "ubx": 1, "lbg": 0, "ubg": 0}
    solved = solve(from_casadi(cascade(30, 0.5), 0.5 ** np.arange(1, 31), **limits))
    result = solve(from_casadi(cascade(30, 0.55), solved.x, **limits))
    assert result.success
    assert result.iterations <= 4
    assert all(record.x[-1] < 1e-7 for record in result.history)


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


def test_the_iterations_do_not_grow_with_the_steps_of_a_control_problem():
    """A Van der Pol oscillator whose speed is limited twice, so that many slacks vanish at once."""

    def iterations(steps):
        p, v, u = (ca.SX.sym(name, steps) for name in "pvu")
        h, before = 10 / steps, (ca.vertcat(1, p[:-1]), ca.vertcat(0, v[:-1]))
        gaps = p - before[0] - h * v, v - before[1] - h * ((1 - p**2) * v - p + u)
        x = ca.vertcat(p, v, u)
        nlp = {"x": x, "f": h * ca.sumsqr(x), "g": ca.vertcat(*gaps, -v, ca.exp(-v))}
        bounds = np.repeat([np.inf, np.inf, 1], steps)
        lower, upper = [0, 0, -np.inf, -np.inf], [0, 0, 0.25, np.exp(0.25)]
        limits = {"lbg": np.repeat(lower, steps), "ubg": np.repeat(upper, steps)}
        result = solve(from_casadi(nlp, lbx=-bounds, ubx=bounds, **limits))
        assert result.success
        return result.iterations

    assert iterations(5000) <= iterations(100) + 4
