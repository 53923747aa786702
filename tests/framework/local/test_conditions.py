"""Each part of the KKT check, at a point that fails that part alone."""

import numpy as np
import pytest

from degenopt import Scaling, from_numpy, solve

AS_GIVEN = Scaling(1.0, 1.0, 1.0)


def judged(objective, x, multipliers=None, scaling=True, **arguments):
    problem = from_numpy(objective, x, **arguments)
    multipliers = np.zeros(problem.m) if multipliers is None else multipliers
    return solve(problem, multipliers=multipliers, max_iterations=0, scaling=scaling)


def has_error(result, error):
    return not result.success and result.kkt_error == pytest.approx(error, rel=1e-2)


@pytest.mark.parametrize(("sign", "lower"), [(1, -np.inf), (1, 0), (-1, 0)])
def test_feasibility_counts_in_the_users_units(sign, lower):
    def at(gap):
        row = {"constraints": lambda x: sign * 1e6 * (x[0] - x[1]), "constraint_lower": lower}
        return judged(lambda x: 0.0, [1 + gap, 1], **row)

    assert at(0).success
    assert has_error(at(2e-11), 2e-5)


@pytest.mark.parametrize("limit", [1.0, 1e4])
def test_a_violation_counts_the_same_at_any_origin(limit):
    row = {"constraints": lambda x: x, "constraint_lower": limit, "constraint_upper": limit}
    assert judged(lambda x: 0.0, [limit + 5e-9], **row).success
    assert has_error(judged(lambda x: 0.0, [limit + 5e-5], **row), 5e-5)


def test_stationarity_counts_in_the_users_units():
    assert has_error(judged(lambda x: 1e6 * (x[0] - 1) ** 2, [1 + 2e-11]), 4e-5)


def test_stationarity_counts_against_the_gradient():
    def at(multiplier):
        return judged(lambda x: -1e5 * x[0], [1.0], [multiplier], constraints=lambda x: x - 1)

    assert at(1e5 + 1e-4).success
    assert has_error(at(1e5 + 1), 1e-5)


@pytest.mark.parametrize("row", [1.0, 2.0**-4])
def test_a_weakly_active_row_needs_a_small_multiplier_or_a_small_slack(row):
    """Their product is 10⁻¹⁰, and the scaling hides the multiplier."""
    gap, scaling = 1e-5, Scaling(1.0, row, 2.0**-20)
    result = judged(
        lambda x: (x[0] - 1) ** 2 / 2, [1 - gap], [gap], scaling, constraints=lambda x: x - 1
    )
    assert has_error(result, gap)


@pytest.mark.parametrize("scaling", [AS_GIVEN, Scaling(1.0, 4.0, 0.25)])
def test_a_large_multiplier_needs_a_smaller_slack(scaling):
    """The slack is 10⁻¹⁰, and closing it would gain 10⁻⁴."""
    row = {"constraints": lambda x: 1e-6 * x - 1}
    assert has_error(judged(lambda x: -x[0], [1e6 - 1e-4], [1e6], scaling, **row), 1e-4)


def test_a_far_row_may_keep_a_multiplier_as_small_as_the_tolerance():
    def at(multiplier):
        row = {"constraints": lambda x: x[1] - 1e3, "lower": [0, -np.inf]}
        return judged(lambda x: x[0] + (x[1] - 1) ** 2, [0, 1], [multiplier], AS_GIVEN, **row)

    assert at(1e-9).success
    assert has_error(at(1e-5), 1e-5)


@pytest.mark.parametrize("scaling", [AS_GIVEN, Scaling(1.0, 1.0, 2.0**20)])
def test_the_runs_scaling_has_no_say(scaling):
    """Both slopes are below tol, and only the second point is further than that from 1."""
    assert judged(lambda x: 1e-3 * (x[0] - 1) ** 2, [1 + 5e-10], None, scaling).success
    near = judged(lambda x: 1e-3 * (x[0] - 1) ** 2, [1 + 5e-7], None, scaling)
    assert near.status == "iteration_limit"


@pytest.mark.parametrize("row", [1e-12, 1e-20])
def test_a_tiny_row_counts_against_its_terms(row):
    """Of terms 2 + 1 in units of `row`, 1 is left; or, with the multiplier, 1 of 2 is slack."""
    limit = {"constraint_upper": row, "constraints": lambda x: row * x}
    assert has_error(judged(lambda x: 0.0, [2.0], None, AS_GIVEN, **limit), 1 / 3)
    assert not judged(
        lambda x: -row * x[0], [0.5], [1.0], Scaling(1.0, 1.0, 1 / row), **limit
    ).success
    assert judged(lambda x: 0.0, [0.5], None, AS_GIVEN, **limit).success


def test_multipliers_that_cancel_do_not_hide_a_slope():
    """With x = y as two inequalities the multipliers may be 10¹⁷ each, and absorb any gradient."""
    problem = from_numpy(
        lambda x: (x[0] - 1) ** 2 + (x[1] - 1) ** 2,
        [1 + 1e-5, 1 + 1e-5],
        constraints=lambda x: [x[0] - x[1], x[1] - x[0]],
    )
    result = solve(problem, x0=[1, 1], multipliers=[1e13, 1e13])
    assert result.success
    assert abs(result.constraint_multipliers).max() < 1


def test_a_start_that_is_a_solution_is_kept():
    problem = from_numpy(np.sum, [-1, -1], constraints=lambda x: x @ x - 2, lower=-5)
    result = solve(problem)
    assert result.phases == ("estimate",)
    assert (result.x.tolist(), *result.constraint_multipliers) == ([-1, -1], pytest.approx(0.5))
