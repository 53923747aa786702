"""`check_optimality`, as the judge of any solver's answer."""

import numpy as np
import pytest

from degenopt import check_optimality, from_numpy
from degenopt._comparison.trial import errors


def test_the_judge_tells_solved_from_sharp():
    """For min x² with x ≥ 0 at 1e-5, the multiplier is 2e-5 and the slack 1e-5."""
    problem = from_numpy(lambda x: x[0] ** 2, [1], lower=0)
    assert errors(problem, np.array([1e-5]), np.zeros(0)) == pytest.approx((2e-10, 1e-5))


def test_the_judge_takes_a_point_beyond_a_bound_as_it_is():
    """Ipopt relaxes z ≥ 0. With (x − 1)z = 0, z = −10⁻⁸ and y = 10⁸ balance x's slope of 1."""
    problem = from_numpy(
        lambda v: v[0] + (v[1] + 1) ** 2,
        [1, 1],
        constraints=lambda v: [(v[0] - 1) * v[1]],
        constraint_lower=0,
        lower=[-np.inf, 0],
    )
    assert errors(problem, np.array([1, -1e-8]), np.array([1e8]))[0] == pytest.approx(1e-8)


def test_the_judge_is_a_plain_kkt_error():
    """For min 4x with x ≥ 10, at 10.1 the slack is 1% and y = −4 is as large as the gradient."""
    problem = from_numpy(
        lambda x: 4 * x[0],
        [12],
        constraints=lambda x: x,
        constraint_lower=10,
        constraint_upper=np.inf,
    )
    assert errors(problem, np.array([10.1]), np.array([-4.0])) == pytest.approx((0.1 / 10.1,) * 2)
    assert errors(problem, np.array([10.0]), np.array([-3.0])) == pytest.approx((0.25, 0.25))
    assert errors(problem, np.array([9.0]), np.array([-4.0])) == pytest.approx((0.1, 0.1))
    weak = from_numpy(lambda x: x[0] ** 2 / 2, [1], lower=0)
    assert errors(weak, np.array([1e-4]), np.zeros(0)) == pytest.approx((1e-8, 1e-4))


@pytest.mark.parametrize("vertex", [0, 1, 100])
@pytest.mark.parametrize("slack", [3e-8, 1e-7, 1e-5])
@pytest.mark.parametrize("factor", [1, 1e6])
def test_estimated_multipliers_leave_out_a_row_that_is_only_just_inactive(vertex, slack, factor):
    """The vertex is the minimum of an LP, with y = (factor, factor, 0) and no other."""
    problem = from_numpy(
        lambda x: factor * x.sum(),
        [vertex + 1] * 2,
        constraints=lambda x: [vertex - x[0], vertex - x[1], 2 * vertex - x.sum() - slack],
    )
    verdict = check_optimality(problem, [vertex] * 2)
    assert verdict
    assert verdict.constraint_multipliers / factor == pytest.approx([1, 1, 0], abs=1e-8)
