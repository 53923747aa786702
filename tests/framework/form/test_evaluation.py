"""A point's values and derivatives are computed once."""

import casadi as ca
import numpy as np
import pytest

import degenopt
from degenopt import from_casadi, solve
from degenopt.protocols import Move, dense
from support import chain, our_calls


def test_a_parameter_or_a_multiplier_makes_an_entry_vary():
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p")
    problem = from_casadi({"x": x, "p": p, "f": p * x[0] ** 2, "g": x[1] ** 2 + p * x[0]}, p=1)
    other = problem.updated(parameters=5)
    assert problem.hessian([0, 0], [2]).tolist() == [[2, 0], [0, 4]]
    assert other.hessian([0, 0], [3]).tolist() == [[10, 0], [0, 6]]
    assert other.jacobian([0, 0]).tolist() == [[5, 0]]


@pytest.mark.parametrize("n", [3, 150])
def test_a_scaled_iterate_agrees_with_its_problem(n):
    """Its form has the scaling folded in, and `form.problem` applies it to each result."""
    seen = []

    class Looking:
        def run(self, iterate, context):
            seen.append(iterate.with_multipliers(np.linspace(1, 2, iterate.form.rows)))
            yield from ()

    units, rows = 2.0 ** (np.arange(n) % 5), 2.0 ** -(np.arange(3 * n - 1) % 3)
    problem = chain(n).updated(x0=np.full(n, 0.5), upper=np.r_[0.5, np.full(n - 1, 9)])
    with pytest.warns(degenopt.ComponentWarning):
        solve(problem, algorithm=Looking(), scaling=degenopt.Scaling(1 / units, rows, 8.0))
    [iterate], x = seen, problem.x0
    form, y = iterate.form, seen[0].multipliers[: 3 * n - 1] * rows
    expected = np.vstack((dense(problem.jacobian(x)) * np.outer(rows, units), np.eye(n)))
    assert dense(iterate.jacobian) == pytest.approx(expected)
    assert dense(form.jacobian(form.problem.jacobian(iterate.x))) == pytest.approx(expected)
    assert iterate.gradient == pytest.approx(8 * units * 2 * (x - 2))
    assert form.gradient(iterate.evaluation.gradient) == pytest.approx(iterate.gradient)
    curvatures = (16 + y[n : 2 * n] * np.exp(x - 1)) * units**2
    assert dense(iterate.hessian) == pytest.approx(np.diag(curvatures))
    assert iterate.evaluation.values[-n:] == pytest.approx(x / units)


def test_an_earlier_point_of_a_large_run_is_evaluated_anew_when_asked():
    """Its derivatives are not kept."""
    seen = []

    class Halving:
        def run(self, iterate, context):
            for _ in range(3):
                seen.append(iterate := iterate.moved(iterate.x / 2, iterate.multipliers))
                yield Move(iterate, "halving", 0.0)

    problem = chain(10_001).updated(x0=np.full(10_001, -8.0))
    solve(problem, algorithm=Halving(), scaling=False, max_iterations=3)
    assert our_calls(lambda: seen[1].gradient)["Separable.slopes"] == 1
    assert seen[1].gradient == pytest.approx(2 * (-2 - 2))
