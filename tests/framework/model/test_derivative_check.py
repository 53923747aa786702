"""The check of given derivatives against differences."""

import numpy as np
import pytest

from degenopt import Problem, check_derivatives


@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
def test_the_checker_names_the_wrong_entry(scale):
    right = {
        "gradient": lambda x: scale * np.array([2 * x[0] * x[1], x[0] ** 2]),
        "jacobian": lambda x: scale * np.array([[1, 1], [np.exp(x[0]), 0]]),
        "hessian": lambda x, y: (
            scale * np.array([[2 * x[1] + y[1] * np.exp(x[0]), 2 * x[0]], [2 * x[0], 0]])
        ),
    }

    def check(**wrong):
        functions = {"constraints": lambda x: scale * np.array([x[0] + x[1], np.exp(x[0])])}
        problem = Problem(lambda x: scale * x[0] ** 2 * x[1], [0, 0], **functions | right | wrong)
        return [(it.derivative, it.row, it.column) for it in check_derivatives(problem)]

    assert check() == []
    assert check(gradient=lambda x: right["gradient"](x) * [1, -1]) == [
        ("gradient", "objective", "x[1]")
    ]
    assert check(jacobian=lambda x: right["jacobian"](x) * [[1, 1], [1.01, 1]]) == [
        ("jacobian", "c[1]", "x[0]")
    ]
    assert check(hessian=lambda x, y: right["hessian"](x, 0 * y)) == [("hessian", "x[0]", "x[0]")]
