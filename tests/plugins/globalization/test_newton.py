"""Newton's method for the constraints alone, and its place in `auto`."""

import warnings

import casadi as ca
import numpy as np
import pytest

from degenopt import InputError, Problem, from_casadi, from_numpy, solve
from degenopt._ipopt.options import understood
from degenopt.protocols import Context, Iterate
from degenopt_plugins.algorithm.restarts import Restarts
from degenopt_plugins.globalization.newton import Newton


def system(rows, x0, objective=lambda x: 0.0, **keywords):
    return from_numpy(objective, x0, constraints=rows, **{"constraint_lower": 0} | keywords)


def alone(problem, patience=5, **options):
    return solve(problem, algorithm="hook-only", globalization=Newton(patience, None), **options)


def test_the_steps_are_newtons():
    """Heron's method for √2, from 1."""
    result = solve(system(lambda x: x**2 - 2, [1.0]))
    assert [it.x[0] for it in result.history[:3]] == pytest.approx([3 / 2, 17 / 12, 577 / 408])
    assert result.phases == ("newton",)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_damping_rescues_what_whole_steps_lose(unit):
    """Whole steps on arctan x diverge from beyond 1.39."""
    result = alone(system(lambda x: unit * np.arctan(x - 1), [4.0]), scaling=False)
    assert result.x == pytest.approx([1])
    assert min(it.step_length for it in result.history) < 1


def test_a_bound_holds_back_only_its_own_variable():
    problem = system(lambda x: [np.log(x[0]), x[1] - 7], [10.0, 0.0], lower=[0, -np.inf])
    result = solve(problem)
    assert result.history[0].x == pytest.approx([0.1, 7])
    assert result.x == pytest.approx([1, 7])


@pytest.mark.parametrize("n", [2, 150])
def test_a_singular_jacobian_gets_the_shortest_step(n):
    x = ca.SX.sym("x", n)
    rows = ca.vertcat(x[:-1] - x[1:], x[0] - x[-1])
    start = np.linspace(-1, 1, n)
    result = alone(from_casadi({"x": x, "g": rows}, start + 0.0, lbg=0, ubg=0))
    assert result.success
    assert result.x == pytest.approx(np.zeros(n), abs=1e-6)


@pytest.mark.parametrize("solver", ["by-size", "lapack", "feral"])
@pytest.mark.parametrize("n", [3, 400])
def test_least_squares_go_through_the_runs_linear_solver(n, solver):
    """With xᵢ + p = 1 for one p in every row, ‖x‖² + p² is least at p = n/(n + 1)."""
    x = ca.SX.sym("x", n + 1)
    problem = from_casadi({"x": x, "g": x[:-1] + x[-1]}, np.zeros(n + 1), lbg=1, ubg=1)
    context = Context(linear_solver=solver)
    move = next(Newton(then=None).moves(Iterate.at(problem), context))
    assert move.iterate.x == pytest.approx(np.append(np.ones(n), n) / (n + 1))
    assert context.usage["linear_solver"].calls == 1


def test_inequalities_without_an_objective():
    problem = system(lambda x: [x @ x - 1, 0.5 - x[0]], [-3.0, 2.0], constraint_lower=-np.inf)
    result = solve(problem)
    assert (result.success, result.phases) == (True, ("newton",))


def test_a_square_system_gets_the_multipliers_of_its_objective():
    result = solve(system(lambda x: x**2 - 4, [1.0], lambda x: 3 * x[0]))
    assert result.phases == ("newton",)
    assert result.constraint_multipliers == pytest.approx([-3 / 4])


@pytest.mark.parametrize("n", [3, 150])
def test_the_multipliers_come_from_the_transposed_jacobian(n):
    """With x₀ = 1 and xᵢ₊₁ − xᵢ = 1, the last x depends on each row with slope 1."""
    x = ca.SX.sym("x", n)
    nlp = {"x": x, "f": x[-1], "g": ca.vertcat(x[0], x[1:] - x[:-1])}
    move = next(Newton(then=None).moves(Iterate.at(from_casadi(nlp, lbg=1, ubg=1)), Context()))
    assert move.iterate.multipliers == pytest.approx(-np.ones(n))


def test_a_hook_that_the_user_chose_is_what_runs():
    result = solve(system(lambda x: x**2 - 2, [1.0]), globalization="filter")
    assert list(result.usage["globalization"].components) == ["filter"]


def test_ipopts_options_for_the_barrier_leave_newton_first():
    keywords = understood({"mu_init": 1e-5, "bound_push": 1e-22, "outlev": 0}).keywords
    with warnings.catch_warnings(action="error"):
        assert solve(system(lambda x: x**2 - 2, [1.0]), **keywords).phases == ("newton",)


def test_the_way_back_from_a_rise_is_followed():
    """From 0.19 the first step for x³ = 1 lands at 9.4, and each then cuts x³ to 8/27 of it."""
    result = alone(system(lambda x: x**3 - 1, [0.19]), scaling=False, patience=2)
    assert result.success
    assert all(it.step_length == 1 and not it.stabilization for it in result.history)


def test_a_singular_root_is_not_approached_for_ever():
    """x² = 0 and x³ = 0 leave y free, and Newton's method only shrinks x by a constant factor."""
    problem = system(lambda v: [v[0] ** 2, v[0] ** 3], [1.0, 0.0], lambda v: (v[1] - 1) ** 2)
    result = solve(problem)
    assert result.x[1] == pytest.approx(1)
    assert result.iterations < 40


def test_other_variables_make_up_for_those_at_their_bounds():
    """The shortest step for each of these sums first drives another variable into its bound."""
    problem = system(lambda x: [np.sum(x) + 30], [0.0, 0.2, 0.4, 1.0], lower=[0, 0, 0, -np.inf])
    assert alone(problem, scaling=False).history[0].x[3] == pytest.approx(-30.6, rel=1e-2)


@pytest.mark.parametrize("n", [2, 150])
def test_a_system_of_equations_needs_no_second_derivatives(n):
    def hessian(x, y):
        raise AssertionError("the Hessian was asked for")

    problem = Problem(
        lambda x: 0.0,
        np.ones(n),
        gradient=np.zeros_like,
        constraints=lambda x: x**2 - 2,
        jacobian=lambda x: np.diag(2 * x),
        hessian=hessian,
        constraint_lower=0,
    )
    result = solve(problem)
    assert result.success
    assert result.x == pytest.approx(np.full(n, np.sqrt(2)))


@pytest.mark.parametrize("start", [-3.0, -5.0, -20.0])
def test_a_whole_step_does_not_leap_far_up_an_exponential(start):
    result = solve(system(lambda x: np.exp(x) - 2, [start]))
    assert result.x == pytest.approx([np.log(2)])
    assert result.iterations < 30


def test_the_hooks_of_a_chosen_algorithm_are_used_and_checked():
    problem = system(lambda x: x**2 - 2, [1.0])
    assert solve(problem, algorithm=Restarts(equations="newton")).phases == ("newton",)
    for wrong in ({"equations": "nope"}, {"nearby": 3}):
        with pytest.raises(InputError):
            solve(problem, algorithm=Restarts(**wrong))
