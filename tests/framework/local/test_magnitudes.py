"""The sizes by which a point is judged do not depend on the user's units."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from degenopt import (
    Problem,
    check_optimality,
    from_numpy,
    polish,
    solve,
)
from degenopt.protocols import Move
from degenopt.testing import degenerate_problems
from support import (
    Scripted,
    powers_of_ten,
    rescaled,
)


@given(degenerate_problems(), st.data(), st.booleans())
def test_no_units_make_a_wrong_point_optimal(known, data, scaling):
    problem = known.problem
    units, rows = data.draw(powers_of_ten(problem.n, 9)), data.draw(powers_of_ten(problem.m, 9))
    [factor] = data.draw(powers_of_ten(1, 12))
    other = rescaled(problem, units, rows, factor)
    x, y = units * known.start(1e-3).x, factor * known.multipliers / rows
    if abs(x / units - known.solution).max() > 1e-4:
        unmoved = {"max_iterations": 0, "scaling": scaling}
        assert solve(other, x0=x, multipliers=y, **unmoved).status == "iteration_limit"
        assert polish(other, x, y, tol=1e-8, **unmoved).status in ("iteration_limit", "stalled")
        assert not check_optimality(other, x, y)


def test_a_variable_near_a_million_does_not_pass_untouched():
    problem = from_numpy(lambda x: (x[0] / 1e9 - 2) ** 2 + (x[1] - 1) ** 2, [1e9, 1])
    for scaling in (True, False):
        assert solve(problem, max_iterations=0, scaling=scaling).status == "iteration_limit"
        assert solve(problem, scaling=scaling).x == pytest.approx([2e9, 1])


@pytest.mark.parametrize("scaling", [True, False])
@pytest.mark.parametrize(
    ("row", "status"),
    [(lambda x: x[0] * x[1], "stalled"), (lambda x: x[0] + x[1], "optimal")],
    ids=["xy", "x+y"],
)
def test_a_tiny_equation_is_not_met_by_zeros(row, status, scaling):
    """From 0 a Newton step solves the sum. The product has no slope there."""
    problem = from_numpy(
        lambda x: 0.0, [1, 1], constraints=lambda x: row(x) - 1e-14, constraint_lower=0, lower=0
    )
    misled = solve(problem, algorithm=Scripted([0, 0]), scaling=scaling)
    assert misled.status == status
    assert status == "stalled" or row(misled.x) == pytest.approx(1e-14, rel=1e-6, abs=0)
    assert not check_optimality(problem, [0, 0])
    result = solve(problem, scaling=scaling)
    assert result.success
    assert row(result.x) == pytest.approx(1e-14, rel=1e-6, abs=0)


def test_a_revised_scaling_excuses_no_slope_at_a_point_that_has_run_away():
    """(x − y)⁴ is 10¹¹⁶ there. Beside x⁴ that is rounding error, but the run began at order 1."""

    class RunsAway:
        def run(self, iterate, context):
            far = context.rescaled(iterate.moved(np.array([1e37, 2e37]), iterate.multipliers))
            valley = np.array([1e37, 1e37 + 1e29]) / far.form.units
            yield Move(far.moved(valley, far.multipliers), "away", 0.0)

    problem = from_numpy(lambda v: (v[0] - v[1]) ** 4, [1, 2])
    result = solve(problem, algorithm=RunsAway())
    assert result.status == "stalled"
    assert result.objective == 1


def test_the_ph_of_a_weak_acid():
    """With [A⁻] = [H⁺] − [OH⁻], the balances reduce to a cubic in [H⁺]."""
    acid, water, total = 1.8e-5, 1e-14, 1e-4

    def laws(c):
        hydrogen, hydroxide, whole, anion = c
        products = hydrogen * hydroxide - water, hydrogen * anion - acid * whole
        return [*products, whole + anion - total, hydrogen - hydroxide - anion]

    problem = from_numpy(lambda c: 0.0, [0.1] * 4, constraints=laws, constraint_lower=0, lower=0)
    hydrogen = np.roots([1, acid, -acid * total - water, -acid * water]).real.max()
    assert solve(problem).x[:2] == pytest.approx([hydrogen, water / hydrogen], rel=1e-6, abs=0)


def test_rounding_in_large_terms_is_forgiven():
    """No pair of doubles makes this row smaller than 10⁻⁷, short of luck."""

    def rows(x):
        return [1e10 * (x[0] ** 2 - 2), 1e10 * (x[0] * x[1] - 3)]

    problem = from_numpy(lambda x: 0.0, [1, 1], constraints=rows, constraint_lower=0)
    for result in (
        solve(problem),
        solve(problem, scaling=False),
        polish(problem, [1.4142, 2.1213]),
    ):
        assert result.success
        assert result.x == pytest.approx([2**0.5, 3 / 2**0.5], rel=1e-12)
        assert abs(problem.constraints(result.x)).max() > 1e-6
        assert check_optimality(problem, result)


def test_rounding_does_not_excuse_a_point_that_has_run_away():
    problem = Problem(
        lambda x: 0.0,
        [0, 0],
        gradient=np.zeros_like,
        constraints=lambda x: [x[0] - x[1] - 1, x[0] - x[1] - 2],
        jacobian=lambda x: [[1, -1], [1, -1]],
        constraint_lower=0,
    )
    assert solve(problem, algorithm=Scripted([1e15 + 1.5, 1e15])).status == "stalled"
