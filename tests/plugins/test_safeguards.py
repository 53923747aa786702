"""Each safeguard of the default method, on a small problem that needs it."""

import casadi as ca
import numpy as np
import pytest

from degenopt import from_casadi, from_numpy, solve
from degenopt.protocols import Move
from degenopt_plugins.algorithm.restarts import Restarts
from degenopt_plugins.globalization.parts import Filter, Measures, Slopes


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


class Returning:
    """A hook that comes near the minimum of x², leaps away, and returns by thirds."""

    def moves(self, iterate, context):
        for x in (1e-3, *3.0 ** np.arange(20, -30, -1)):
            yield Move(iterate.moved(np.array([x]), iterate.multipliers), "returning", 0.0)


def test_an_attempt_on_its_way_back_is_not_given_up():
    algorithm = Restarts("hook-only", (), patience=10, revisions=1)
    problem = from_numpy(lambda x: x[0] ** 2, [1.0])
    result = solve(problem, algorithm=algorithm, globalization=Returning(), scaling=False)
    assert result.success
    assert sum(it.x[0] == 1e-3 for it in result.history) == 1


@pytest.mark.parametrize("size", [2, 4, 150])
def test_growing_multipliers_do_not_damp_an_unrelated_variable(size):
    """At (1, 0, …) the unit sphere touches the box, so their multipliers grow together."""
    q, p = ca.SX.sym("q", size), ca.SX.sym("p")
    nlp = {"x": ca.vertcat(q, p), "f": (p - 1) ** 2, "g": ca.sumsqr(q)}
    limit = np.append(np.ones(size), np.inf)
    result = solve(from_casadi(nlp, np.eye(size + 1)[0], lbx=-limit, ubx=limit, lbg=1, ubg=1))
    assert result.x[-1] == pytest.approx(1)
    assert result.iterations < 40


@pytest.mark.parametrize("limit", [1e6, 1e15])
def test_huge_bounds_are_no_unit(limit):
    def iterations(limit):
        def rosenbrock(x):
            return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

        result = solve(from_numpy(rosenbrock, [0, 0], lower=-limit, upper=limit))
        assert result.x == pytest.approx([1, 1])
        return result.iterations

    assert iterations(limit) <= iterations(np.inf) + 5


@pytest.mark.parametrize("seed", range(3))
def test_a_start_near_a_solution_stays_near_it(seed):
    """The shallow minimum at (1, 1) is close to a bound, from which a barrier drives far away."""
    problem = from_numpy(
        lambda x: -1e-2 * np.cos(20 * (x[0] - 1)),
        1 + 1e-3 * np.random.default_rng(seed).uniform(-1, 1, 2),
        constraints=lambda x: [x[1] - x[0] ** 2],
        constraint_lower=0,
        lower=0.9,
        upper=9,
    )
    result = solve(problem)
    assert result.x == pytest.approx([1, 1])
    assert result.iterations <= 4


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


def recycle(feed):
    """A loop whose purge holds traces, with one degree of freedom: the share that is purged."""
    x, share = ca.SX.sym("x", 30), ca.SX.sym("share")
    rows = ca.vertcat(x[0] - feed - (1 - share) * x[1], 2 * x[1:] * (1 + x[1:]) - x[:-1])
    nlp = {"x": ca.vertcat(x, share), "f": (share - 0.3) ** 2, "g": rows}
    return from_casadi(nlp, np.append(0.5 ** np.arange(1, 31), 0.9), lbx=0, ubx=1, lbg=0, ubg=0)


def test_few_degrees_of_freedom_get_unstabilized_steps_that_keep_the_traces():
    result = solve(recycle(0.4))
    assert result.x[-1] == pytest.approx(0.3)
    assert result.history[0].stabilization <= 1e-14
    assert all(it.x[-2] < 1e-6 for it in result.history)


def test_a_warm_start_with_few_degrees_of_freedom_gets_sqp_steps():
    result = solve(recycle(0.41), x0=solve(recycle(0.4)))
    assert (result.success, result.phases[0]) == (True, "filter")
    assert result.iterations <= 4


@pytest.mark.parametrize("limit", [1e10, 1e14, 1e19])
def test_huge_bounds_do_not_hide_a_violation(limit):
    """The point of the line x₀ + x₁ = 1 that is nearest to (2, 0)."""
    problem = from_numpy(
        lambda x: (x[0] - 2) ** 2 + x[1] ** 2,
        [0, 0, 7],
        constraints=lambda x: [np.exp(x[0] + x[1]) - np.e],
        constraint_lower=0,
        lower=[-limit, -limit, 0],
        upper=limit,
    )
    result = solve(problem)
    assert result.x[:2] == pytest.approx([1.5, -0.5])
    assert result.iterations < 15


def test_the_watchdog_takes_no_step_whose_rise_the_violation_does_not_explain():
    """√(1 + x²) makes Newton's steps overshoot, so that the line search halves them often."""
    problem = from_numpy(lambda x: np.sum(np.sqrt(1 + x**2)), [30.0, -70.0, 200.0])
    objectives = [it.objective for it in solve(problem, "ssqp", globalization="barrier").history]
    assert objectives == sorted(objectives, reverse=True)
