"""Branches, domains and the size of derivatives, through every way of stating expressions."""

import math
import pickle
import time

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest

from degenopt import InputError, diagnose, from_casadi, from_numpy, from_pyomo, solve
from degenopt._expressions import derivatives
from degenopt._expressions.compiled import Compiled
from degenopt.protocols import dense
from support import chain, nl_objective


def test_the_time_limit_stops_the_building_of_a_hessian_and_a_later_solve_goes_on(monkeypatch):
    """Each sweep of differentiation takes a second here, and a Hessian takes several."""
    problem, sweeps, jtimes = chain(200), [], ca.jtimes
    monkeypatch.setattr(ca, "jtimes", lambda *its: sweeps.append(1) or jtimes(*its))
    monkeypatch.setattr(time, "monotonic", lambda: len(sweeps))
    results = []
    while not (results and results[-1].success):
        before = len(sweeps)
        results.append(solve(problem, time_limit=0.5))
        assert len(sweeps) <= before + 1
        assert len(results) < 10
    assert {(it.status, it.iterations) for it in results[:-1]} == {("time_limit", 0)}
    assert results[-1].objective == pytest.approx(200)


COPIES = pytest.mark.parametrize("copies", [1, 70])


def summed(term, copies, tmp_path):
    """The sum of a .nl term in X and Y over so many pairs of variables."""
    terms = (term.replace("X", f"v{2 * k}").replace("Y", f"v{2 * k + 1}") for k in range(copies))
    return nl_objective(f"o54 {copies} {' '.join(terms)}", 2 * copies, tmp_path)


@COPIES
@pytest.mark.parametrize(
    "term",
    [
        "o5 o39 X n2",  # √x²
        "o2 n0 o43 X",  # 0·log x
        "o3 n0 o39 X",  # 0/√x
        "o1 o43 X o43 X",
        "o3 o39 X o39 X",
        "o44 o43 X",
        "o5 o43 X n0",
        "o5 Y o43 X",  # 1^log x
        "o12 2 o39 X n1",
        "o11 2 n1 o39 X",
        "o6 o39 X n1",
        "o35 o22 o43 X n1 n5 n6",
        "o35 o34 o43 X n5 n6",
        "o35 o21 Y o29 o43 X n0 n5 n6",
    ],
)
def test_a_term_is_undefined_where_an_operand_is(term, copies, tmp_path):
    problem = summed(term, copies, tmp_path)
    for it in (problem, pickle.loads(pickle.dumps(problem))):
        assert math.isnan(it.objective(np.tile([-1.0, 1.0], copies)))
        assert math.isfinite(it.objective(np.tile([2.0, 1.0], copies)))


@COPIES
@pytest.mark.parametrize(
    ("term", "point", "value", "gradient", "hessian"),
    [
        ("o2 Y o5 o12 2 X n0 n1.5", (-1, 3), 0, (0, 0), (0, 0, 0)),  # y·max(x, 0)^1.5
        ("o2 Y o5 o12 2 X n0 n1.5", (0, 3), 0, (0, 0), (0, 0, 0)),
        ("o2 Y o5 o12 2 X n0 n1.5", (4, 3), 24, (9, 8), (1.125, 3, 0)),
        ("o2 Y o39 o6 X n5", (1, 3), 0, (0, 0), (0, 0, 0)),  # y·√max(x − 5, 0)
        ("o39 o2 Y o12 2 n0 X", (-1, 3), 0, (0, 0), (0, 0, 0)),  # √(y·max(0, x))
        ("o12 2 o39 X o5 Y n2", (0, 3), 9, (0, 6), (0, 0, 2)),  # max(√x, y²)
        ("o12 2 o43 X o5 Y n2", (0, 3), 9, (0, 6), (0, 0, 2)),  # max(log x, y²)
        ("o11 3 o3 n1 X n7 o2 X Y", (0, 3), 0, (3, 0), (0, 1, 0)),  # min(1/x, 7, xy)
        ("o2 Y o39 o35 o29 X n0 X n0", (-1, 3), 0, (0, 0), (0, 0, 0)),
        ("o35 o21 o29 X n0 o29 o43 X n1 o43 X o5 Y n2", (-1, 3), 9, (0, 6), (0, 0, 2)),
        ("o5 o12 2 X n0 Y", (-1, 0.5), 0, (0, 0), (0, 0, 0)),  # max(x, 0)^y
        ("o5 X Y", (0, 2), 0, (0, 0), (2, 0, 0)),
        ("o0 X o2 n0 o39 Y", (2, 0), 2, (1, 0), (0, 0, 0)),
    ],
)
def test_what_is_not_chosen_has_no_derivative(
    term, point, value, gradient, hessian, copies, tmp_path
):
    problem, x = summed(term, copies, tmp_path), np.tile(point, copies) * 1.0
    assert problem.objective(x) == pytest.approx(copies * value)
    assert problem.gradient(x) == pytest.approx(np.tile(gradient, copies))
    expected = np.kron(np.eye(copies), [hessian[:2], hessian[1:]])
    assert dense(problem.hessian(x, [])) == pytest.approx(expected)


def test_a_slope_that_is_infinite_on_the_chosen_branch_stays_so(tmp_path):
    assert summed("o12 2 o39 X o16 Y", 1, tmp_path).gradient([0, 3]).tolist() == [np.inf, 0]


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_casadis_choices_are_read_alike(kind):
    x, p = kind.sym("x", 2), kind.sym("p")
    f = x[1] * ca.fmax(x[0] - p, 0) ** 1.5 + ca.if_else(x[0] > 0, x[0] * ca.log(x[0]), x[1] ** 2)
    problem = from_casadi({"x": x, "p": p, "f": f, "g": ca.sqrt(ca.fmax(x, 0))}, p=5)
    assert problem.gradient([0, 4]).tolist() == [0, 8]
    assert problem.jacobian([-1, 4]).tolist() == [[0, 0], [0, 0.25]]
    assert problem.hessian([-1, 4], [1, 32]).tolist() == [[0, 0], [0, 1]]


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.sqrt(x[0]) ** 2,
        lambda x: 0 * np.log(x[0]) + x[0],
        lambda x: x[0] * np.log(x[0]) / np.log(x[0]),
    ],
)
def test_a_traced_function_keeps_its_domain(function):
    problem = from_numpy(function, [2.0])
    assert math.isnan(problem.objective([-1]))
    assert problem.gradient([3]) == pytest.approx([1])
    assert "(-1)" in diagnose(problem, [-1]).undefined["objective"]
    assert ca.GlobalOptions.getSimplificationOnTheFly()


def test_zeros_in_a_traced_matrix_leave_the_derivatives_sparse():
    problem = from_numpy(lambda x: x @ np.eye(120) @ x, np.ones(120), constraints=np.eye(120).dot)
    assert problem.jacobian(problem.x0).nnz == problem.hessian(problem.x0, problem.x0).nnz == 120


@pytest.fixture
def instructions(monkeypatch):
    """The size of each derivative that is compiled."""
    sizes = []

    def counted(function):
        sizes.append(function.n_instructions())
        return Compiled(function)

    monkeypatch.setattr(derivatives, "Compiled", counted)
    return sizes


def test_a_chain_of_branches_grows_in_proportion(instructions):
    """Each level is 0.9 of the one before, and the other branch has no value."""

    def size(steps):
        model = pyo.ConcreteModel()
        model.u, model.level = pyo.Var(initialize=2), pyo.Expression(range(steps + 1))
        model.level[0] = model.u**2
        for t in range(steps):
            now = model.level[t]
            model.level[t + 1] = pyo.Expr_if(now >= 0, 0.9 * now, pyo.sqrt(-now) * model.u)
        model.goal = pyo.Objective(expr=model.level[steps])
        instructions.clear()
        assert from_pyomo(model).hessian([2], []).item() == pytest.approx(2 * 0.9**steps)
        return sum(instructions)

    assert size(60) < 2.2 * size(30)


def square_of_a_sum(n, way):
    if way == "numpy":
        return from_numpy(lambda x: (x.sum() - 1) ** 2, np.zeros(n))
    if way == "casadi":
        x = ca.SX.sym("x", n)
        return from_casadi({"x": x, "f": (ca.sum1(x) - 1) ** 2})
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(n), initialize=0)
    model.goal = pyo.Objective(expr=(sum(model.x.values()) - 1) ** 2)
    return from_pyomo(model)


WAYS = pytest.mark.parametrize("way", ["numpy", "casadi", "pyomo"])


@WAYS
def test_a_hessian_is_built_once_and_only_when_it_is_used(way, instructions):
    problem = square_of_a_sum(300, way)
    assert solve(problem, hessian_model="lbfgs").x.sum() == pytest.approx(1)
    assert sum(instructions) < 10 * 300
    assert (dense(problem.updated(lower=0).hessian(problem.x0, [])) == 2).all()
    built = len(instructions)
    problem.hessian(problem.x0, [])
    assert len(instructions) == built


@WAYS
def test_a_hessian_beyond_the_memory_is_refused(way, monkeypatch):
    monkeypatch.setattr(derivatives, "_memory", lambda: 1e7)
    with pytest.raises(InputError, match=r"too dense .* 2e\+05 entries .*'lbfgs'"):
        solve(square_of_a_sum(400, way))


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_an_arrow_is_neither_refused_nor_slow_to_sweep(kind, monkeypatch):
    """Σ x₀xᵢ² + (xᵢ − xᵢ₊₁)², and the rows x₀xᵢ and Σxᵢ², have a full row and a full column."""
    monkeypatch.setattr(derivatives, "_memory", lambda: 1e7)
    sweeps, jtimes = [], ca.jtimes
    monkeypatch.setattr(ca, "jtimes", lambda *its: sweeps.append(its[2].shape[1]) or jtimes(*its))
    x, at = kind.sym("x", 400), np.linspace(1, 2, 400)
    f = x[0] * ca.sumsqr(x[1:]) + ca.sumsqr(ca.diff(x))
    g = ca.vertcat(x[0] * x[1:], ca.sumsqr(x))
    problem = from_casadi({"x": x, "f": f, "g": g})
    expected = ca.Function("e", [x], [ca.jacobian(g, x), ca.hessian(f + ca.sum1(g), x)[0]])(at)
    assert dense(problem.jacobian(at)) == pytest.approx(expected[0].full())
    assert dense(problem.hessian(at, np.ones(400))) == pytest.approx(expected[1].full())
    assert 0 < sum(sweeps) < 20


def test_dense_least_squares_is_swept_in_a_loop(instructions):
    data = np.random.default_rng(0).normal(size=(150, 50))
    problem = from_numpy(lambda x: np.sum((data @ x - 1) ** 2), np.zeros(50))
    assert problem.hessian(problem.x0, []) == pytest.approx(2 * data.T @ data)
    assert sum(instructions) < 10 * data.size


def test_a_loop_of_sweeps_has_gates_too():
    data, x = np.random.default_rng(0).normal(size=(150, 50)), ca.SX.sym("x", 50)
    problem = from_casadi({"x": x, "f": ca.sum1(ca.fmax(data @ x, 0) ** 1.5)})
    used = data[data.sum(axis=1) > 0]
    expected = 0.75 * (used.T / np.sqrt(used.sum(axis=1))) @ used
    assert problem.hessian(np.ones(50), []) == pytest.approx(expected)


@pytest.mark.parametrize("outer", [ca.fabs, lambda it: ca.if_else(it > 0, it, -2 * it)])
def test_a_variable_that_decides_a_sign_adds_no_entry(outer):
    x = ca.SX.sym("x", 300)
    problem = from_casadi({"x": x, "f": outer(ca.sumsqr(x) - 1)})
    assert problem.hessian(np.ones(300), []).data.tolist() == [2] * 300


def test_terms_that_share_a_defined_variable_are_differentiated_as_their_sum(instructions):
    """The objective is Σ sᵢ, where sᵢ is the sum of the first i squares."""
    model = pyo.ConcreteModel()
    model.x, model.s = pyo.Var(range(200), initialize=1), pyo.Expression(range(200))
    for i in range(200):
        model.s[i] = model.x[i] ** 2 + (model.s[i - 1] if i else 0)
    model.goal = pyo.Objective(expr=sum(model.s.values()))
    assert sorted(from_pyomo(model).gradient(np.ones(200))) == list(range(2, 402, 2))
    assert sum(instructions) < 20 * 200


def test_a_constant_without_a_value_is_a_clear_error():
    model = pyo.ConcreteModel()
    model.x, model.z = pyo.Var(initialize=0), pyo.Var(initialize=0)
    model.z.fix()
    model.goal = pyo.Objective(expr=pyo.Expr_if(model.x >= 1, pyo.log(model.z), model.x**2))
    with pytest.raises(InputError, match="constant without a value"):
        from_pyomo(model)
