"""Products with constant matrices stay out of the graph, and the chain rule puts them back."""

import pickle

import casadi as ca
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import degenopt
from degenopt._arrays import dense
from degenopt._expressions.chained import ChainedProblem

RANDOM = np.random.default_rng(0)
N = 60
A, B, TARGET = (RANDOM.normal(size=it) / 8 for it in ((70, N), (50, 70), 70))
BANDED = np.eye(N) - np.eye(N, k=1)

FUNCTIONS = {
    "matmul": lambda on, x, p: (A @ x - p * TARGET) ** 2,
    "dot": lambda on, x, p: on.exp(on.dot(A, x * p)),
    "method": lambda on, x, p: on.sin(on.asarray(A).dot(x) + p),
    "by entries": lambda on, x, p: on.sum(A * on.cos(x), axis=1) * x[0] * p,
    "from the left": lambda on, x, p: on.stack([x @ (A.T @ A) @ x * p, (TARGET @ A) @ x]),
    "layers": lambda on, x, p: on.tanh(B @ on.tanh(A @ x + p)) * x[:50],
    "sparse": lambda on, x, p: (BANDED @ on.concatenate([x[1:] ** 2, p * on.ones(1)])) ** 2,
    "matrices": lambda on, x, p: on.sin(A[:, :30] @ x.reshape(30, 2) * p).ravel()[::3],
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_derivatives_are_those_of_jax(name):
    def stated(make, on):
        def rows(x, p):
            return FUNCTIONS[name](on, x, p)

        return make(lambda x, p: on.sum(rows(x, p) ** 2), x, constraints=rows, parameters=1.0)

    x = RANDOM.normal(size=N)
    ours, theirs = (
        stated(*it).updated(parameters=0.7)
        for it in ((degenopt.from_numpy, np), (degenopt.from_jax, jnp))
    )
    assert isinstance(ours, ChainedProblem)
    y = RANDOM.normal(size=ours.m)
    for one, other, at in (
        (pickle.loads(pickle.dumps(ours)), theirs, x),
        (ours, theirs, x / 2),
        (ours.lifted.functions, theirs.lifted.functions, np.r_[x, 0.3]),
    ):
        for method in ("objective", "constraints", "gradient", "jacobian"):
            found = getattr(one, method)(at)
            found = dense(found) if method == "jacobian" else found
            assert found == pytest.approx(getattr(other, method)(at), abs=1e-9)
        assert dense(one.hessian(at, y)) == pytest.approx(other.hessian(at, y), abs=1e-9)
    assert np.array_equal(dense(ours.sparsity()) != 0, theirs.jacobian(x) != 0)
    assert ours.expressions(x)[1].full().ravel() == pytest.approx(theirs.constraints(x))


def test_nonnegative_least_squares():
    problem = degenopt.from_numpy(lambda x: np.sum((A @ x - TARGET) ** 2), np.zeros(N), lower=0)
    assert degenopt.solve(problem).x == pytest.approx(optimize.nnls(A, TARGET)[0], abs=1e-6)


def test_linear_rows_are_known_through_products():
    def rows(x):
        return np.r_[(B @ (A @ x))[:1], (A @ x**2)[:1], (A @ x)[:1] ** 2, x[:1]]

    problem = degenopt.from_numpy(np.sum, np.zeros(N), constraints=rows)
    assert problem.linear_rows().tolist() == [True, False, False, True]


def test_an_equilibrium_and_its_moved_bounds():
    matrix = A.T @ A + np.eye(N)
    problem = degenopt.from_numpy(
        lambda x: 0.0, np.ones(N), equilibrium=lambda x: matrix @ x - TARGET[:N], lower=0
    )
    for floor in (0, 0.05):
        x = degenopt.solve(problem.updated(lower=floor)).x
        assert np.minimum(x - floor, matrix @ x - TARGET[:N]) == pytest.approx(0, abs=1e-7)


def test_long_sums_and_recurrences_stay_in_the_graph():
    def decayed(x):
        state = x[0]
        for _ in range(1500):
            state = 0.5 * state + 0.5 * x[1]
        return state

    problem = degenopt.from_numpy(decayed, np.ones(N), constraints=lambda x: np.cumsum(2.0 * x))
    assert not isinstance(problem, ChainedProblem)
    assert problem.gradient(problem.x0)[:2] == pytest.approx([0, 1])
    assert np.array_equal(dense(problem.jacobian(problem.x0)), 2 * np.tri(N))


def test_the_users_code_runs_with_casadis_switch_as_it_was():
    seen = []
    degenopt.from_numpy(
        lambda x: seen.append(ca.GlobalOptions.getSimplificationOnTheFly()) or x[0] ** 2, [1]
    )
    assert set(seen) == {True}


@pytest.mark.parametrize(
    ("size", "expand", "is_expanded"),
    [(70, None, False), (3, None, True), (3, False, False), (70, True, True)],
)
def test_which_mx_graphs_are_expanded(size, expand, is_expanded):
    x = ca.MX.sym("x", N)
    problem = degenopt.from_casadi({"x": x, "f": ca.sumsqr(A[:size] @ x)}, expand=expand)
    assert problem.rows.is_a("SXFunction") == is_expanded
    assert dense(problem.hessian(np.ones(N), [])) == pytest.approx(2 * A[:size].T @ A[:size])


def test_a_stopped_derivative_stays_stopped():
    x = ca.MX.sym("x")
    problem = degenopt.from_casadi({"x": x, "f": x * ca.stop_diff(x**2, 1)})
    assert problem.gradient([3]) == pytest.approx([9])
