"""Terms of one shape are evaluated over arrays, and give what CasADi gives for the whole model."""

import pickle

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse

from degenopt import from_casadi, from_pyomo, solve
from degenopt.protocols import dense

SHAPES = {
    "product": lambda lib, a, b, k: (1 + k) * a * b,
    "sometimes a square": lambda lib, a, b, k: a * (b if k % 3 else a) * lib.sin(b),
    "nested factors": lambda lib, a, b, k: 2 * (a - (b**2 - 3 * (k - lib.exp(a)) / 7)) - (-a * b),
    "constants inside": lambda lib, a, b, k: (a - k * b) ** 2 / (k + 1 + lib.cos(b) ** 2),
    "two exponents": lambda lib, a, b, k: (a + b) ** (2 + k % 2) + a**b + (1.5 + k) ** b,
    "elementary": lambda lib, a, b, k: lib.sqrt(a) * lib.log(b) + lib.tanh(a * b) * lib.log10(a),
    "inverses": lambda lib, a, b, k: (
        lib.atan(a) * lib.asin(b / 3) * lib.acosh(2 + a) * lib.tan(b / 2)
    ),
}


def both(shape, n):
    """One model by way of a .nl file, and the same one straight from CasADi."""
    model, x = pyo.ConcreteModel(), ca.SX.sym("x", n)
    model.x = pyo.Var(range(n), initialize=1)

    def terms(lib, z):
        return [shape(lib, z[k], z[(7 * k + 1) % n], k) for k in range(n)]

    bodies = terms(pyo, model.x)
    model.rows = pyo.Constraint(range(n), rule=lambda _, k: bodies[k] <= 0)
    model.goal = pyo.Objective(expr=sum(terms(pyo, model.x)))
    rows = ca.vertcat(*terms(ca, x))
    return from_pyomo(model), from_casadi({"x": x, "f": ca.sum1(rows), "g": rows})


@pytest.mark.parametrize("n", [5, 60, 150])
@pytest.mark.parametrize("name", SHAPES)
def test_values_and_derivatives(name, n):
    ours, theirs = both(SHAPES[name], n)
    ours = pickle.loads(pickle.dumps(ours))
    order, rows = (
        [int(it.partition("[")[2][:-1]) for it in names]
        for names in (ours.variable_names, ours.constraint_names)
    )
    x, y = np.random.default_rng(0).uniform(0.5, 1.5, (2, n))
    values = ours.constraints(x[order]) - ours.constraint_upper
    assert values == pytest.approx(theirs.constraints(x)[rows])
    assert ours.objective(x[order]) == pytest.approx(theirs.objective(x))
    assert float(ours.expressions(x[order])[0]) == pytest.approx(theirs.objective(x))
    assert ours.gradient(x[order]) == pytest.approx(theirs.gradient(x)[order])
    jacobian = ours.jacobian(x[order])
    assert sparse.issparse(jacobian) == (n > 100)
    np.testing.assert_allclose(
        dense(jacobian), dense(theirs.jacobian(x))[rows][:, order], atol=1e-9
    )
    hessian = dense(theirs.hessian(x, y))[order][:, order]
    np.testing.assert_allclose(dense(ours.hessian(x[order], y[rows])), hessian, atol=1e-9)


@pytest.mark.parametrize("count", [5, 50])
def test_a_power_law_is_fitted_through_zero(count):
    """As in AMPL, 0^b has the derivative 0 by b."""
    model = pyo.ConcreteModel()
    model.a, model.b = pyo.Var(initialize=1), pyo.Var(initialize=1, bounds=(0.1, 5))
    times = np.linspace(0, 4, count).tolist()
    model.fit = pyo.Objective(expr=sum((model.a * t**model.b - 2 * t**1.5) ** 2 for t in times))
    problem = from_pyomo(model)
    found = dict(zip(problem.variable_names, solve(problem).x, strict=True))
    assert found == pytest.approx({"a": 2, "b": 1.5})


@pytest.mark.parametrize("count", [2, 50])
def test_the_branch_that_is_not_taken_may_be_undefined(count):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(count))
    entropies = (pyo.Expr_if(x > 0, x * pyo.log(x), x**2) for x in model.x.values())
    model.goal = pyo.Objective(expr=sum(entropies))
    problem, x = from_pyomo(model), np.resize([0.0, 2.0], count)
    assert problem.gradient(x) == pytest.approx(np.resize([0, 1 + np.log(2)], count))
    assert dense(problem.hessian(x, [])).diagonal() == pytest.approx(np.resize([2, 0.5], count))


@pytest.mark.parametrize(
    ("exponent", "value", "slope"),
    [(0, 1, 0), (0.5, 0, np.inf), (1, 0, 1), (2, 0, 0), (2.5, 0, 0), (-1, np.inf, 0)],
)
def test_a_variable_power_of_zero(exponent, value, slope):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(2))
    model.goal = pyo.Objective(expr=model.x[0] ** model.x[1])
    problem = from_pyomo(model)
    assert problem.objective([0, exponent]) == value
    assert problem.gradient([0, exponent]).tolist() == [slope, 0]
