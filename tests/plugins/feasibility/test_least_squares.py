"""The feasibility phase by itself, and the way to and from it."""

import numpy as np
import pytest

from degenopt import from_numpy, solve
from degenopt.protocols import Context, Iterate, Move
from degenopt.testing import ConformanceError, check_feasibility
from degenopt_plugins.algorithm.restarts import Restarts
from degenopt_plugins.feasibility.least_squares import LeastSquares
from support import Scripted


def equations(rows, x0, objective=lambda x: 0.0, **keywords):
    return from_numpy(objective, x0, constraints=rows, **{"constraint_lower": 0} | keywords)


def phase(problem):
    return [it.iterate for it in LeastSquares().moves(Iterate.at(problem), Context())]


class Stuck:
    """A hook that changes nothing."""

    def moves(self, iterate, context):
        while True:
            yield Move(iterate, "stuck", 0.0)


class Idle:
    def moves(self, iterate, context):
        yield from ()


def test_a_regular_root_is_reached_quadratically_whatever_the_objective():
    points = phase(equations(lambda x: x**2 - 2, [3.0], lambda x: -1e9 * x[0] ** 4))
    errors = [abs(it.x[0] - 2**0.5) for it in points]
    assert errors[-1] < 1e-8
    assert errors[-1] < errors[-2] ** 1.7


def test_it_keeps_clear_of_the_singular_jacobian_that_newtons_step_meets():
    """At (1, 1) the rows x·y = 2 and x + y = 3 + (x − y)³ are parallel."""
    rows = lambda x: [x[0] * x[1] - 2, x[0] ** 2 + x[1] ** 2 - 5]  # noqa: E731
    assert sorted(phase(equations(rows, [1.0, 1.0 + 1e-3]))[-1].x) == pytest.approx([1, 2])


def test_a_large_residual_takes_newtons_few_steps():
    """For r = (x + 1, −2x² + x − 1) Gauss and Newton's method leaves the minimum at 0."""
    points = phase(equations(lambda x: [np.sinh(x[0]) + 1, -2 * x[0] ** 2 + x[0] - 1], [1.0]))
    assert points[-1].x == pytest.approx([0], abs=1e-3)
    assert points[-1].is_locally_infeasible
    assert len(points) <= 10


def test_it_stays_within_the_bounds_and_ends_on_the_one_that_is_in_the_way():
    points = phase(equations(lambda x: [x @ x - 9], [0.5, 0.2], lower=0, upper=[1, 2]))
    assert points[-1].x == pytest.approx([1, 2], abs=1e-2)
    assert points[-1].is_locally_infeasible


def test_linear_rows_are_not_given_up_for_curved_ones():
    end = phase(equations(lambda x: [x[0] - 2, x[0] ** 2], [5.0]))[-1]
    assert end.x == pytest.approx([2], abs=1e-2)


@pytest.mark.parametrize("start", [[0.0, 0.0], [1.0, -1.0]])
def test_it_leaves_a_saddle_of_the_violation(start):
    assert phase(equations(lambda x: [x[0] * x[1] - 1], start))[-1].x.prod() == pytest.approx(1)


def test_the_check_rejects_a_phase_that_does_nothing():
    with pytest.raises(ConformanceError, match="finds_a_feasible_point"):
        check_feasibility(Idle())


@pytest.mark.parametrize("algorithm", [Restarts("hook-only", (), patience=5), Scripted([3, 4])])
def test_it_restores_feasibility_for_any_hook_and_any_algorithm(algorithm):
    problem = equations(lambda x: [x @ x - 1], [3.0, 4.0], lambda x: x[0])
    hook = {"globalization": Stuck()} if isinstance(algorithm, Restarts) else {}
    result = solve(problem, algorithm=algorithm, **hook)
    assert result.x @ result.x == pytest.approx(1)
    assert "feasibility" in result.phases


@pytest.mark.filterwarnings("ignore::degenopt.ComponentWarning")
def test_only_the_phase_concludes_that_a_problem_is_locally_infeasible():
    problem = equations(lambda x: [x[0] ** 2 + 1], [3.0], lambda x: x[0])
    found = solve(problem, algorithm=Scripted([2.0]))
    assert (found.status, found.x[0]) == ("infeasible", pytest.approx(0, abs=1e-2))
    assert solve(problem, algorithm=Scripted([2.0]), feasibility=Idle()).status == "stalled"
    assert solve(problem, assisted=False).status == "stalled"


def test_a_false_minimum_of_the_violation_is_left_from_another_start():
    """x³ − 3x + 3 has its only root at −2.1, and a positive minimum at 1."""
    result = solve(equations(lambda x: x**3 - 3 * x + 3, [1.0], lambda x: x[0]))
    assert result.success
    assert result.x == pytest.approx([min(np.roots([1, 0, -3, 3]).real)])


def test_no_finish_and_no_lp_is_tried_far_from_feasible():
    """η is small beside this slope, although the violation is not."""
    problem = equations(lambda x: [x @ x + 1], [3.0, 1.0], lambda x: 1e9 * x[0])
    result = solve(problem, "interior-point", scaling=False, assisted=False, max_iterations=50)
    assert result.phases == ("barrier",)
    assert not result.usage["adjuster"].calls
