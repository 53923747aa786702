"""The subproblems' steps and their stabilization."""

import numpy as np
import pytest

from degenopt import (
    from_numpy,
    solve,
    testing,
)
from degenopt.protocols import Context, Iterate, Stabilization
from degenopt_plugins.subproblem.extrapolated import Extrapolated
from support import HS71_X, hs71


def test_subspace_stabilization_is_sqp_where_the_gradients_are_independent():
    known, contexts = (
        testing.FAMILIES["regular"](0),
        [Context(subproblem=it) for it in ("subspace", "sqp", "ssqp")],
    )
    iterate = known.start(1e-4, "interior")
    ours, plain, stabilized = (
        it.subproblem.step(iterate, Stabilization(0.1, iterate.multipliers), it).direction
        for it in contexts
    )
    assert ours == pytest.approx(plain, abs=1e-12)
    assert stabilized != pytest.approx(plain, abs=1e-7)


def test_subspace_stabilization_holds_the_multiplier_where_it_is_free():
    """Along the null space of the gradients SQP moves λ by O(1); this moves it by O(δ)."""
    known, context = testing.degenerate_problem(), Context(subproblem="subspace")
    iterate = known.start(1e-6, "interior")
    step = context.subproblem.step(iterate, Stabilization(1e-5, iterate.multipliers), context)
    assert abs(step.multipliers - iterate.multipliers).max() < 1e-5
    assert solve(hs71(), "ssqpa", subproblem="subspace").x == pytest.approx(HS71_X, abs=1e-6)


def test_rows_are_stabilized_and_bounds_are_not():
    """For min z at z = 0 the row gives way by μ(λ⁺ − center), with λ⁺ = 1."""

    def step(**limit):
        iterate, context = Iterate.at(from_numpy(np.sum, [0.0], **limit), None, None), Context()
        iterate = iterate.with_multipliers(np.ones(1))
        return context.subproblem.step(iterate, Stabilization(0.1, np.full(1, 0.5)), context)

    assert step(constraints=lambda z: -z).direction == pytest.approx([-0.05])
    assert step(lower=0).direction == pytest.approx([0], abs=1e-17)


def test_the_doubled_step_lands_on_a_double_root():
    """For min z² with z² = 0 and λ = −1, Newton's step is −z/2."""
    problem = from_numpy(lambda z: z[0] ** 2, [0], constraints=lambda z: z**2, constraint_lower=0)
    iterate, context = Iterate.at(problem, [1e-2], [-1.0]), Context()
    step = Extrapolated("sqp").step(iterate, Stabilization(0.0, iterate.multipliers), context)
    assert step.direction == pytest.approx([-1e-2])
    assert context.usage["subproblem"].components["sqp"].calls == 1


def test_a_step_that_converges_fast_is_not_doubled():
    iterate = Iterate.at(from_numpy(lambda z: (z[0] - 3) ** 2, [0]))
    step = Extrapolated().step(iterate, Stabilization(1.0, iterate.multipliers), Context())
    assert step.direction == pytest.approx([3])


@pytest.mark.parametrize("multiplier", [-1.0, 0.0, 1.5])
def test_auto_is_fast_at_a_critical_multiplier(multiplier):
    problem = from_numpy(lambda z: z[0] ** 2, [0], constraints=lambda z: z**2, constraint_lower=0)
    result = solve(problem, x0=[1e-2], multipliers=[multiplier], tol=1e-12)
    assert result.success
    assert result.iterations <= 5
