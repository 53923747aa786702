"""What is swapped in is what runs, and the run says so."""

import json
import pickle
import warnings

import pytest
import qpsolvers
from attrs import evolve

from degenopt import (
    Comparison,
    ComponentWarning,
    compare,
    from_numpy,
    polish,
    solve,
    testing,
)
from degenopt.protocols import Context, LPSolution
from degenopt_plugins.methods import AUTO
from degenopt_plugins.qp.factorization import FactorizationQP
from degenopt_plugins.qp.fallback import Fallback
from degenopt_plugins.subproblem.ssqp import StabilizedSQP
from support import WORKSHOP, hs71


class EveryThirdFails:
    def __init__(self):
        self.calls = 0

    def solve(self, program, context):
        self.calls += 1
        return None if self.calls % 3 == 0 else FactorizationQP().solve(program, context)


class Idle:
    def moves(self, iterate, context):
        yield from ()


@pytest.fixture
def broken_qpsolvers(monkeypatch):
    def fail(*_, **__):
        raise qpsolvers.SolverError("broken")

    monkeypatch.setattr(qpsolvers, "solve_problem", fail)


def test_usage_counts_calls_and_failures_everywhere(capsys):
    result = solve(hs71(), "ssqpa", qp=(backend := EveryThirdFails()), verbose=True)
    calls, usage = backend.calls, result.usage["qp"]
    assert calls >= 3
    assert (usage.calls, usage.failures) == (calls, calls // 3)
    assert f"EveryThirdFails {calls} ({calls // 3} failed)" in capsys.readouterr().out
    stored = json.loads(json.dumps(result.to_dict()))["usage"]["qp"]
    assert (stored["calls"], stored["failures"]) == (calls, calls // 3)
    assert pickle.loads(pickle.dumps(result)).usage == result.usage


def test_a_failed_backend_is_not_replaced(broken_qpsolvers):
    with pytest.warns(ComponentWarning, match="qp=daqp failed in each of its"):
        assert solve(hs71(), "ssqpa", qp="daqp").status == "stalled"
    for backend in ("daqp", Fallback("daqp")):
        with pytest.raises(testing.ConformanceError, match="finds no solution"):
            testing.check_qp(backend)


def test_a_fallback_is_named_and_counted(broken_qpsolvers):
    result = solve(hs71(), "ssqpa", qp=Fallback("daqp"))
    first, second = (result.usage["qp"].components[it] for it in ("daqp", "factorization"))
    assert result.success
    assert first.calls == first.failures == second.calls > 0


def test_a_hook_that_yields_nothing_is_found_out():
    with pytest.warns(ComponentWarning, match="globalization=Idle failed in each"):
        solve(hs71(), globalization=Idle())
    with pytest.raises(testing.ConformanceError, match="its globalization fails in all"):
        testing.check_method(evolve(AUTO, globalization=Idle()))


@pytest.mark.parametrize(
    "run",
    [
        lambda: solve(hs71(), lp="pulp"),
        lambda: solve(hs71(), evolve(AUTO, lp="pulp")),
        lambda: polish(from_numpy(lambda x: x @ x, [1.0]), [1e-5], lp="pulp"),
    ],
    ids=["keyword", "method", "polish"],
)
def test_a_component_that_is_never_called_draws_a_warning(run):
    with pytest.warns(ComponentWarning, match="lp=pulp was never called") as caught:
        run()
    assert [it.filename for it in caught] == [__file__]


def test_no_warning_for_defaults_or_for_what_did_its_job():
    with warnings.catch_warnings(action="error"):
        solve(hs71())
        solve(hs71(), AUTO)
        solve(hs71(), "ssqpa", adjuster="none", qp="daqp", hessian_model="bfgs")
        solve(hs71(), algorithm="hook-only", subproblem=StabilizedSQP(0.5))


def test_a_comparison_stores_phases_and_usage_and_warns(tmp_path):
    with pytest.warns(ComponentWarning, match=r"in ssqp\+lp=pulp, lp=pulp was never called"):
        compare(WORKSHOP, ["ssqp+lp=pulp", "slsqp"], tmp_path, progress=False)
    ours, peer = sorted(Comparison.read(tmp_path).rows, key=lambda it: it["method"], reverse=True)
    assert (ours["format"], ours["phases"], peer["phases"], peer["usage"]) == (2, "filter", "", "")
    assert {"lp.pulp=0/0", "globalization.filter=1/0"} < set(ours["usage"].split())


def test_an_lp_fails_only_if_it_has_no_verdict():
    class Answering:
        def load(self, program, time_limit):
            statuses = iter(["optimal", "failed", "infeasible", "failed", "unbounded"])
            return lambda cost: LPSolution(next(statuses))

    context = Context(lp=Answering())
    minimize = context.lp.load(None, 1.0)
    for _ in range(5):
        minimize(None)
    assert (context.usage["lp"].calls, context.usage["lp"].failures) == (5, 2)
