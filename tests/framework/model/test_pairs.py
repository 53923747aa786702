"""Stating complementarity pairs."""

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements

import degenopt
from degenopt import InputError, Problem, from_numpy, solve
from support import both, corner


def with_casadi(objective, x0, complementarity):
    x = ca.SX.sym("x", len(x0))
    return degenopt.from_casadi({"x": x, "f": objective(x)}, x0, complementarity=complementarity(x))


@pytest.mark.parametrize("make", [Problem, from_numpy, degenopt.from_jax, with_casadi])
def test_each_interface_states_the_same_rows(make):
    problem = make(corner, [1.0, 1.0], complementarity=both)
    assert problem.constraint_names == ("pair[0].G", "pair[0].H", "pair[0]")
    assert problem.constraints([2, 3]).tolist() == [2, 3, 6]
    result = solve(problem)
    assert (result.success, result.stationarity) == (True, "strong")
    assert result.x == pytest.approx([2, 0], abs=1e-7)
    y = result.constraint_multipliers
    assert y[1] + 2 * y[2] == pytest.approx(-2, abs=1e-5)  # stationarity in the second variable
    assert y[2] >= 0 >= y[1]


def test_given_derivatives_and_limits_are_those_of_the_constraints_alone():
    calls = []
    problem = Problem(
        corner,
        [1.0, 1.0],
        gradient=lambda x: 2 * (x - [2, -1]),
        constraints=lambda x: [x[0]],
        jacobian=lambda x: calls.append(1) or [[1.0, 0.0]],
        hessian=lambda x, y: 2 * np.eye(2) + 0 * y.item(),
        constraint_upper=[1.5],
        constraint_names=["cap"],
        complementarity=both,
    )
    assert problem.hessian([1, 1], [0, 0, 0, 3]) == pytest.approx(
        np.array([[2, 3], [3, 2]]), abs=1e-3
    )
    assert solve(problem).x == pytest.approx([1.5, 0], abs=1e-7)
    assert calls
    tighter = problem.updated(constraint_upper=1)
    assert tighter.constraint_upper.tolist() == [1, np.inf, np.inf, 0]
    assert solve(tighter).x == pytest.approx([1, 0], abs=1e-7)


@pytest.mark.parametrize("make", [Problem, from_numpy, degenopt.from_jax, with_casadi])
@pytest.mark.parametrize(
    ("sides", "cause"),
    [(lambda x: (x[:1], x[:2]), "equally long"), (lambda x: (x[:1],), "two vec")],
)
def test_bad_pairs_are_named(make, sides, cause):
    with pytest.raises(InputError, match=cause):
        make(corner, [1.0, 1.0], complementarity=sides)


def test_a_pair_whose_product_is_relaxed_is_a_pair_no_more():
    problem = from_numpy(lambda x: (x - 1) @ (x - 1), [1, 2], complementarity=both)
    result = solve(problem.updated(constraint_upper=[np.inf, np.inf, 0.25]))
    assert result.stationarity is None
    assert result.x == pytest.approx([0.5, 0.5], abs=1e-2)


def test_symbols_that_are_only_in_a_pair():
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(), pyo.Var()
    model.pair = Complementarity(expr=complements(model.y >= 0, model.x + 1 >= 0))
    model.cost = pyo.Objective(expr=(model.x - 0.3) ** 2)
    pyo.SolverFactory("degenopt").solve(model)
    assert [model.x.value, model.y.value] == pytest.approx([0.3, 0], abs=1e-7)

    opti = ca.Opti()
    x, y, p = opti.variable(), opti.variable(), opti.parameter()
    opti.minimize((x - 0.3) ** 2)
    opti.set_value(p, 1)
    result = solve(degenopt.from_casadi(opti, complementarity=(y, x + p)))
    assert [*result.x, result.objective] == pytest.approx([0.3, 0, 0], abs=1e-7)
