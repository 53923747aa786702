"""Equilibria: stating them, Newton's method on their pairs, and warm starts."""

import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse

from degenopt import InputError, Problem, from_casadi, from_jax, from_numpy, sensitivity, solve
from degenopt_plugins.algorithm.pair_newton import PairNewton
from support import fewer

ALONE = {"algorithm": PairNewton(then=None), "assisted": False}
TARGET = np.array([5.0, 1, -2, 7, -7, 4])
BOX = {"lower": [0, 0, 0, -np.inf, -np.inf, 2], "upper": [3, 3, np.inf, 6, np.inf, 2]}


def by_casadi(objective, x0, lower, upper, equilibrium):
    x = ca.SX.sym("x", len(x0))
    return from_casadi({"x": x}, x0, lbx=lower, ubx=upper, equilibrium=equilibrium(x))


@pytest.mark.parametrize("make", [Problem, from_numpy, from_jax, by_casadi])
def test_the_equilibrium_of_x_minus_a_target_is_its_projection(make):
    problem = make(lambda x: 0.0, np.ones(6), **BOX, equilibrium=lambda x: x - TARGET)
    result = solve(problem, **ALONE)
    assert result.success
    assert result.x == pytest.approx([3, 1, 0, 6, -7, 2], abs=1e-8)
    assert problem.constraint_names[6:8] == ("F[x[0]].lower", "F[x[1]].lower")
    moved = solve(problem.updated(upper=[4, 0.5, np.inf, 8, np.inf, 2]), x0=result, **ALONE)
    assert moved.x == pytest.approx([4, 0.5, 0, 7, -7, 2], abs=1e-8)
    assert solve(problem).x == pytest.approx(result.x, abs=1e-8)


@fewer
@given(st.integers(0, 10**6), st.sampled_from([1e-3, 1, 1e3]))
def test_a_monotone_equilibrium_with_a_planted_solution(seed, unit):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(2, 8, 8))
    solution, matrix = rng.choice([0, 0.3, 1], 8), a @ a.T + np.eye(8) + 3 * (b - b.T)
    forces = rng.choice([0, 1, 5], 8) * ((solution == 0) * 1.0 - (solution == 1))

    def function(x):
        return unit * (matrix @ (x - solution) + x**3 - solution**3 + forces)

    problem = from_numpy(lambda x: 0.0, np.zeros(8), lower=0, upper=1, equilibrium=function)
    result = solve(problem, **ALONE)
    assert result.success
    assert result.x == pytest.approx(solution, abs=1e-6)


@pytest.mark.parametrize("n", [100, 3000])
def test_the_steps_do_not_grow_with_the_mesh(n):
    """A string from height 1 sags under u″ = 2 until it meets the floor at t = 1: u = (1 − t)²."""
    t, x = np.linspace(0, 3, n + 2)[1:-1], ca.SX.sym("x", n)
    matrix = sparse.csc_matrix(sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)))
    rows = (ca.DM(matrix) @ x - np.eye(1, n)[0]) / t[0] ** 2 + 2
    result = solve(from_casadi({"x": x}, complementarity=(x, rows)), max_iterations=30, **ALONE)
    assert result.success
    assert result.x == pytest.approx(np.maximum(1 - t, 0) ** 2, abs=t[0] ** 2)


def least_squares(objective):
    """The pairs say that z[:12] is the nonnegative least-squares solution of A·z = p."""
    rng = np.random.default_rng(3)
    a, data = rng.normal(size=(16, 12)), rng.normal(size=16)

    def pairs(z, p):
        return z[:12], a.T @ (a @ z[:12] - p)

    problem = from_numpy(objective, np.zeros(13), parameters=data, complementarity=pairs)
    return problem, a, [data + 0.4 * rng.normal(size=16) for _ in range(5)]


@pytest.mark.parametrize("objective", [lambda z, p: 0.0, lambda z, p: (z[12] - z[0]) ** 2])
def test_a_warm_start_swaps_the_pairs_that_come_out_wrong(objective):
    problem, a, data = least_squares(objective)
    result, changes = solve(problem), 0
    for p in data:
        before, result = result, solve(problem.updated(parameters=p), x0=result)
        assert result.x[:12] == pytest.approx(optimize.nnls(a, p)[0], abs=1e-7)
        assert result.iterations <= 5
        changes += np.sum((before.x[:12] > 1e-8) != (result.x[:12] > 1e-8))
    assert changes >= 5


@pytest.mark.parametrize("make", [Problem, from_numpy, from_jax, by_casadi])
def test_one_variable_with_two_bounds(make):
    problem = make(lambda x: 0.0, [0.0], lower=0, upper=4, equilibrium=lambda x: x - 1)
    assert solve(problem).x == pytest.approx([1])


def test_the_homotopy_is_in_reserve():
    """Billups's problem: from 0 every descent leads to the bound, and the root is 1 + √1.01."""
    problem = from_numpy(lambda x: 0.0, [0.0], lower=0, equilibrium=lambda x: (x - 1) ** 2 - 1.01)
    assert solve(problem).x == pytest.approx([1 + 1.01**0.5])


def test_one_that_has_no_solution_is_no_success():
    result = solve(from_numpy(lambda x: 0.0, [1.0], lower=0, equilibrium=lambda x: -x - 1))
    assert result.status == "infeasible"


def test_its_derivatives_are_by_the_parameters_and_not_by_the_bounds():
    box = {"lower": 0, "upper": 3, "parameters": [5, 1]}
    problem = from_numpy(lambda x, p: 0.0, [1, 1], **box, equilibrium=lambda x, p: 2 * x - 2 * p)
    found = sensitivity(problem, solve(problem))
    assert found.along(parameters=[1, 1]).x == pytest.approx([0, 1], abs=1e-8)
    with pytest.raises(InputError, match="equilibrium"):
        found.along(upper=[1, 0])


@pytest.mark.parametrize("make", [Problem, from_numpy, from_jax, by_casadi])
def test_bad_equilibria_are_refused(make):
    with pytest.raises(InputError, match="one value for each of the 6 variables, got 2"):
        make(lambda x: 0.0, np.ones(6), **BOX, equilibrium=lambda x: x[:2])
    problem = make(lambda x: 0.0, np.ones(6), **BOX, equilibrium=lambda x: x)
    with pytest.raises(InputError, match="cannot add or remove"):
        problem.updated(upper=9)


@pytest.mark.parametrize("seed", range(4))
def test_pairs_as_plain_functions_reach_a_point_as_traced_ones_do(seed):
    """Each side is linear, and some branch holds at `z`."""
    rng = np.random.default_rng(seed)
    (g, h), z, cost = rng.integers(-2, 3, (2, 4, 5)), rng.normal(size=5), rng.normal(size=5)
    pairs = lambda x: (g @ (x - z) + [0, 1, 0, 2], h @ (x - z) + [1, 0, 2, 0])  # noqa: E731
    for make in (from_numpy, Problem):
        result = solve(
            make(lambda x: cost @ x, np.zeros(5), lower=-5, upper=5, complementarity=pairs)
        )
        assert result.success
        assert np.minimum(*pairs(result.x)) == pytest.approx(0, abs=1e-7)
