"""Starts at which the functions are undefined."""

import numpy as np
import pytest

from degenopt import InputError, Problem, from_numpy, solve

UNDEFINED = {
    "a quotient": (lambda x: x[0] + 1 / x[0], 1, {}, 2),
    "a difference": (lambda x: x[1] ** 2 + x[0] - x[1] - np.log(x[0] - x[1]), 2, {}, 1),
    "a negative domain": (lambda x: -x[0] - np.log(-x[0] - 3), 1, {}, 4),
    "a far domain": (lambda x: x[0] - np.log(x[0] - 5000), 1, {"lower": 0}, 5001),
    "many rows": (
        lambda x: np.sum(x[::2] - x[1::2]),
        40,
        {"constraints": lambda x: -np.log(x[::2] - x[1::2]), "lower": -9, "upper": 9},
        20,
    ),
}


@pytest.mark.parametrize("name", UNDEFINED)
def test_a_start_without_values_is_replaced(name):
    objective, n, keywords, least = UNDEFINED[name]
    result = solve(from_numpy(objective, np.zeros(n), **keywords))
    assert result.success
    assert result.objective == pytest.approx(least)


def test_a_function_that_is_nowhere_defined_is_named():
    problem = Problem(np.sum, [0.0], constraints=lambda x: np.log(-1 - x**2))
    with pytest.raises(InputError, match=r"constraints \(c\[0\]\) is NaN"):
        solve(problem)
