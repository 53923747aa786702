"""The covariance of a fit."""

import numpy as np
import pytest

from degenopt import InputError, from_numpy, sensitivity, solve
from support import at_solution, near

DESIGN = np.random.default_rng(0).normal(size=(9, 2))
DATA = np.random.default_rng(1).normal(size=9)
INVERSE, SQUARES = np.linalg.inv(DESIGN.T @ DESIGN), np.linalg.lstsq(DESIGN, DATA)[1][0]


def squares(x):
    return np.sum((DESIGN @ x - DATA) ** 2)


def test_a_constraint_that_is_stated_twice_takes_one_degree_of_freedom():
    found = at_solution(
        lambda x: squares(x[:2]),
        np.zeros(3),
        constraints=lambda x: np.array([1, 2]) * (x[2] - x[0]),
        constraint_lower=0,
    )
    assert found.covariance([0, 1], observations=9) == pytest.approx(SQUARES / 7 * INVERSE)


def test_the_covariance_of_what_the_data_do_determine():
    """Only the sum of the last two is."""
    found = at_solution(lambda x: squares(np.r_[x[0], x[1] + x[2]]), np.zeros(3))
    assert found.covariance(0, observations=9).item() == pytest.approx(SQUARES / 7 * INVERSE[0, 0])
    with pytest.raises(InputError, match="not isolated"):
        found.covariance(1)


def test_a_weak_bound_limits_only_what_it_moves():
    found = at_solution(lambda x: squares(x[:2]) + x[2] ** 2, np.ones(3), lower=[-9, -9, 0])
    assert found.covariance([0, 1], variance=1) == pytest.approx(INVERSE)
    with pytest.raises(InputError, match=r"x\[2\] is only weakly active"):
        found.covariance()


def test_a_variable_at_its_bound_gets_no_silent_error_of_zero():
    found = at_solution(squares, [0, 5], lower=[-99, 5])
    with pytest.warns(UserWarning, match=r"holds x\[1\], so the variance comes out as 0"):
        whole = found.covariance(variance=1)
    assert whole == near([[1 / np.sum(DESIGN[:, 0] ** 2), 0], [0, 0]])


def test_no_covariance_where_it_depends_on_which_dependent_row_takes_the_load():
    """The curvature in y is anywhere between 2 and 4."""
    found = at_solution(
        lambda x: x[0], [1, 1], constraints=lambda x: [x[1] ** 2 - x[0], 2 * x[1] ** 2 - x[0]]
    )
    with pytest.raises(InputError, match=r"depends on the multipliers of c\[0\], c\[1\]"):
        found.covariance(1)


def test_the_covariance_of_a_linear_fit_is_the_textbook_one():
    rng = np.random.default_rng(0)
    design, data = rng.normal(size=(12, 3)) * [1, 1e3, 1e-2], rng.normal(size=12)
    problem = from_numpy(  # with the residuals as variables
        lambda x: x[3:] @ x[3:],
        np.zeros(15),
        constraints=lambda x: design @ x[:3] - data - x[3:],
        constraint_lower=0,
    )
    found, inverse = sensitivity(problem, solve(problem)), np.linalg.inv(design.T @ design)
    squares = np.linalg.lstsq(design, data)[1][0]
    assert found.covariance([0, 1, 2], variance=0.25) == pytest.approx(0.25 * inverse, rel=1e-6)
    assert found.covariance([0, 1, 2], observations=12) == pytest.approx(
        squares / 9 * inverse, rel=1e-6
    )
    assert found.covariance("x[1]") == pytest.approx(inverse[1, 1] / 2, rel=1e-6)


def test_no_covariance_of_what_the_data_do_not_determine():
    problem = from_numpy(lambda x: (x[0] + x[1] - 1) ** 2, [0, 0])
    with pytest.raises(InputError, match="not isolated"):
        sensitivity(problem, solve(problem)).covariance()
