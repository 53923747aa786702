"""What is unique is given, and only the rest is refused."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from degenopt import InputError, from_numpy, sensitivity, solve
from support import at_solution, near

NAN = np.nan


def generators():
    """Two at cost 10 share what a third at cost 4 leaves of a load. Each can make up to 50."""
    return at_solution(
        lambda x, p: p[1] * x[0] + 10 * x[1] + 4 * x[2],
        [0, 0, 0],
        parameters=[110.0, 10.0],
        constraints=lambda x, p: [sum(x) - p[0]],
        constraint_lower=0,
        lower=0,
        upper=50,
    )


def test_the_price_of_a_load_that_tied_generators_share():
    one = generators().along([1, 0], partial=True)
    assert [one.objective, *one.x] == near([10, NAN, NAN, 0])
    with pytest.raises(InputError, match=r"not isolated.*partial=True"):
        generators().along([1, 0])


def test_a_change_that_breaks_the_tie_is_priced_at_the_end_that_it_favours():
    """Dearer, the first makes the 10 that it must. Cheaper, it makes all that it can."""
    found = generators()
    assert [found.along([0, it], partial=True).objective for it in (1, -1)] == near([10, -50])
    with pytest.raises(InputError, match="partial=True"):
        found.along([0, 1])


def test_a_variable_that_varies_only_as_the_solutions_curve_is_not_unique():
    problem = from_numpy(
        lambda x, p: (x[2] - p) ** 2,
        [1, 0, 0],
        parameters=0.0,
        constraints=lambda x, p: [x[0] ** 2 + x[1] ** 2 - 1],
        constraint_lower=0,
    )
    assert sensitivity(problem).along(1, partial=True).x == near([NAN, NAN, 1])


def test_a_vertex_that_the_change_opens_into_an_edge():
    """With x ≤ p and −x ≤ p, any x between them will do."""
    found = at_solution(
        lambda x, p: x[1],
        [1, 1],
        parameters=0.0,
        constraints=lambda x, p: [x[0] - p, -x[0] - p, p - x[1]],
    )
    assert found.along(1, partial=True).x == near([NAN, 1])


def test_limits_that_part_where_nothing_presses_on_them():
    problem = from_numpy(
        lambda x: (x[0] - 0.8) ** 2 + (x[1] - 0.6) ** 2 + (x[0] + x[1] - 0.8 - 0.6) ** 2 / 2,
        [0, 0],
        lower=[0.8, -np.inf],
        upper=[0.8, np.inf],
    )
    found = sensitivity(problem, solve(problem))
    assert found.along(lower=[-1, 0], upper=[1, 0]).x == near([0, 0])


def test_a_solution_that_curvature_pins_has_the_derivative_zero():
    """x² ≤ y ≤ 0 leaves one point."""
    found = at_solution(
        lambda x, p: (x[0] - p) ** 2 + x[1] ** 2,
        [0, 0],
        parameters=0.0,
        constraints=lambda x, p: [x[0] ** 2 - x[1], x[1]],
    )
    assert found.jacobian == near([[0], [0]])


def lcp_solution(matrix, q):
    for basis in map(np.array, itertools.product([False, True], repeat=q.size)):
        x = np.zeros(q.size)
        x[basis] = np.linalg.solve(matrix[basis][:, basis], -q[basis])
        if min(x.min(), (matrix @ x + q).min()) >= -1e-13:
            return x
    raise AssertionError("a positive definite problem has a solution")


@settings(max_examples=15)
@given(st.integers(0, 10_000))
def test_derivatives_at_biactive_pairs_match_re_solves(seed):
    rng, step = np.random.default_rng(seed), 1e-6
    matrix = (root := rng.normal(size=(3, 3))) @ root.T + np.eye(3)
    x, slack = np.array([0.0, 0, rng.integers(2)]), np.array([0.0, rng.integers(2), 0])
    problem = from_numpy(
        lambda x, q: 0.0,
        x,
        parameters=slack - matrix @ x,
        complementarity=lambda x, q: (x, matrix @ x + q),
    )
    found = sensitivity(problem)
    for rates in rng.normal(size=(3, 3)):
        again = lcp_solution(matrix, problem.parameters + step * rates)
        assert found.along(rates).x == near((again - x) / step)
    assert not found.is_differentiable


def test_a_solution_that_splits_over_two_branches():
    """As p rises, either of the first two follows it. The third always does."""
    found = at_solution(
        lambda x, p: (x - p) @ (x - p) + 3 * p,
        np.zeros(3),
        parameters=0.0,
        complementarity=lambda x, p: (x[:1], x[1:2]),
    )
    assert found.along(-1).x == near([0, 0, -1])
    with pytest.raises(InputError, match=r"splits into several, on the branches of pair\[0\]"):
        found.along(1)
    one = found.along(1, partial=True)
    assert [one.objective, *one.x] == near([3, NAN, NAN, 1])


def test_a_solution_that_splits_over_two_faces_of_a_cone():
    """On x ≥ 0 the curvature is positive, and both (p, 0) and (0, p) are minima."""
    found = at_solution(
        lambda x, p: (x - p) @ (x - p) + 6 * x[0] * x[1], [0, 0], parameters=0.0, lower=0
    )
    assert found.along(-1).x == near([0, 0])
    with pytest.raises(InputError, match="splits into several"):
        found.along(1)


def test_many_biactive_pairs_limit_only_what_they_are_connected_with():
    problem = from_numpy(
        lambda x, p: 0.0,
        np.zeros(12),
        parameters=np.zeros(12),
        complementarity=lambda x, p: (x, x - p),
    )
    found, first = sensitivity(problem), np.eye(12)[0]
    assert [found.along(first).x, found.along(-first).x] == near([first, 0 * first])
    with pytest.raises(InputError, match="too many branches"):
        found.along(1)


def test_a_variable_whose_rate_differs_among_the_solutions():
    """y = p·x is 0 in all of them, but its rate is x."""
    found = at_solution(
        lambda x, p: x[2],
        [0.3, 0, 1],
        parameters=0.0,
        constraints=lambda x, p: [x[1] - p * x[0]],
        constraint_lower=0,
        lower=[0, -5, 0],
        upper=1,
    )
    assert found.along(1, partial=True).x == near([NAN, NAN, 0])


def test_a_large_cost_elsewhere_does_not_hide_that_a_tie_is_broken():
    found = at_solution(
        lambda x, p: (1 + p) * x[0] + x[1] + (1 + 1e7 * p) * x[2],
        [0.5, 0.5, 1],
        parameters=0.0,
        constraints=lambda x, p: [1 - x[0] - x[1]],
        lower=[0, 0, 1],
    )
    assert found.along(1, partial=True).objective == pytest.approx(1e7, abs=1e-3)


def test_an_equality_at_zero_whose_limits_part():
    """With 0 ≤ 2y − x ≤ t and x pinned at 0, y rises at half the rate."""
    found = at_solution(
        lambda x: x[0] + (x[1] - 1) ** 2,
        [1, 1],
        constraints=lambda x: [2 * x[1] - x[0]],
        constraint_lower=0,
        lower=[0, -9],
        upper=[0, 9],
    )
    assert found.along(constraint_upper=1).x == near([0, 0.5])


def test_tied_solutions_on_a_curve_leave_the_other_rates():
    found = at_solution(
        lambda x, p: (x[0] * x[1] - p) ** 2 + (x[2] - p) ** 2, [2, 1, 1], parameters=1
    )
    rates = found.along(1, partial=True)
    assert [rates.objective, *rates.x] == near([0, np.nan, np.nan, 1])


@pytest.mark.parametrize("power", [3, 4])
def test_rows_that_part_at_a_higher_order_give_no_rate(power):
    """0 ≤ y ≤ −xᵏ keeps x from following p upwards, which no linearization shows."""
    rows = {"constraints": lambda x, p: [x[1] + x[0] ** power, -x[1]], "parameters": 0}
    found = at_solution(lambda x, p: (x[0] - p) ** 2 + x[1] ** 2, [0, 0], **rows)
    with pytest.raises(InputError, match="at a higher order"):
        found.along(1)


def test_a_multiplier_apart_from_curved_dependent_rows_has_its_rate():
    """y is held at 0 by the multiplier −2p."""
    rows = {"constraints": lambda x, p: [x[0] - p, np.exp(x[0]) - np.exp(p)], "constraint_lower": 0}
    found = at_solution(
        lambda x, p: (x[0] - 3) ** 2 + (x[1] + p) ** 2, [1, 1], lower=0, parameters=2, **rows
    )
    assert found.along(1).bound_multipliers == near([0, -2])
