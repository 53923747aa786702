"""`Problem.updated`, and what one solve hands on to the next."""

import gc
import pickle
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest
import qdldl

from degenopt import InputError, Problem, from_casadi, from_numpy, read_nl, solve
from support import WORKSHOP


def test_a_replaced_function_is_the_one_that_runs():
    problem = from_numpy(lambda x: (x[0] - 1) ** 2, [0.0])
    other = from_numpy(lambda x: (x[0] - 3) ** 2, [0.0])
    problem.objective, problem.gradient = other.objective, other.gradient
    assert solve(problem).x == pytest.approx([3])


def tracking(n):
    """The nearest point to p with xᵢ + xᵢ₊₁ ≤ 2 and x ≥ 0."""
    x, p = ca.SX.sym("x", n), ca.SX.sym("p")
    nlp = {"x": x, "p": p, "f": ca.sumsqr(x - p), "g": x[1:] + x[:-1]}
    return from_casadi(nlp, p=3, ubg=2, lbx=0)


@pytest.mark.parametrize("n", [2, 200])
@pytest.mark.parametrize(
    ("changes", "solution"),
    [
        ({"parameters": 0.5}, 0.5),
        ({"parameters": -1}, 0),
        ({"parameters": -1, "lower": -np.inf}, -1),
        ({"upper": 0.25, "x0": None}, 0.25),
        ({"lower": 0.5, "upper": 0.5}, 0.5),
        ({"constraint_upper": 5}, 2.5),
        ({"constraint_lower": 8, "constraint_upper": 8}, 4),
    ],
)
def test_an_update_is_solved_from_the_earlier_result_and_leaves_its_source(changes, solution, n):
    first = solve(problem := tracking(n))
    other = problem.updated(**changes)
    assert solve(other, x0=first).x == pytest.approx(np.full(n, solution), abs=1e-6)
    assert solve(pickle.loads(pickle.dumps(other))).x == pytest.approx(
        np.full(n, solution), abs=1e-6
    )
    assert solve(problem).x == pytest.approx(np.ones(n), abs=1e-6)


@pytest.mark.parametrize("make", [Problem, from_numpy])
def test_a_run_begins_at_the_new_start(make):
    assert solve(make(lambda x: x[0] ** 2, [2]).updated(x0=[-3])).start.objective == 9


def test_a_warm_start_orders_no_matrix_again(monkeypatch):
    result, orderings, honest = solve(problem := tracking(200)), [], qdldl.Solver
    monkeypatch.setattr(qdldl, "Solver", lambda *a, **k: orderings.append(1) or honest(*a, **k))
    for target in (3.1, 3.2):
        result = solve(problem.updated(parameters=target), x0=result)
        assert result.success and result.iterations
    assert not orderings


@pytest.mark.filterwarnings("error")  # feral complains if another thread frees its solver
@pytest.mark.parametrize("solver", ["qdldl", "feral"])
def test_warm_starts_may_run_in_other_threads(solver):
    first = solve(problem := tracking(200), linear_solver=solver)

    def solution(target):
        return solve(problem.updated(parameters=target), x0=first, linear_solver=solver).x

    targets = np.linspace(0.1, 0.9, 5)
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(solution, targets))
    gc.collect()
    assert np.array(found) == pytest.approx(np.outer(targets, np.ones(200)), abs=1e-6)
    assert solution(5) == pytest.approx(np.ones(200), abs=1e-6)


@pytest.mark.parametrize(
    ("problem", "changes", "message"),
    [
        (tracking(2), {"parameters": [1, 2]}, "parameters must have length 1"),
        (tracking(2), {"upper": -1}, "is above"),
        (tracking(2), {"x0": [0, np.nan]}, "x0 must be finite"),
        (read_nl(WORKSHOP), {"parameters": 1}, "has no parameters"),
        (from_numpy(np.sum, [0]), {"parameters": 1}, "has no parameters"),
    ],
)
def test_bad_updates(problem, changes, message):
    with pytest.raises(InputError, match=message):
        problem.updated(**changes)
