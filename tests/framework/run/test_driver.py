"""Limits, callbacks, the history, the registry, and the check behind every status."""

import itertools
import json
import time

import casadi as ca
import numpy as np
import pytest

from degenopt import InputError, Method, Problem, Status, from_casadi, from_numpy, solve
from degenopt.protocols import Iterate
from support import GLOBAL_METHODS, Scripted, hs71, kkt_error, rescaled


def test_the_history_and_the_callback_see_every_iteration():
    seen = []
    result = solve(hs71(), "ssqpa", callback=seen.append)
    assert seen == list(result.history)
    assert [record.iteration for record in seen] == list(range(1, result.iterations + 1))
    assert all(0 < record.step_length <= 1 and record.stabilization > 0 for record in seen)
    assert seen[-1].eta == result.eta
    assert all(record.active for record in seen if record.adjusted)


def raising(kind):
    def callback(record):
        if record.iteration == 3:
            raise kind

    return callback


@pytest.mark.parametrize(
    ("options", "status", "iterations"),
    [
        ({"max_iterations": 3}, "iteration_limit", 3),
        ({"max_iterations": 0}, "iteration_limit", 0),
        ({"time_limit": 0}, "time_limit", 0),
        ({"callback": lambda record: record.iteration == 3}, "interrupted", 3),
        ({"callback": raising(StopIteration)}, "interrupted", 3),
        ({"callback": raising(KeyboardInterrupt)}, "interrupted", 3),
    ],
)
def test_stopping_early(options, status, iterations):
    result = solve(hs71(), **options)
    assert (result.status, result.success, result.iterations) == (status, False, iterations)
    assert any((record.x == result.x).all() for record in (result.start, *result.history))


PARABOLA = from_numpy(lambda x: x[0] ** 2, [0.4])


@pytest.mark.parametrize(
    ("then", "status"), [(None, Status.STALLED), (KeyboardInterrupt, Status.INTERRUPTED)]
)
def test_the_best_point_is_returned_not_the_last(then, status):
    result = solve(PARABOLA, algorithm=Scripted(0.3, 0.01, 0.2, then=then))
    assert (result.status, result.x[0]) == (status, 0.01)


def test_a_lying_error_bound_earns_no_success():
    class Zero:
        def measure(self, iterate):
            return 0.0

    assert solve(PARABOLA, error_bound=Zero(), algorithm=Scripted(0.1)).status == "stalled"
    result = solve(problem := hs71(), error_bound=Zero())
    assert result.success == (kkt_error(problem, result) <= 1e-8)


def test_a_move_to_an_undefined_point_ends_the_run():
    assert solve(PARABOLA, algorithm=Scripted(0.3, np.nan)).status == "evaluation_error"


def test_an_unreachable_tolerance_stalls_at_a_good_point():
    result = solve(hs71(), tol=1e-30)
    assert result.status == "stalled"
    assert result.kkt_error < 1e-12


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "interior_point"}, "did you mean 'interior-point'.*ssqpa"),
        ({"active_set": "id1"}, "ffk, id0"),
        ({"qp": "gurobbi"}, "daqp.*factorization"),
        ({"active_set": object()}, r"ActiveSetEstimator.*estimate\(iterate, context\).*ffk, id0"),
        ({"algorithm": Scripted}, "pass an instance"),
        ({"error_bound": type("Wrong", (), {"measure": lambda self: 0})()}, r"measure\(iterate\)"),
        ({"method": Method(lp="simplex")}, "highs, pulp"),
        ({"max_iteration": 5}, "did you mean 'max_iterations'"),
        ({"tol": -1}, "tol"),
        ({"max_iterations": 2.5}, "max_iterations"),
        ({"time_limit": "soon"}, "time_limit"),
        ({"x0": [1, 2]}, "x0 must have length 4"),
        ({"multipliers": [1]}, "multipliers must have length 2"),
        ({"callback": 3}, "callback"),
    ],
)
def test_bad_options_name_what_would_do(options, message):
    with pytest.raises(InputError, match=message):
        solve(hs71(), **options)


def test_a_result_is_strict_json():
    text = json.dumps(solve(hs71(), "ssqpa").to_dict(), allow_nan=False)
    assert json.loads(text)["status"] == "optimal"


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


@pytest.mark.parametrize("make", [Problem, from_numpy])
def test_a_saddle_is_not_optimal_whenever_the_time_runs_out(make, monkeypatch):
    """The clock gains a second each time that it is read."""
    problem, statuses = make(lambda x: x[0] ** 2 - x[1] ** 2, [0, 0], lower=-1, upper=1), set()
    for limit in [*range(60), 10**6]:
        monkeypatch.setattr(time, "monotonic", itertools.count().__next__)
        result = solve(problem, time_limit=limit)
        statuses.add(result.status)
        assert result.status == "time_limit" or result.objective == pytest.approx(-1)
    assert statuses == {"time_limit", "optimal"}
