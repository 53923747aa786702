"""A run that fails does so quickly, for a true reason, and at a useful point."""

import casadi as ca
import numpy as np
import pytest

from degenopt import InputError, Problem, from_casadi, from_numpy, solve
from degenopt.protocols import Iterate
from support import GLOBAL_METHODS, Scripted, rescaled

DISC = from_numpy(np.sum, [3, 3], constraints=lambda x: x @ x - 2)


@pytest.mark.parametrize(
    ("points", "returned"),
    [
        ([[0, 0], [-0.5, -0.5], [0.2, 0], [-3, -3]], [-0.5, -0.5]),
        ([[-5, -5], [2, 0], [-2, -2]], [2, 0]),
    ],
    ids=["best feasible", "least violated"],
)
def test_the_point_of_a_failed_run(points, returned):
    assert solve(DISC, algorithm=Scripted(*points), assisted=False).x.tolist() == returned


def heater(hottest):
    """An energy balance in SI units, whose outlet must be at 400 K."""

    def balances(x):
        temperature, enthalpy, duty = x
        return [enthalpy - 4184 * temperature - 0.5 * temperature**2, 50 * enthalpy - duty]

    duty = 50 * (4184 * 400 + 0.5 * 400**2)
    limits = {"lower": [273, 0, duty], "upper": [hottest, np.inf, duty]}
    return from_numpy(
        lambda x: 0.0, [300, 1e6, duty], constraints=balances, constraint_lower=0, **limits
    )


@pytest.mark.parametrize("method", GLOBAL_METHODS)
def test_a_small_infeasible_model_is_told_quickly(method):
    assert solve(heater(450), method).x[0] == pytest.approx(400)
    result = solve(heater(390), method)
    assert result.status == "infeasible"
    assert result.iterations <= 60


@pytest.mark.parametrize("unit", [1e-9, 1e-4, 1, 1e5, 1e10])
@pytest.mark.parametrize("row", [1e-12, 1, 1e9])
def test_the_evidence_of_infeasibility_holds_in_any_units(unit, row):
    def at(constraints, x):
        problem = from_numpy(np.sum, x, constraints=constraints)
        units, rows = np.array([unit, 1.0]), np.full(problem.m, row)
        return Iterate.at(rescaled(problem, units, rows, 1.0))

    assert at(lambda x: [x[0] - 1, 2 - x[0]], [1.5, 0]).is_locally_infeasible
    assert not at(lambda x: [x[0] - 1, 2 - x[0]], [1.4, 0]).is_locally_infeasible
    assert not at(lambda x: [1 - x[0]], [0, 0]).is_locally_infeasible
    # The two rows pull x[1] apart, but x[0] can end that.
    assert not at(lambda x: [x[1] - 1, 2 - x[1] - 1e-7 * x[0]], [0, 1.5]).is_locally_infeasible


@pytest.mark.parametrize("method", GLOBAL_METHODS)
def test_a_ripple_on_a_slope_is_unbounded(method):
    x = ca.SX.sym("x", 30)
    objective = ca.sum1(x) + ca.sum1(ca.cos(2 * x[1:-1] - x[0] - x[-1]))
    result = solve(from_casadi({"x": x, "f": objective}, np.linspace(0, 1, 30)), method)
    assert result.status == "unbounded"
    assert result.objective < -1e15
    assert result.iterations < 200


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
