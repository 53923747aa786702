"""Complementarity pairs: stating, solving, judging and diagnosing them."""

import numpy as np
import pytest

import degenopt
from degenopt import check_optimality, from_numpy, solve
from support import both, corner, scholtes4


def ralph1():
    return from_numpy(
        lambda z: 2 * z[0] - z[1],
        [1, 3],
        lower=0,
        complementarity=lambda z: (z[1:], z[1:] - z[:1]),
    )


@pytest.mark.parametrize("make", [scholtes4, ralph1])
def test_a_solution_without_multipliers_is_a_success(make):
    result = solve(problem := make())
    assert (result.success, result.stationarity) == (True, "B")
    assert np.abs(result.x).max() <= 1e-9
    assert check_optimality(problem, 0 * result.x).stationarity == "B"
    assert result.to_dict()["stationarity"] == "B"


def test_a_corner_from_which_a_branch_leads_down_is_left():
    problem = from_numpy(corner, [0, 0], complementarity=both)
    verdict = check_optimality(problem, [0, 0])
    assert not verdict
    assert verdict.better[0] > 0 == verdict.better[1]
    assert solve(problem, multipliers=[4, -2, 0]).x == pytest.approx([2, 0], abs=1e-8)


@pytest.mark.parametrize("side", [0, 1])
def test_negative_curvature_on_either_branch_refutes_a_corner(side):
    problem = from_numpy(
        lambda x: x[1 - side] ** 2 - x[side] ** 2, [0, 0], upper=1, complementarity=both
    )
    assert check_optimality(problem, [0, 0]).better[side] > 0


def test_negative_curvature_between_the_branches_refutes_nothing():
    problem = from_numpy(lambda x: x @ x - 4 * x[0] * x[1], [1, 1], complementarity=both)
    assert check_optimality(problem, [0, 0]).stationarity == "strong"


def test_a_tiny_product_is_no_pair():
    problem = from_numpy(lambda x: (x - 1e-5) @ (x - 1e-5), [1, 1], complementarity=both)
    assert not check_optimality(problem, [1e-5, 1e-5])


def test_infeasible_means_on_every_branch():
    assert solve(from_numpy(corner, [2, 2], lower=1, complementarity=both)).status == "infeasible"
    far = from_numpy(  # the violation is least near (1, 0.1), but only x₀ = 0 is feasible
        corner,
        [1, 0],
        constraints=lambda x: [0.1 - x[1], 10 - 10 * x[0] - x[1]],
        complementarity=both,
    )
    for method in ("auto", "ssqpa"):
        assert solve(far, method).x == pytest.approx([0, 10], abs=1e-7)


def test_a_side_that_is_open_only_by_the_points_error_hides_no_descent():
    """A tiny factor lets x₁ ≤ 0 be violated, and a large one makes that side 10⁻⁵."""
    problem = from_numpy(
        lambda x: (x[0] - 1) ** 2 - 1e-3 * x[1],
        [0, 0],
        constraints=lambda x: [1e-2 * x[1]],
        complementarity=lambda x: (x[:1], 100 * x[1:]),
    )
    assert not check_optimality(problem, [0, 1e-7], [0.1, 2, 0, 0])


def test_polish_stays_at_a_corner():
    assert degenopt.polish(scholtes4(), [1e-7, 0, 0]).stationarity == "B"
    stayed = degenopt.polish(from_numpy(corner, [0, 0], complementarity=both), [0, 0])
    assert (stayed.status, np.abs(stayed.x).max() < 1e-6) == ("stalled", True)


def test_an_unbounded_problem_with_pairs():
    problem = from_numpy(lambda x: corner(x) + x[2], [1, 1, 0], complementarity=both)
    assert solve(problem).status == "unbounded"
