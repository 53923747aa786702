"""Inputs that defeat other solvers, through `solve` with and without derivatives and `minimize`."""

import traceback

import numpy as np
import pytest
from scipy.optimize import Bounds, NonlinearConstraint

from degenopt import InputError, Problem, from_numpy, minimize, solve

INF = np.inf


def by_minimize(
    f, x0, constraints=None, constraint_lower=-INF, constraint_upper=0, lower=-INF, upper=INF
):
    rows = (
        [NonlinearConstraint(constraints, constraint_lower, constraint_upper)]
        if constraints
        else []
    )
    return minimize(f, x0, bounds=Bounds(lower, upper), constraints=rows).result


def exact(method):
    return lambda *arguments, **keywords: solve(from_numpy(*arguments, **keywords), method)


WAYS = {
    **{it: exact(it) for it in ("auto", "ssqpa", "interior-point", "augmented-lagrangian")},
    "differences": lambda *arguments, **keywords: solve(Problem(*arguments, **keywords)),
    "minimize": by_minimize,
}


@pytest.fixture(params=WAYS)
def run(request):
    return WAYS[request.param]


def to(*target):
    return lambda x: np.sum((x - np.array(target)) ** 2)


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


EQUAL = {"constraint_lower": 0}
SOLVABLE = {
    "twice": (to(2, 2), [0, 0], {"constraints": lambda x: [x @ x - 2] * 2}, [1, 1]),
    "equality twice": (
        to(2, 2),
        [3, 0],
        {"constraints": lambda x: [x @ x - 2] * 2, **EQUAL},
        [1, 1],
    ),
    "more equalities than variables": (
        to(0, 0),
        [3, 0.5],
        {"constraints": lambda x: [x[0] - 1, x[1] - 2, x[0] + x[1] - 3, x[0] * x[1] - 2], **EQUAL},
        [1, 2],
    ),
    "two inequalities": (
        to(2, 2),
        [3, 0],
        {"constraints": lambda x: [x @ x - 2, 2 - x @ x]},
        [1, 1],
    ),
    "vanishing gradient, zero multiplier": (
        to(0, 1),
        [1, 3],
        {"constraints": lambda x: x[0] ** 2},
        [0, 1],
    ),
    "no constraints": (rosenbrock, [-1.2, 1], {}, [1, 1]),
    "start outside the bounds": (to(3, -3), [100, -100], {"lower": -1, "upper": 1}, [1, -1]),
    "flat start": (np.sum, [0, 0], {"constraints": lambda x: x @ x - 2, **EQUAL}, [-1, -1]),
    "logarithm": (lambda x: np.sum(x * np.log(x)), [0, 5], {"lower": 0}, [1 / np.e] * 2),
    "logarithm without a bound": (lambda x: x[0] - np.log(x[0]), [8], {}, [1]),
    "root": (lambda x: x[0] - 2 * np.sqrt(x[0]), [-4], {"lower": 0}, [1]),
    "root in a constraint": (
        lambda x: x[0],
        [9],
        {"constraints": lambda x: 0.5 - np.sqrt(x)},
        [0.25],
    ),
    "norm at the start": (lambda x: np.sqrt(x @ x) + to(3, 0)(x), [0, 0], {}, [2.5, 0]),
    "some fixed": (to(1, 1), [0, 0], {"lower": [3, -INF], "upper": [3, INF]}, [3, 1]),
    "narrow box": (to(1), [0], {"lower": 0, "upper": 1e-9}, [1e-9]),
}
for scale in (1e-8, 1e8):
    SOLVABLE[f"objective × {scale:g}"] = (
        lambda x, scale=scale: scale * to(2, 2)(x),
        [0, 0.5],
        {"constraints": lambda x: x @ x - 2},
        [1, 1],
    )
    SOLVABLE[f"free objective × {scale:g}"] = (
        lambda x, scale=scale: scale * rosenbrock(x),
        [-1.2, 1],
        {},
        [1, 1],
    )
    for name, limits in (("inequality", {}), ("equality", EQUAL)):
        rows = {"constraints": lambda x, scale=scale: scale * (x @ x - 2), **limits}
        SOLVABLE[f"{name} × {scale:g}"] = (to(2, 2), [0, 0.5], rows, [1, 1])


@pytest.mark.parametrize("name", SOLVABLE)
def test_solvable(run, name):
    objective, x0, keywords, solution = SOLVABLE[name]
    result = run(objective, x0, **keywords)
    assert result.success, result.message
    assert result.x == pytest.approx(solution, abs=1e-6)


def test_a_gradient_that_vanishes_at_the_solution(run):
    """min x with x² ≤ 0 has no multiplier, so x² ≤ tol is all that can be asked."""
    result = run(lambda x: x[0], [1], constraints=lambda x: x**2)
    assert result.success
    assert abs(result.x[0]) <= 1e-4


def test_a_start_where_all_gradients_vanish(run):
    result = run(to(0, 0), [0, 0], constraints=lambda x: x[0] * x[1] - 1, constraint_lower=0)
    assert result.success
    assert result.objective == pytest.approx(2)


def test_a_constant_objective(run):
    result = run(lambda x: 7.0, [3, 3], constraints=lambda x: x @ x - 1, constraint_lower=0)
    assert (result.success, result.objective) == (True, 7)
    assert result.x @ result.x == pytest.approx(1)


@pytest.mark.parametrize(
    "keywords",
    [
        {"constraints": lambda x: [x[0] - 1, 2 - x[0]]},
        {"constraints": lambda x: [1e-8 * (x[0] - 1), 1e-8 * (2 - x[0])]},
        {"constraints": lambda x: [x[0] + x[1] - 1, x[0] + x[1] - 1.001], **EQUAL},
        {"constraints": lambda x: x @ x + 1},
        {"constraints": lambda x: 3 - x[0], "upper": 1},
        {"constraints": lambda x: 3 - x[0], "lower": 1, "upper": 1},
    ],
)
def test_contradictory_constraints(run, keywords):
    result = run(to(0, 1), [0.5, 0.5], **keywords)
    assert result.status == "infeasible"
    assert "c[0]" in result.message


@pytest.mark.parametrize(
    ("objective", "keywords"),
    [
        (lambda x: -x[0] + x[1] ** 2, {}),
        (lambda x: -x[0], {"lower": 0, "constraints": lambda x: x[1] - 1}),
        (lambda x: -x[0], {"constraints": lambda x: x[0] - 2 * x[1], **EQUAL}),
        (lambda x: x[1] ** 2 - x[0] ** 2, {}),
    ],
)
def test_an_unbounded_objective(run, objective, keywords):
    result = run(objective, [1, 1], **keywords)
    assert result.status == "unbounded"
    assert "x[0]" in result.message


def test_an_optimum_at_the_edge_of_the_domain_is_named(run):
    result = run(lambda x: x[0] + np.sqrt(x[0]), [1])
    assert result.status == "evaluation_error"


def test_all_variables_fixed(run):
    result = run(to(0, 5), [0, 0], lower=[1, 2], upper=[1, 2], constraints=lambda x: x[0] - 4)
    assert result.success
    assert result.x.tolist() == [1, 2]
    if "finite differences" in result.message:  # none can be taken without leaving the bounds
        assert np.isnan(result.bound_multipliers).all()
    else:
        assert result.bound_multipliers == pytest.approx([-2, 6])


def test_all_variables_fixed_through_minimize():
    found = minimize(to(0, 5), [0, 0], jac=lambda x: 2 * (x - [0, 5]), bounds=[(1, 1), (2, 2)])
    assert found.bound_multipliers == pytest.approx([-2, 6])


@pytest.mark.parametrize("method", ["auto", "ssqpa", "ssqpa-local", "sqp", "augmented-lagrangian"])
def test_functions_are_evaluated_only_within_the_bounds(method):
    def guarded(function):
        def call(x):
            assert ((x >= 0) & (x <= 1)).all()
            return function(x)

        return call

    problem = Problem(
        guarded(to(-1, 2, 2)),
        [5, -5, 1],
        constraints=guarded(lambda x: x[2] - 0.5),
        lower=0,
        upper=1,
    )
    assert solve(problem, method).x == pytest.approx([0, 1, 0.5])


BUFFER = np.zeros(2)


def reusing(x):
    BUFFER[:] = x - 1
    return BUFFER


def altering(x):
    x -= 2
    return x @ x


@pytest.mark.parametrize("way", ["differences", "minimize"])
@pytest.mark.parametrize(
    ("objective", "x0", "constraints"),
    [
        (to(2, 2), (0, 0), lambda x: list(x - 1)),
        (to(2, 2), np.zeros(2, np.float32), lambda x: tuple(x - 1)),
        (to(2), 0, lambda x: float(x[0] - 1)),
        (lambda x: np.array([to(2, 2)(x)]), np.zeros(2, int), lambda x: (x - 1)[:, None]),
        (altering, [0, 0], reusing),
    ],
)
def test_loose_types_and_careless_functions(way, objective, x0, constraints):
    result = WAYS[way](objective, x0, constraints=constraints)
    assert result.success
    assert result.x == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize("way", ["differences", "minimize"])
def test_a_function_that_computes_in_single_precision(way):
    result = WAYS[way](lambda x: np.float32(1 + to(0.3, 0.7)(x)), [2, 2])
    assert result.success
    assert result.x == pytest.approx([0.3, 0.7], abs=1e-3)


def test_differences_say_so_and_do_not_overclaim():
    assert "finite differences" in solve(Problem(lambda x: 1e3 + rosenbrock(x), [0, 0])).message
    drowned = solve(Problem(lambda x: 1e13 + to(1)(x), [1.1]))
    assert drowned.status == "stalled"
    assert "derivatives are only good to" in drowned.message
    assert solve(Problem(lambda x: 1e3 + rosenbrock(x), [0, 0]), tol=1e-14).status == "stalled"


def test_a_differenced_hessian_stays_sparse_on_a_large_problem():
    n = 400
    problem = Problem(
        lambda x: np.sum(np.diff(x) ** 2) + np.sum(np.cosh(x - 1)),
        np.zeros(n),
        gradient=lambda x: np.sinh(x - 1) - 2 * np.diff(np.r_[0, np.diff(x), 0]),
    )
    assert problem.hessian(np.ones(n), []).nnz == 3 * n - 2
    assert solve(problem).x == pytest.approx(np.ones(n))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"objective": lambda x: x}, "objective must be a single number"),
        ({"objective": lambda x: None}, "objective must be real"),
        ({"objective": lambda x: 1j}, "objective must be real"),
        ({"objective": lambda x: np.nan}, "objective is NaN.*x0"),
        ({"objective": 3.0}, "objective must be a function"),
        ({"x0": [1, np.nan]}, "x0 must be finite"),
        ({"x0": []}, "x0 is empty"),
        ({"x0": np.eye(2)}, "x0 must be one-dimensional"),
        ({"gradient": lambda x: [1, 2, 3]}, "gradient must have length 2"),
        ({"gradient": lambda x: [1, np.nan]}, r"gradient \(by x\[1\]\) is NaN"),
        ({"constraints": lambda x: [1, np.inf]}, r"constraints \(c\[1\]\) is NaN"),
        (
            {"constraints": np.sum, "jacobian": lambda x: np.eye(2)},
            r"jacobian must have shape \(1, 2\)",
        ),
        ({"jacobian": np.diag}, "without constraints"),
        ({"hessian": lambda x, y: np.eye(3)}, "hessian must have shape"),
        ({"hessian": lambda x, y: [[2, 1], [0, 2]]}, "hessian is not symmetric"),
        ({"lower": [0, 3], "upper": 1}, r"lower\[1\] = 3 is above upper\[1\] = 1"),
        ({"lower": [0, 0, 0]}, "lower must have length 2"),
        ({"upper": np.nan}, r"upper\[0\] is nan"),
        ({"constraints": np.sum, "constraint_lower": 1}, "constraint_lower.*above"),
        ({"variable_names": ["a"]}, "variable_names must have length 2"),
        ({"variable_names": ["a", "a"]}, "'a' repeats"),
    ],
)
def test_bad_problems_are_refused_before_iterating(keywords, message):
    seen = []
    with pytest.raises(InputError, match=message):
        solve(Problem(**{"objective": to(0, 0), "x0": [1, 2]} | keywords), callback=seen.append)
    assert not seen


@pytest.mark.parametrize("way", ["differences", "minimize"])
@pytest.mark.parametrize("kind", [ValueError, ZeroDivisionError, RuntimeError])
def test_a_users_exception_arrives_with_its_traceback(way, kind):
    def fragile(x):
        if x[0] > 2:
            raise kind("my own")
        return (x[0] - 3) ** 2

    with pytest.raises(kind, match="my own") as caught:
        WAYS[way](fragile, [0])
    assert traceback.extract_tb(caught.tb)[-1].name == "fragile"
