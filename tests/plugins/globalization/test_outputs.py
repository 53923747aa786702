"""An objective that is stated as min t with t = f(x), as GAMS writes it."""

import numpy as np
import pytest

from degenopt import from_numpy, solve
from degenopt.protocols import Iterate
from degenopt_plugins.globalization.parts.outputs import Outputs


def stated(rows, n=3, **arguments):
    arguments = {"constraint_lower": 0, **arguments}
    return from_numpy(lambda v: 2 * v[0], np.zeros(n), constraints=rows, **arguments)


def defining(v):
    return np.sum(np.exp(v[1:]) - 3 * v[1:]) - 4 * v[0]


@pytest.mark.parametrize("n", [3, 150], ids=["dense", "sparse"])
def test_the_defining_equality_holds_after_each_barrier_step(n):
    """eˣ − 3x is least at log 3."""
    problem = stated(lambda v: [defining(v)], n)
    result = solve(problem)
    steps = [record.x for record in result.history if record.phase == "barrier"]
    assert steps
    assert [problem.constraints(x)[0] for x in steps] == pytest.approx([0] * len(steps), abs=1e-10)
    assert result.objective == pytest.approx(2 * (n - 1) * (3 - 3 * np.log(3)) / 4)


@pytest.mark.parametrize(
    ("rows", "arguments"),
    [
        (lambda v: [defining(v)], {"lower": [-9, -np.inf, -np.inf]}),
        (lambda v: [defining(v)], {"constraint_lower": -np.inf}),
        (lambda v: [defining(v), v[0] + v[1]], {}),
        (lambda v: [defining(v), v[0] * v[1] + v[2]], {}),  # that slope is 0 only at the start
        (lambda v: [defining(v) + v[0] ** 2], {}),
        (lambda v: [v[1] - v[0]], {}),
    ],
    ids=["bounded", "inequality", "two rows", "hidden second row", "nonlinear", "linear row"],
)
def test_any_other_variable_is_left_to_the_step(rows, arguments):
    assert Outputs.of(Iterate.at(stated(rows, **arguments))) is None


def test_two_variables_of_one_equality_are_not_both_reset():
    problem = from_numpy(
        lambda v: v[0] + v[1],
        np.zeros(3),
        constraints=lambda v: [v[0] + v[1] - v[2] ** 2],
        constraint_lower=0,
    )
    assert Outputs.of(Iterate.at(problem)) is None


def test_a_feasible_vertex_is_not_taken_for_a_solution():
    """The bounds' multipliers have the wrong sign there. So τ begins high."""
    n = 20
    problem = from_numpy(
        lambda v: -np.sum(v[:n]),
        np.ones(2 * n),
        constraints=lambda v: v[:n] - v[n:],
        constraint_lower=0,
        lower=1,
        upper=2,
    )
    result = solve(problem)
    assert result.objective == pytest.approx(-2 * n)
    assert result.history[0].x.min() >= 1.01  # the ordinary margin
