"""What counts as evidence that the objective is unbounded."""

import numpy as np
import pytest

from degenopt import Status, from_numpy, solve


@pytest.mark.parametrize("start", [[0, 90], [0, 100], [0, 200]])
def test_a_constraint_that_overflows_along_a_ray_does_not_hold_there(start):
    """Σ exp x ≤ 2 bounds Σ x by 0, since exp x ≥ 1 + x."""
    problem = from_numpy(lambda x: -x.sum(), start, constraints=lambda x: [np.exp(x).sum() - 2])
    result = solve(problem, hessian_model="bfgs")
    assert result.status is not Status.UNBOUNDED
    assert not result.success or result.objective == pytest.approx(0, abs=1e-7)
