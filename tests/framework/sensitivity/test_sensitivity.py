"""One-sided derivatives of solutions, against values worked out by hand and against re-solves."""

import casadi as ca
import jax
import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import degenopt
from degenopt import InputError, diagnose, from_numpy, polish, sensitivity, solve, testing
from support import rescaled


def at_solution(f, g=None, p=0.0, x0=(0.7, 0.4), make=from_numpy, **more):
    problem = make(f, x0, constraints=g, parameters=p, **more)
    return sensitivity(problem, solve(problem))


def sides(found):
    return np.array([found.along(parameters=rate).x for rate in (1, -1)])


def near(values):
    return pytest.approx(np.array(values, float), abs=1e-6)


@pytest.mark.parametrize("make", [from_numpy, degenopt.from_jax])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_regular_solution(make, sign):
    """The point of x + y = p nearest to 0 is (p, p)/2, with the multiplier −p."""
    found = at_solution(
        lambda x, p: sign * (x @ x),
        lambda x, p: [x[0] + x[1] - p],
        2.0,
        make=make,
        constraint_lower=0,
        maximize=sign < 0,
    )
    one = found.along(parameters=1)
    assert found.is_differentiable
    assert found.jacobian == near([[0.5], [0.5]])
    assert [one.objective, *one.constraint_multipliers, one["x[1]"]] == near([2 * sign, -1, 0.5])


def test_a_weakly_active_bound_is_a_kink():
    found = at_solution(lambda x, p: (x[0] - p) ** 2 + x[1] ** 2, lower=[0, -np.inf])
    assert sides(found) == near([[1, 0], [0, 0]])
    assert found.along(parameters=-1).bound_multipliers == near([-2, 0])
    assert not found.is_differentiable
    with pytest.raises(InputError, match=r"kink in p\[0\]: whether x\[0\] binds"):
        _ = found.jacobian


def test_a_kink_between_two_parameters():
    """x₀ = min(p₀, p₁)."""
    found = at_solution(
        lambda x, p: (x[0] - 1) ** 2 + x[1] ** 2,
        lambda x, p: [x[0] - p[0], x[0] - p[1]],
        [0.0, 0.0],
    )
    assert [found.along(it).x[0] for it in ([1, 0], [0, 1], [1, 1], [-1, 0])] == near([0, 0, 1, -1])
    assert not found.is_differentiable


def test_a_redundant_constraint_leaves_the_solution_smooth():
    found = at_solution(
        lambda x, p: (x - 2) @ (x - 2), lambda x, p: np.array([1, 100]) * (x[0] + x[1] - p), 2.0
    )
    assert found.jacobian == near([[0.5], [0.5]])
    assert np.isnan(found.along(1).constraint_multipliers).all()


def test_the_curvature_depends_on_the_side():
    """As p rises x ≥ y² binds, and y = p/2; as it falls x ≥ 2y² − p does, and y = p/4."""
    found = at_solution(
        lambda x, p: x[0] - p * x[1], lambda x, p: [x[1] ** 2 - x[0], 2 * x[1] ** 2 - p - x[0]]
    )
    assert sides(found) == near([[0, 0.5], [1, -0.25]])


def test_the_greatest_curvature_decides_where_all_multipliers_price_alike():
    found = at_solution(
        lambda x, p: x[0] - p * x[1], lambda x, p: [x[1] ** 2 - x[0], 2 * x[1] ** 2 - x[0]]
    )
    assert found.jacobian == near([[0], [0.25]])


def test_a_solution_that_follows_the_crossing_of_two_tangent_constraints():
    """max((y − p)², 2(y + p)²) is least where both are equal, at y = (2√2 − 3)p."""
    found = at_solution(
        lambda x, p: x[0], lambda x, p: [(x[1] - p) ** 2 - x[0], 2 * (x[1] + p) ** 2 - x[0]]
    )
    assert sides(found)[:, 1] == near(np.array([1, -1]) * (2 * np.sqrt(2) - 3))


def test_the_limits_of_an_equality_may_move_apart():
    problem = from_numpy(
        lambda x: (x[0] - 3) ** 2, [0], constraints=lambda x: x, constraint_lower=0
    )
    found = sensitivity(problem, solve(problem))
    assert [found.along(constraint_upper=1).x, found.along(constraint_lower=-1).x] == near(
        [[1], [0]]
    )
    with pytest.raises(InputError, match=r"limits of c\[0\] are equal, and would cross"):
        found.along(constraint_lower=1)


def test_a_fixed_variable_is_data():
    problem = from_numpy(lambda x: (x[0] - x[1] ** 2) ** 2, [0, 3], lower=[-99, 3], upper=[99, 3])
    assert sensitivity(problem, solve(problem)).along(lower={1: 1}, upper={"x[1]": 1}).x == near(
        [6, 1]
    )


@pytest.mark.parametrize(
    ("f", "g", "equal", "cause"),
    [
        (
            lambda x, p: x @ x,
            lambda x, p: [sum(x) - 1, sum(x) - 1 - p],
            True,
            r"c\[0\], c\[1\] cannot",
        ),
        (lambda x, p: x @ x, lambda x, p: [sum(x) - 1, sum(x) - 1 - p**2], True, "second order"),
        (lambda x, p: (sum(x) - p) ** 2, None, False, r"not isolated.*x\[0\]"),
        (lambda x, p: x[0] ** 4 - p * x[0] + x[1] ** 2, None, False, r"flat.*of x\[0\]$"),
        (lambda x, p: x[0], lambda x, p: [p - x[0], x[1] ** 2 - x[0]], False, "not isolated"),
        (lambda x, p: x @ x, lambda x, p: [x[0] ** 2 + p], False, r"c\[0\] cannot hold"),
    ],
)
def test_no_number_where_there_is_no_derivative(f, g, equal, cause):
    found = at_solution(f, g, constraint_lower=0 if equal else -np.inf)
    with pytest.raises(InputError, match=cause):
        found.along(parameters=1)
    assert not found.is_differentiable


def test_only_a_solution_has_derivatives():
    problem = from_numpy(lambda x: x @ x, [3.0])
    with pytest.raises(InputError, match="needs a solution"):
        sensitivity(problem)
    with pytest.raises(InputError, match="ended iteration_limit"):
        sensitivity(problem, solve(problem, max_iterations=0))
    with pytest.raises(InputError, match="no parameters"):
        sensitivity(problem, [0]).along(parameters=1)


def test_a_pair_on_one_branch_and_where_two_meet():
    def solved(p):
        return at_solution(
            lambda x, p: (x[0] - p) ** 2 + (x[1] + 1) ** 2,
            p=p,
            complementarity=lambda x, p: (x[:1], x[1:]),
        )

    assert solved(2.0).jacobian == near([[1], [0]])
    assert sides(solved(0.0)) == near([[1, 0], [0, 0]])


def test_opti_by_its_own_symbols_with_a_limit_that_is_a_parameter():
    opti = ca.Opti()
    x = opti.variable(2)
    cap = opti.parameter()
    goal = opti.parameter(2)
    opti.minimize(ca.sumsqr(x - goal))
    opti.subject_to(x[0] <= cap**2)
    opti.set_value(cap, 3)
    opti.set_value(goal, [10, 5])
    problem = degenopt.from_casadi(opti)
    found = sensitivity(problem, solve(problem))
    assert found.along({cap: 1})[x] == near([6, 0])
    assert found.along({goal: [1, 2]})[x[1]] == pytest.approx(2)
    assert found.along({"cap": 1}).objective == pytest.approx(-12)


def test_pyomo_by_its_own_components():
    model = pyo.ConcreteModel()
    model.cap = pyo.Param(initialize=2.0, mutable=True)
    model.goal = pyo.Param([1, 2], initialize={1: 5.0, 2: 7.0}, mutable=True)
    model.ratio = pyo.Var(initialize=3.0)
    model.ratio.fix()
    model.x, model.y, model.z = pyo.Var(bounds=(0, model.cap)), pyo.Var(), pyo.Var()
    model.cost = pyo.Objective(expr=(model.x - model.goal[1]) ** 2 + (model.z - model.goal[2]) ** 2)
    model.link = pyo.Constraint(expr=model.y == model.ratio * model.x)
    model.band = pyo.Constraint(expr=pyo.inequality(0, model.z, 2 * model.cap))
    pyo.SolverFactory("degenopt").solve(model)
    found = sensitivity(model)
    by_cap = found.along([(model.cap, 1)])
    assert [by_cap[it] for it in (model.x, model.y, model.z)] == near([1, 3, 2])
    assert found.along([(model.ratio, 1)])[model.y] == pytest.approx(2)
    assert found.along([(model.goal, [1, 0])]).objective == pytest.approx(6)
    assert sensitivity(degenopt.from_pyomo(model, parameters=[model.ratio])).jacobian.shape == (
        3,
        1,
    )

    stale = sensitivity(model)
    model.link.set_value(model.y == 2 * model.ratio * model.x)
    with pytest.raises(InputError, match="has changed"):
        stale.along([(model.cap, 1)])


def test_jax_passes_through_a_solve():
    problem = degenopt.from_jax(
        lambda x, p: (x[0] - p[0] * p[1]) ** 2 + (x[1] - p[1]) ** 2,
        [0, 0],
        parameters=[1, 1],
        upper=[9, 1],
    )
    solution, p = degenopt.jax_solution(problem), jax.numpy.array([2.0, 3.0])
    assert np.array(jax.jit(jax.grad(lambda p: solution(p).sum()))(p)) == near([3, 2])
    assert np.array(jax.jvp(solution, (p,), (p,))[1]) == near([12, 0])
    assert np.array(jax.vmap(solution)(jax.numpy.eye(2))) == near([[0, 0], [0, 1]])


@pytest.mark.parametrize("sign", [1, -1])
def test_the_two_shadow_prices_of_a_redundant_limit(sign):
    problem = from_numpy(
        lambda x: sign * (-3 * x[0] + (x[1] - 2) ** 2),
        [0, 0],
        constraints=lambda x: [x[0] - 1, x[0] - 1, x[1]],
        maximize=sign < 0,
    )
    diagnosis = diagnose(problem, solve(problem))
    assert diagnosis.shadow_prices["c[0]"] == near([0, 3 * sign])
    assert diagnosis.shadow_prices["c[2]"] == near([-4 * sign, 4 * sign])
    assert "IF RAISED" in diagnosis.report()


@settings(max_examples=40)
@given(
    testing.degenerate_problems(curvature=("convex", "indefinite"), bounds=(0, 2)),
    st.integers(0, 99),
)
def test_derivatives_match_re_solves_in_random_units(known, seed):
    plain, rng, step = known.problem, np.random.default_rng(seed), 1e-6
    units, rows, factor = (10 ** rng.uniform(-3, 3, size) for size in (plain.n, plain.m, 1))
    of_rows, of_bounds = rng.normal(size=plain.m), rng.normal(size=plain.n)
    problem = rescaled(plain, units, rows, factor[0])
    found = sensitivity(problem, units * known.solution).along(
        constraint_lower=rows * of_rows, constraint_upper=rows * of_rows, lower=units * of_bounds
    )
    moved = plain.updated(
        constraint_lower=plain.constraint_lower + step * of_rows,
        constraint_upper=plain.constraint_upper + step * of_rows,
        lower=plain.lower + step * of_bounds,
    )
    again = polish(moved, solve(moved, x0=known.solution, tol=1e-13), tol=1e-13)
    assert again.kkt_error <= 1e-11
    assert found.x / units == pytest.approx((again.x - known.solution) / step, abs=1e-3, rel=1e-3)
    change = again.objective - plain.objective(known.solution)
    assert found.objective / factor[0] == pytest.approx(change / step, abs=1e-3, rel=1e-3)


def at_its_solution(*arguments, **keywords):
    problem = from_numpy(*arguments, **keywords)
    return sensitivity(problem, solve(problem))


@pytest.mark.parametrize("factor", [1, 1e7])
def test_a_fixed_variable_neither_moves_nor_hides_a_weak_constraint(factor):
    """With x₂ = −2 the row says x₁ ≥ 0. Held there, 4x₀ = 8 + p; left, 7x₀ = 14 + p and 7x₁ = p."""
    hessian = np.array([[4.0, 3, 0], [3, 4, 0], [0, 0, 3]])
    found = at_its_solution(
        lambda x, p: factor * (x @ hessian @ x / 2 + (np.r_[-8, -6, 6] + np.r_[-1, -1, 1] * p) @ x),
        np.zeros(3),
        parameters=0.0,
        constraints=lambda x, p: [-x[1] - 2 * x[2] - 4],
        lower=[-np.inf, -np.inf, -2],
        upper=[np.inf, np.inf, -2],
    )
    assert found.along(1).x == pytest.approx([1 / 7, 1 / 7, 0])
    assert found.along(-1).x == pytest.approx([-1 / 4, 0, 0])
    alone = at_its_solution(
        lambda x, p: factor * (x[0] - p) ** 2, [2], parameters=2, lower=2, upper=2
    )
    assert alone.jacobian.item() == 0


@pytest.mark.parametrize(
    ("objective", "constraints", "cause"),
    [
        (lambda x, p: (x[0] - abs(p)) ** 2, None, "not smooth"),
        (lambda x, p: (x[0] - 1) ** 2 + abs(p), None, "not smooth"),
        (lambda x, p: (x[0] - 1) ** 2, lambda x, p: [x[0] - abs(p)], r"c\[0\] is not smooth"),
        (lambda x, p: (x[0] - p) ** 2, lambda x, p: [x[0] ** 3], "higher order"),
    ],
)
def test_what_differentiation_cannot_see_is_refused(objective, constraints, cause):
    found = at_its_solution(objective, [0], parameters=0.0, constraints=constraints)
    with pytest.raises(degenopt.InputError, match=cause):
        found.along(1)
    assert not found.is_differentiable


def test_a_constraint_without_a_multiplier_has_no_price():
    """With x² ≤ t the least x is −√t."""
    problem = degenopt.from_numpy(lambda x: x[0], [1], constraints=lambda x: [x[0] ** 2])
    result = degenopt.solve(problem)
    assert "c[0]" not in degenopt.diagnose(problem, result).shadow_prices
    with pytest.raises(degenopt.InputError, match="without limit"):
        degenopt.sensitivity(problem, result)


def pyomo_model(value):
    model = pyo.ConcreteModel()
    model.p, model.x = pyo.Param(mutable=True, initialize=value), pyo.Var()
    model.cost = pyo.Objective(expr=(model.x - 1) ** 2)
    return model


def rates_of(model):
    pyo.SolverFactory("degenopt").solve(model)
    return degenopt.sensitivity(model).along([(model.p, 1)])


@pytest.mark.parametrize("lost", ["variable", "row", "limit"])
def test_what_pyomo_leaves_out_at_this_value_is_not_overlooked(lost):
    model = pyomo_model(0.0)
    if lost == "variable":
        model.y = pyo.Var(bounds=(1, 2))
        model.cost.expr += model.p * model.y
    else:
        model.row = pyo.Constraint(expr=model.p * (model.x if lost == "row" else 1) <= 0)
    with pytest.raises(degenopt.InputError, match="leaves out"):
        rates_of(model)


def test_a_parameter_in_a_bound_within_a_domain_or_in_a_pair():
    from pyomo.mpec import Complementarity, complements

    model = pyomo_model(5.0)
    model.x.domain, model.x.lower = pyo.NonNegativeReals, model.p
    assert rates_of(model)[model.x] == pytest.approx(1)

    model = pyomo_model(2.0)
    model.y = pyo.Var()
    model.cost.expr += model.y**2
    model.pair = Complementarity(expr=complements(model.y >= model.p, model.y - model.x >= 0))
    assert rates_of(model)[model.y] == pytest.approx(1)
