"""Problems traced from NumPy code."""

import math

import numpy as np
import pytest

from degenopt import InputError, check_derivatives, from_numpy


def test_tracing_covers_ordinary_numpy():
    matrix = np.array([[1.0, 2], [3, 4]])

    def objective(x):
        parts = np.concatenate(
            [np.arctan(x), np.sqrt(2 + np.sin(x)), 2.0**x, -x / (1 + np.square(x))]
        )
        return (
            x @ matrix @ x
            + np.linalg.norm(x - 3)
            + np.mean(parts)
            + abs(x[0] - 9)
            + (x[0] * matrix).sum()
        )

    problem = from_numpy(
        objective, [0.2, 0.4], constraints=lambda x: np.array([np.log(1 + x[0]), 1])
    )
    assert problem.objective([1, 2]) == pytest.approx(objective(np.array([1.0, 2])))
    assert not check_derivatives(problem)


def storing(x):
    values = np.zeros(1)
    values[0] = x[0]
    return values[0]


@pytest.mark.parametrize(
    ("objective", "cause"),
    [
        (lambda x: math.exp(x[0]), "float"),
        (storing, "cannot be traced"),
        (lambda x: x[0] if x[0] > 0 else 0, "branches"),
        (lambda x: np.maximum(x, 0).sum(), "branches"),
        (lambda x: x[0] if x.dtype == float else 2 * x[0], "other values"),
    ],
)
def test_tracing_fails_clearly(objective, cause):
    with pytest.raises(InputError, match=f"objective.*{cause}"):
        from_numpy(objective, [1.0])
