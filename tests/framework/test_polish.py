"""`polish`, from rough solutions and from worse."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from degenopt import from_numpy, polish, solve
from degenopt._comparison.peers import Limits, ipopt
from degenopt.testing import FAMILIES, degenerate_problems
from support import kkt_error


@pytest.mark.parametrize("family", ["convex", "weak-only", "scaled"])
@pytest.mark.parametrize("with_multipliers", [True, False])
def test_polish_takes_ipopts_answer_to_full_accuracy(family, with_multipliers):
    for known in map(FAMILIES[family], range(3)):
        rough = ipopt(known.problem, known.problem.x0, 1e-8, Limits(10))()
        assert 1e-7 < abs(rough.x - known.solution).max() < 1e-2
        result = polish(known.problem, rough.x, rough.multipliers if with_multipliers else None)
        assert result.success
        assert result.x == pytest.approx(known.solution, abs=1e-10)


@given(degenerate_problems(), st.sampled_from([0, 1e-12, 1e-3, 1, 10]))
def test_polish_never_returns_a_worse_point(known, delta):
    start = known.start(delta)
    given = solve(known.problem, x0=start.x, multipliers=start.multipliers, max_iterations=0)
    result = polish(known.problem, given)
    assert result.kkt_error <= given.kkt_error
    far_off = ("stalled", "infeasible") if delta >= 1 else ()  # as a local method may end there
    assert result.status in ("optimal", *far_off)
    assert result.status in far_off or kkt_error(known.problem, result) <= 1e-12


def test_polish_keeps_the_point_rather_than_climb_to_a_worse_kkt_point():
    class Climbs:
        def run(self, iterate, context):
            from degenopt.protocols import Move

            yield Move(iterate.moved(np.array([0.0]), iterate.multipliers), "climb", 0.0)

    result = polish(from_numpy(lambda x: np.cos(x[0]), [3]), [3.0], algorithm=Climbs())
    assert (result.x[0], result.success) == (3, False)
