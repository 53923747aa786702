"""What is swapped in is what runs, and the run says so."""

import json
import pickle
import warnings

import numpy as np
import pytest
import qpsolvers
from attrs import evolve

from degenopt import (
    Comparison,
    ComponentWarning,
    Problem,
    compare,
    from_numpy,
    polish,
    solve,
    testing,
)
from degenopt.protocols import Context, Iterate, LPSolution, Stabilization, dense
from degenopt_plugins.globalization.barrier import Barrier
from degenopt_plugins.globalization.line_search import FilterSearch
from degenopt_plugins.globalization.multipliers import MethodOfMultipliers
from degenopt_plugins.globalization.parts import BarrierStep, Filter, Penalty
from degenopt_plugins.methods import AUTO
from degenopt_plugins.qp.factorization import FactorizationQP
from degenopt_plugins.qp.fallback import Fallback
from degenopt_plugins.subproblem.ssqp import StabilizedSQP
from support import HS71_F, HS71_X, WORKSHOP, hs71

CRITICAL_VERTEX = from_numpy(
    lambda z: z[0],
    [0.05, 0.05],
    constraints=lambda z: [-z[0], z[1] ** 2 - z[0]],
    multipliers=[1, 0],
)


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


def test_auto_identifies_and_adjusts_when_its_finish_is_slow():
    """At a critical multiplier η falls fourfold in each step, which takes 16 steps to 10⁻¹²."""
    plain = {"tol": 1e-12, "subproblem": AUTO.subproblem.inner}  # doubled steps would not be slow
    result = solve(CRITICAL_VERTEX, lp="pulp", **plain)
    assert result.success
    assert sum(record.adjusted for record in result.history) == 1
    assert result.usage["active_set"].components["id0"].calls == 1
    assert result.iterations <= 8
    assert solve(CRITICAL_VERTEX, adjuster="none", **plain).iterations >= 15


def test_state_lasts_one_run_and_spans_its_phases():
    seen = []

    class Counting(StabilizedSQP):
        def step(self, iterate, stabilization, context):
            steps = context.state(self, list)
            seen.append(len(steps))
            steps.append(iterate)
            return super().step(iterate, stabilization, context)

    component = Counting()
    first, second = (solve(hs71(), "ssqpa", subproblem=component) for _ in range(2))
    assert len(first.phases) > 1
    assert seen == [
        *range(first.usage["subproblem"].calls),
        *range(second.usage["subproblem"].calls),
    ]


def test_a_context_shows_the_components_as_they_are():
    context = Context(subproblem=(ours := StabilizedSQP(sigma=0.5)))
    assert isinstance(context.subproblem, StabilizedSQP)
    assert context.subproblem == ours == pickle.loads(pickle.dumps(context.subproblem))
    assert evolve(context.subproblem, cap=2) == StabilizedSQP(0.5, cap=2)


def test_the_barrier_takes_its_mu_from_the_subproblem():
    def weights(subproblem):
        history = solve(hs71(), "interior-point", subproblem=subproblem).history
        return [it.stabilization for it in history if it.phase == "barrier"]

    assert max(weights(StabilizedSQP(cap=1e-7))) <= 1e-7 < max(weights(StabilizedSQP()))


@pytest.mark.parametrize(
    ("hook", "part", "base"),
    [
        *((Barrier, *it) for it in (("acceptance", Filter), ("step", BarrierStep))),
        *((it, "penalty", Penalty) for it in (Barrier, FilterSearch, MethodOfMultipliers)),
        *((it, "acceptance", Filter) for it in (FilterSearch, MethodOfMultipliers)),
    ],
)
def test_each_part_of_a_hook_can_be_replaced(hook, part, base):
    made = []

    def make(*arguments):
        made.append(base(*arguments))
        return made[-1]

    result = solve(hs71(), "interior-point", globalization=hook(**{part: make}))
    assert result.objective == pytest.approx(HS71_F)
    assert made


def test_the_rule_for_tau_is_followed():
    """With τ held at 0.01, min z over z ≥ 0 ends on the central path at z = τ."""

    class Fixed:
        def update(self, point, barrier):
            return 0.01

    problem = from_numpy(np.sum, [1.0], lower=0)
    result = solve(problem, algorithm="hook-only", globalization=Barrier(rule=Fixed()))
    assert result.history[-1].x == pytest.approx([0.01])


def test_a_trust_region_bounds_the_steps_and_doubles():
    problem = from_numpy(lambda x: (x[0] - 10) ** 2, [0.0])
    result = solve(problem, "ssqp", globalization="trust-region")
    assert [record.x[0] for record in result.history] == pytest.approx([1, 3, 7, 10])


def test_oberlin_and_wright_need_no_multiplier():
    known, context = testing.degenerate_problem(), Context(active_set="oberlin-wright")
    blind = known.start(1e-9).with_multipliers(0 * known.multipliers)
    found = context.active_set.estimate(blind, context)
    assert (found.active == ~known.inactive).all()
    assert testing.check_active_set("oberlin-wright")["splits_at_a_vertex"] == "not applicable"


def test_subspace_stabilization_is_sqp_where_the_gradients_are_independent():
    known, contexts = (
        testing.FAMILIES["regular"](0),
        [Context(subproblem=it) for it in ("subspace", "sqp", "ssqp")],
    )
    iterate = known.start(1e-4, "interior")
    ours, plain, stabilized = (
        it.subproblem.step(iterate, Stabilization(0.1, iterate.multipliers), it).direction
        for it in contexts
    )
    assert ours == pytest.approx(plain, abs=1e-12)
    assert stabilized != pytest.approx(plain, abs=1e-7)


def test_subspace_stabilization_holds_the_multiplier_where_it_is_free():
    """Along the null space of the gradients SQP moves λ by O(1); this moves it by O(δ)."""
    known, context = testing.degenerate_problem(), Context(subproblem="subspace")
    iterate = known.start(1e-6, "interior")
    step = context.subproblem.step(iterate, Stabilization(1e-5, iterate.multipliers), context)
    assert abs(step.multipliers - iterate.multipliers).max() < 1e-5
    assert solve(hs71(), "ssqpa", subproblem="subspace").x == pytest.approx(HS71_X, abs=1e-6)


def test_a_multiplier_whose_sign_matches_no_limit_is_dropped():
    problem = Problem(
        np.sum, [0.5], constraints=lambda x: [x[0], x[0]], constraint_lower=[-np.inf, -1]
    )
    assert Iterate.at(problem, None, [-2, -3], [0]).multipliers.tolist() == [0, 0, 3]


@pytest.mark.parametrize("n", [3, 150])
def test_a_fixed_variable_has_no_row_or_column_in_the_hessian(n):
    lower, upper = np.r_[1, np.zeros(n - 1)], np.ones(n)
    problem = from_numpy(lambda x: x[1:] @ x[:-1], upper, lower=lower, upper=upper)
    expected = np.eye(n, k=1) + np.eye(n, k=-1)
    expected[0] = expected[:, 0] = 0
    assert (dense(Iterate.at(problem).hessian) == expected).all()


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
