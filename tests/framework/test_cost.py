"""What a solve costs, counted in calls rather than in seconds."""

import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
import qdldl

import degenopt
import degenopt_plugins
from degenopt import Problem, from_casadi, from_numpy, solve
from degenopt._expressions.compiled import Compiled
from degenopt.protocols import Iterate, Move, NewtonSystem, dense
from support import HS71_F, chain, hs71

OURS = tuple(str(Path(it.__file__).parent) for it in (degenopt, degenopt_plugins))


def entered(call):
    """Each Python function that is entered, with the one that called it."""
    frames = []
    sys.setprofile(lambda it, event, _: event == "call" and frames.append((it.f_code, it.f_back)))
    try:
        call()
    finally:
        sys.setprofile(None)
    return frames


def our_calls(call):
    return Counter(it.co_qualname for it, _ in entered(call) if it.co_filename.startswith(OURS))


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


def test_the_derivatives_of_a_quadratic_program_are_not_evaluated_twice():
    """Only the objective's gradient varies."""
    x = ca.SX.sym("x", 3)
    problem = from_casadi({"x": x, "f": ca.sumsqr(x) + x[0] * x[1], "g": x[0] + 3 * x[2]}, lbg=1)
    assert problem.hessian([1, 2, 3], [7]).tolist() == [[2, 1, 0], [1, 2, 0], [0, 0, 2]]
    run = Compiled.__call__.__qualname__
    assert our_calls(lambda: problem.hessian([4, 5, 6], [8]))[run] == 0
    assert problem.jacobian([4, 5, 6]).tolist() == [[1, 0, 3]]


def test_a_parameter_or_a_multiplier_makes_an_entry_vary():
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p")
    problem = from_casadi({"x": x, "p": p, "f": p * x[0] ** 2, "g": x[1] ** 2 + p * x[0]}, p=1)
    other = problem.updated(parameters=5)
    assert problem.hessian([0, 0], [2]).tolist() == [[2, 0], [0, 4]]
    assert other.hessian([0, 0], [3]).tolist() == [[10, 0], [0, 6]]
    assert other.jacobian([0, 0]).tolist() == [[5, 0]]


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


def test_a_replaced_function_is_the_one_that_runs():
    problem = from_numpy(lambda x: (x[0] - 1) ** 2, [0.0])
    other = from_numpy(lambda x: (x[0] - 3) ** 2, [0.0])
    problem.objective, problem.gradient = other.objective, other.gradient
    assert solve(problem).x == pytest.approx([3])


def test_a_subclass_of_the_newton_system_sees_each_shift():
    class Watched(NewtonSystem):
        def factorize(self, iterate, softness, shift=0.0):
            shifts.append(shift)
            return super().factorize(iterate, softness, shift)

    shifts, iterate = [], Iterate.at(from_numpy(lambda x: -(x[0] ** 2), [1.0]))
    system = Watched(degenopt.protocols.resolve("linear_solver", "lapack"))
    found = system.convexify(iterate, np.zeros(0))
    assert max(shifts[:-1]) < 2 < shifts[-1] == found


@pytest.mark.parametrize("n", [3, 150])
def test_a_scaled_iterate_agrees_with_its_problem(n):
    """Its form has the scaling folded in, and `form.problem` applies it to each result."""
    seen = []

    class Looking:
        def run(self, iterate, context):
            seen.append(iterate.with_multipliers(np.linspace(1, 2, iterate.form.rows)))
            yield from ()

    units, rows = 2.0 ** (np.arange(n) % 5), 2.0 ** -(np.arange(3 * n - 1) % 3)
    problem = chain(n).updated(x0=np.full(n, 0.5), upper=np.r_[0.5, np.full(n - 1, 9)])
    with pytest.warns(degenopt.ComponentWarning):
        solve(problem, algorithm=Looking(), scaling=degenopt.Scaling(1 / units, rows, 8.0))
    [iterate], x = seen, problem.x0
    form, y = iterate.form, seen[0].multipliers[: 3 * n - 1] * rows
    expected = np.vstack((dense(problem.jacobian(x)) * np.outer(rows, units), np.eye(n)))
    assert dense(iterate.jacobian) == pytest.approx(expected)
    assert dense(form.jacobian(form.problem.jacobian(iterate.x))) == pytest.approx(expected)
    assert iterate.gradient == pytest.approx(8 * units * 2 * (x - 2))
    assert form.gradient(iterate.evaluation.gradient) == pytest.approx(iterate.gradient)
    curvatures = (16 + y[n : 2 * n] * np.exp(x - 1)) * units**2
    assert dense(iterate.hessian) == pytest.approx(np.diag(curvatures))
    assert iterate.evaluation.values[-n:] == pytest.approx(x / units)


def test_an_earlier_point_of_a_large_run_is_evaluated_anew_when_asked():
    """Its derivatives are not kept."""
    seen = []

    class Halving:
        def run(self, iterate, context):
            for _ in range(3):
                seen.append(iterate := iterate.moved(iterate.x / 2, iterate.multipliers))
                yield Move(iterate, "halving", 0.0)

    problem = chain(10_001).updated(x0=np.full(10_001, -8.0))
    solve(problem, algorithm=Halving(), scaling=False, max_iterations=3)
    assert our_calls(lambda: seen[1].gradient)["Separable.slopes"] == 1
    assert seen[1].gradient == pytest.approx(2 * (-2 - 2))
