"""The hand-over from a globalization to the local method."""

from degenopt import (
    from_numpy,
    solve,
)
from degenopt_plugins.methods import AUTO

CRITICAL_VERTEX = from_numpy(
    lambda z: z[0],
    [0.05, 0.05],
    constraints=lambda z: [-z[0], z[1] ** 2 - z[0]],
    multipliers=[1, 0],
)


def test_auto_identifies_and_adjusts_when_its_finish_is_slow():
    """At a critical multiplier η falls fourfold in each step, which takes 16 steps to 10⁻¹²."""
    plain = {"tol": 1e-12, "subproblem": AUTO.subproblem.inner}  # doubled steps would not be slow
    result = solve(CRITICAL_VERTEX, lp="pulp", **plain)
    assert result.success
    assert sum(record.adjusted for record in result.history) == 1
    assert result.usage["active_set"].components["id0"].calls == 1
    assert result.iterations <= 8
    assert solve(CRITICAL_VERTEX, adjuster="none", **plain).iterations >= 15
