"""A model's values, domain and derivatives are those of its expressions as they are written.

The reference is Pyomo's own evaluation and differentiation.
"""

import io

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st
from pyomo.common.errors import InvalidValueError
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from pyomo.repn.plugins.nl_writer import NLWriter

from degenopt import from_pyomo
from degenopt.protocols import dense

FEW, MANY = 2, 70  # copies of a row: read one by one, and as one shape
POINTS = np.array([[0.7, -0.4, 1.3], [-1.1, 0.6, 0.2]])  # of the even copies, and of the odd ones
DATA = 1.75, -0.3  # a constant that differs between them
OPERATIONS = {
    "sin": pyo.sin,
    "atan": pyo.atan,
    "sqrt": pyo.sqrt,
    "log": pyo.log,
    "square": lambda a: a**2,
    "cube": lambda a: a**3,
    "three halves": lambda a: a**1.5,
    "+": lambda a, b: a + b,
    "-": lambda a, b: a - b,
    "*": lambda a, b: a * b,
    "/": lambda a, b: a / b,
    "^": lambda a, b: a**b,
}
NEEDS_A_POSITIVE_OPERAND = "sqrt", "log", "three halves", "^"
CANCELLING = (
    lambda a, b: ("*", a, ("/", b, b)),
    lambda a, b: ("/", ("*", a, b), b),
    lambda a, b: ("*", ("/", a, b), b),
    lambda a, b: ("-", ("+", a, b), b),
    lambda a, b: ("*", a, ("-", b, b)),
    lambda a, b: ("*", a, ("square", ("sqrt", b))),
    lambda a, b: ("if", b, ("*", a, ("log", b)), a),
    lambda a, b: ("*", a, ("three halves", ("if", b, b, 0))),
    lambda a, b: ("*", ("named", a), ("+", ("named", a), b)),
)
X, Y, Z = (("x", j) for j in range(3))


def trees(leaves):
    """Any tree; or a leaf, and beside it a law such as k(T) that occurs twice and cancels."""
    leaves = st.sampled_from(leaves)

    def cancelling(kept, repeated):
        return st.builds(lambda form, *its: form(*its), st.sampled_from(CANCELLING), kept, repeated)

    def grown(parts):
        return st.one_of(
            cancelling(parts, parts),
            st.tuples(st.sampled_from([*list(OPERATIONS)[:7], "named"]), parts),
            st.tuples(st.sampled_from(list(OPERATIONS)[7:]), parts, parts),
            st.tuples(st.just("if"), parts, parts, parts),
        )

    smooth = st.sampled_from(["sin", "atan", "cube"])
    laws = st.tuples(smooth, st.tuples(smooth, st.sampled_from([X, Y, Z])))
    any_tree = grown(st.recursive(leaves, grown, max_leaves=3))
    return st.booleans().flatmap(lambda is_law: cancelling(leaves, laws) if is_law else any_tree)


class UndefinedError(Exception):
    pass


def written(tree, x, datum, block):
    """The expression for the model. Equal named subtrees are one named expression."""
    if not isinstance(tree, tuple):
        return datum if tree == "datum" else tree
    kind, *parts = tree
    if kind == "x":
        return x[parts[0]]
    if kind == "named" and (known := block.component(str(tree))) is not None:
        return known
    operands = [written(part, x, datum, block) for part in parts]
    if kind == "named":
        block.add_component(str(tree), pyo.Expression(expr=operands[0]))
        return block.component(str(tree))
    if kind == "if":
        condition = operands[0] >= 0.01
        if isinstance(condition, bool):  # Pyomo 6.11 writes the wrong branch for a plain False
            return operands[1 if condition else 2]
        return pyo.Expr_if(condition, *operands[1:])
    return OPERATIONS[kind](*operands)


def taken(tree, x, datum):
    """The same along the branches that are taken, since Pyomo differentiates no `Expr_if`.

    A point at a pole or on the edge of the domain is rejected: rounding would decide there.
    """
    if not isinstance(tree, tuple) or tree[0] == "x":
        return written(tree, x, datum, None)
    kind, *parts = tree
    first = taken(parts[0], x, datum)
    if kind == "named":
        return first
    if kind == "if":
        return taken(parts[1 if pyo.value(first) >= 0.01 else 2], x, datum)
    operands = [first, *(taken(part, x, datum) for part in parts[1:])]
    if kind == "/":
        assume(abs(pyo.value(operands[1])) > 1e-3)
    is_constant_zero = isinstance(first, int | float) and first == 0 and kind == "three halves"
    if kind in NEEDS_A_POSITIVE_OPERAND and not is_constant_zero:
        assume(abs(pyo.value(first)) > 1e-3)
        if pyo.value(first) < 0:
            assume(
                kind != "^" or abs(pyo.value(operands[1]) - round(pyo.value(operands[1]))) > 1e-3
            )
            raise UndefinedError
    assume(kind != "^" or abs(pyo.value(operands[1])) < 20)
    result = OPERATIONS[kind](*operands)
    assume(abs(pyo.value(result)) < 1e4)
    return result


def by_pyomo(tree, point, datum):
    """The value, the gradient and the Hessian of a row; None where it is undefined."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(3), initialize=dict(enumerate(point.tolist())))
    x = list(model.x.values())
    try:
        row = taken(tree, x, datum) + sum(x)
    except UndefinedError:
        return None

    def slopes(expression):
        if isinstance(expression, int | float):
            return [0] * 3
        return differentiate(expression, wrt_list=x, mode=Modes.reverse_symbolic)

    gradient = slopes(row)
    hessian = [[pyo.value(entry) for entry in slopes(it)] for it in gradient]
    return pyo.value(row), [pyo.value(it) for it in gradient], hessian


def by_degenopt(tree, copies):
    """The same for each copy of the row, which has variables of its own."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(3 * copies), initialize=dict(enumerate(np.resize(POINTS, 3 * copies))))
    model.parts, model.rows = pyo.Block(range(copies)), pyo.Constraint(range(copies))
    try:
        for k in range(copies):
            x = [model.x[3 * k + j] for j in range(3)]
            model.rows[k] = written(tree, x, DATA[k % 2], model.parts[k]) + sum(x) <= 0
        model.goal = pyo.Objective(expr=sum(model.x.values()))
        NLWriter().write(model, io.StringIO(), linear_presolve=False)
    except (ArithmeticError, ValueError, TypeError, InvalidValueError):
        assume(False)  # Pyomo refuses a constant such as log 0, also in a branch
    problem = from_pyomo(model)
    columns, rows = (
        np.argsort([int(name.partition("[")[2][:-1]) for name in names])
        for names in (problem.variable_names, problem.constraint_names)
    )
    assume(rows.size == copies)  # Pyomo drops a row that cancels to a constant
    x0 = problem.x0
    values = (problem.constraints(x0) - problem.constraint_upper)[rows]
    jacobian = dense(problem.jacobian(x0))[rows][:, columns]
    hessian = dense(problem.hessian(x0, np.ones(copies)))[columns][:, columns]
    own = [slice(3 * k, 3 * k + 3) for k in range(copies)]
    return [(values[k], jacobian[k, it], hessian[it, it]) for k, it in enumerate(own)]


def assert_agrees(tree, copies, knows_the_domain):
    expected = [by_pyomo(tree, *it) for it in zip(POINTS, DATA, strict=True)]
    assume(knows_the_domain or any(expected))
    for k, found in enumerate(by_degenopt(tree, copies)):
        if expected[k % 2] is None:
            assert np.isnan(found[0]) or not knows_the_domain
            continue
        size = max(1.0, np.abs(expected[k % 2][2]).max())
        for ours, theirs in zip(found, expected[k % 2], strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-7 * size, equal_nan=False)


@pytest.mark.parametrize("copies", [FEW, MANY])
@settings(suppress_health_check=[HealthCheck.filter_too_much, HealthCheck.too_slow])
@given(tree=trees([X, Y, Z, 0, 1, 2.5, "datum"]))
def test_values_and_derivatives_are_pyomos(tree, copies):
    """Pyomo's writer drops 0·log x, so with these leaves the file may have the wider domain."""
    assert_agrees(tree, copies, knows_the_domain=False)


@pytest.mark.parametrize("copies", [FEW, MANY])
@settings(suppress_health_check=[HealthCheck.filter_too_much, HealthCheck.too_slow])
@given(tree=trees([("sin", it) for it in (X, Y, Z)]))
def test_the_domain_is_pyomos(tree, copies):
    assert_agrees(tree, copies, knows_the_domain=True)
