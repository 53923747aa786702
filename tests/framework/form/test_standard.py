"""The standard form, as a component sees it."""

import numpy as np
import pytest

from degenopt import (
    Problem,
    from_numpy,
)
from degenopt.protocols import Iterate, dense


def test_a_multiplier_whose_sign_matches_no_limit_is_dropped():
    problem = Problem(
        np.sum, [0.5], constraints=lambda x: [x[0], x[0]], constraint_lower=[-np.inf, -1]
    )
    assert Iterate.at(problem, None, [-2, -3], [0]).multipliers.tolist() == [0, 0, 3]


@pytest.mark.parametrize("n", [3, 150])
def test_a_fixed_variable_has_no_row_or_column_in_the_hessian(n):
    lower, upper = np.r_[1, np.zeros(n - 1)], np.ones(n)
    problem = from_numpy(lambda x: x[1:] @ x[:-1], upper, lower=lower, upper=upper)
    expected = np.eye(n, k=1) + np.eye(n, k=-1)
    expected[0] = expected[:, 0] = 0
    assert (dense(Iterate.at(problem).hessian) == expected).all()
