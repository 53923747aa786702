"""What a solve costs, counted in calls rather than in seconds."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
import qdldl

import degenopt
from degenopt import Problem, from_casadi, solve
from degenopt._expressions.compiled import Compiled
from support import HS71_F, OURS, chain, entered, hs71, our_calls


def test_a_small_solve_takes_few_calls():
    """A further layer under each evaluation or each factorization would exceed this."""
    result = solve(problem := hs71())
    assert result.objective == pytest.approx(HS71_F)
    assert our_calls(lambda: solve(problem)).total() <= 1650


def test_an_iteration_takes_few_calls():
    solve(problem := chain(300))
    few, more = (our_calls(lambda it=it: solve(problem, max_iterations=it)) for it in (1, 4))
    assert more.total() - few.total() <= 3 * 210


@pytest.mark.parametrize("scaling", [True, degenopt.Scaling(variables=[4, 1, 0.25, 1])])
def test_a_point_is_evaluated_once(scaling):
    """Also for the verdict, which looks at it in another scaling."""
    exact, seen = hs71(), Counter()

    def counted(name):
        def function(*arguments):
            seen[name, np.concatenate(arguments).tobytes()] += 1
            return getattr(exact, name)(*arguments)

        return function

    functions = {it: counted(it) for it in ("gradient", "constraints", "jacobian", "hessian")}
    limits = {
        "constraint_lower": [25, 40],
        "constraint_upper": [np.inf, 40],
        "lower": 1,
        "upper": 5,
    }
    problem = Problem(counted("objective"), [2, 4, 4, 2], **functions, **limits)
    assert problem.accuracy.is_exact
    seen.clear()
    assert solve(problem, scaling=scaling).objective == pytest.approx(HS71_F)
    assert set(seen.values()) == {1}


def test_the_verdict_at_a_regular_solution_factorizes_once():
    solution = solve(problem := hs71(), tol=1e-12)
    calls = our_calls(lambda: degenopt.check_optimality(problem, solution))
    assert calls["KKTMatrix.factorize"] == calls["Separable.curvatures"] == 1
    assert calls["Separable.slopes"] == 1
    assert calls["Separable.values"] <= 2


@pytest.mark.parametrize("limit", [4, np.inf])
def test_a_distant_limit_does_not_make_a_small_variable_look_flat(limit):
    """An `Opti` states each bound as such a row. The Hessian is 2·I, whatever the rows."""
    x, solution = ca.SX.sym("x", 2), [1e-6, 1.0]
    problem = from_casadi({"x": x, "f": ca.sumsqr(x - solution), "g": x}, ubg=limit)
    calls = our_calls(lambda: degenopt.check_optimality(problem, solution, [0, 0]))
    assert calls["KKTMatrix.factorize"] == 1
    assert not calls["Cone.least_curved"]


def test_the_derivatives_of_a_quadratic_program_are_not_evaluated_twice():
    """Only the objective's gradient varies."""
    x = ca.SX.sym("x", 3)
    problem = from_casadi({"x": x, "f": ca.sumsqr(x) + x[0] * x[1], "g": x[0] + 3 * x[2]}, lbg=1)
    assert problem.hessian([1, 2, 3], [7]).tolist() == [[2, 1, 0], [1, 2, 0], [0, 0, 2]]
    run = Compiled.__call__.__qualname__
    assert our_calls(lambda: problem.hessian([4, 5, 6], [8]))[run] == 0
    assert problem.jacobian([4, 5, 6]).tolist() == [[1, 0, 3]]


def test_a_repeated_solve_analyses_nothing_again(monkeypatch):
    first, orderings, honest = solve(problem := chain(200)), [], qdldl.Solver
    monkeypatch.setattr(qdldl, "Solver", lambda *a, **k: orderings.append(1) or honest(*a, **k))
    for again in (problem, problem.updated(constraint_upper=0.5)):
        calls = our_calls(lambda it=again: solve(it))
        assert not any(calls[f"{it}.__init__"] for it in ("Rows", "Pattern", "_Layout"))
    assert not orderings
    assert solve(problem).x.tolist() == first.x.tolist()


def test_we_call_no_sparse_constructor_in_a_repeated_solve():
    """qdldl makes one itself, when it is asked for its pivots."""
    solve(problem := chain(200))
    callers = {
        caller.f_code.co_qualname
        for it, caller in entered(lambda: solve(problem))
        if it.co_name == "__init__"
        and "sparse" in Path(it.co_filename).parts
        and caller.f_code.co_filename.startswith(OURS)
    }
    assert callers == {"QdldlFactors.update"}


def test_threads_share_a_problem():
    expected = solve(problem := chain(200)).x.tolist()
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda _: solve(problem).x.tolist(), range(12)))
    assert found == [expected] * 12
