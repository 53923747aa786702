"""When a run is given up for another attempt."""

import casadi as ca
import numpy as np
import pytest

from degenopt import from_casadi, from_numpy, solve
from degenopt.protocols import Move
from degenopt_plugins.algorithm.restarts import Restarts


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
