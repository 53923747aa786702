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


@pytest.mark.parametrize(
    "pad", [lambda x: np.append(x, 0.0), lambda x: np.r_[x, 0], lambda x: np.pad(x, (0, 1))]
)
def test_an_elementary_function_of_symbols_and_constants(pad):
    problem = from_numpy(lambda x: np.sum(np.exp(pad(x)) + np.hypot(3, pad(x))), [0.0, 4.0])
    assert problem.gradient([0, 4]) == pytest.approx([1, np.exp(4) + 0.8])


def test_an_exact_entry_whose_terms_cancel_is_not_flagged():
    x = np.random.default_rng(0).uniform(0.5, 1.5, 180)[120:]
    assert (
        check_derivatives(
            from_numpy(lambda x: np.sin(0.05 * (x[1:] ** 2 + x[:-1] ** 2) @ np.diff(x)), x), x
        )
        == []
    )
