"""A well-posed model gets Newton's own steps, however ill-conditioned it is."""

import casadi as ca
import numpy as np
import pytest

from degenopt import from_casadi, from_numpy, solve
from degenopt.protocols import Context, Iterate
from degenopt_plugins.globalization.parts import Filter, Measures, Slopes


@pytest.mark.parametrize("hook", ["barrier", "filter", "multipliers"])
def test_a_hook_keeps_within_the_funnel(hook):
    """−x⁶ outruns any quadratic penalty on x² ≤ 1."""
    problem = from_numpy(lambda x: -1e4 * x[0] ** 6, [0.9], constraints=lambda x: x**2 - 1)

    def worst(most):
        context = Context(globalization=hook)
        context.most_violation = most
        moves = context.globalization.moves(Iterate.at(problem), context)
        return max(it.iterate.infeasibility for _, it in zip(range(30), moves, strict=False))

    assert worst(0.1) <= 0.1 < worst(np.inf)


def test_the_entry_of_an_infeasible_start_does_not_cap_the_violation_for_ever():
    test, down = Filter(1.0), Slopes(-1.0, 1.0)

    def accepts(here, trial):
        return test.accepts(Measures(*here, 0.0), down, 1.0, Measures(*trial, 1.0))

    assert accepts((1, 0), (0.1, 12))
    for objective in (12, 11):
        assert not accepts((0.1, objective), (5, 6))
        assert accepts((0.1, objective), (0.1, objective - 1))
    assert accepts((0.1, 10), (5, 6))


@pytest.mark.parametrize("n", [300, 1000, 3000])
def test_stabilization_does_not_hold_back_constraints_on_second_differences(n):
    """The highest curve with x″ ≥ −1 and both ends at 0 is t(1 − t)/2."""
    x, t = ca.SX.sym("x", n + 1), np.linspace(0, 1, n + 1)
    nlp = {"x": x, "f": -ca.sum1(x) / n, "g": 2 * x[1:-1] - x[2:] - x[:-2]}
    upper = np.r_[0, np.ones(n - 1), 0]
    result = solve(from_casadi(nlp, 0.5, lbx=0, ubx=upper, ubg=1 / n**2), max_iterations=60)
    assert result.success
    assert result.x == pytest.approx(t * (1 - t) / 2, abs=1e-4)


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


def test_the_filter_does_not_pay_any_price_for_less_violation():
    here, uphill = Measures(1.0, 1e13, 1e13), Slopes(1.0, -1.0)
    assert Filter(1.0).accepts(here, uphill, 1.0, Measures(0.5, 2e13, 2e13))
    assert not Filter(1.0).accepts(here, uphill, 1.0, Measures(0.5, 1e44, 1e44))


@pytest.mark.parametrize("start", [[30, 18, 6, 26], [60, -20, 40, 0], [-30, -30, 50, 5]])
def test_exponentials_from_afar(start):
    problem = from_numpy(
        lambda x: np.sum(np.exp(x) - 2 * x), start, constraints=lambda x: [np.log(16) - np.sum(x)]
    )
    result = solve(problem)
    assert result.x == pytest.approx(np.full(4, np.log(2)), abs=1e-6)
    assert max(it.objective for it in result.history) < 1e5 * result.start.objective


@pytest.mark.parametrize("size", [2, 4, 150])
def test_growing_multipliers_do_not_damp_an_unrelated_variable(size):
    """At (1, 0, …) the unit sphere touches the box, so their multipliers grow together."""
    q, p = ca.SX.sym("q", size), ca.SX.sym("p")
    nlp = {"x": ca.vertcat(q, p), "f": (p - 1) ** 2, "g": ca.sumsqr(q)}
    limit = np.append(np.ones(size), np.inf)
    result = solve(from_casadi(nlp, np.eye(size + 1)[0], lbx=-limit, ubx=limit, lbg=1, ubg=1))
    assert result.x[-1] == pytest.approx(1)
    assert result.iterations < 40


def test_a_flat_ray_does_not_carry_the_iterates_away():
    """Any x₀ = x₁ ≥ 0 is optimal, and the barrier of the bounds falls without end along them."""
    problem = from_numpy(lambda x: (x[0] - x[1]) ** 4, [30, 1], lower=0)
    result = solve(problem, algorithm="hook-only")
    assert result.success
    assert max(it.x.max() for it in result.history) < 1e6


def test_tau_rises_again_where_bounds_block_the_steps():
    """The nearest convex sequence to sin t that ends in two zeros, as in Yao's problem."""
    x, t = ca.SX.sym("x", n := 2000), np.linspace(0, 1, n)
    nlp = {"x": x, "f": ca.sumsqr(x - np.sin(t)) / 2, "g": x[:-2] - 2 * x[1:-1] + x[2:]}
    limit = np.append(np.full(n - 2, np.inf), [0, 0])
    result = solve(from_casadi(nlp, lbg=0, lbx=-limit, ubx=limit))
    assert result.success
    assert result.iterations < 80


def test_tau_falls_no_faster_than_many_like_rows_can_follow():
    """A polynomial that is to stay above sin t at 1,001 points."""
    x, t, k = ca.SX.sym("x", 20), np.linspace(0, 1, 1001), np.arange(1, 21)
    nlp = {"x": x, "f": ca.sum1((x**2 / 2 + x) / k), "g": ca.DM(t[:, None] ** (k - 1)) @ x}
    result = solve(from_casadi(nlp, lbg=np.sin(t)))
    assert result.success
    assert result.iterations < 80


def test_the_watchdog_takes_no_step_whose_rise_the_violation_does_not_explain():
    """√(1 + x²) makes Newton's steps overshoot, so that the line search halves them often."""
    problem = from_numpy(lambda x: np.sum(np.sqrt(1 + x**2)), [30.0, -70.0, 200.0])
    objectives = [it.objective for it in solve(problem, "ssqp", globalization="barrier").history]
    assert objectives == sorted(objectives, reverse=True)
