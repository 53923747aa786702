"""The methods, on problems whose solutions are known."""

import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
import pytest
from attrs import asdict

from degenopt import InputError, Problem, from_numpy, plugins, solve
from degenopt.protocols import Context, Iterate
from degenopt.testing import FAMILIES
from degenopt_plugins.active_set.ffk import FFK
from degenopt_plugins.active_set.id0 import ID0
from degenopt_plugins.adjuster.interior import InteriorMultipliers
from degenopt_plugins.algorithm.ssqpa import SSQPa
from degenopt_plugins.qp.qpsolvers import QPSolvers
from degenopt_plugins.subproblem.ssqp import StabilizedSQP
from support import GLOBAL_METHODS, HS71_F, HS71_X, chain, hs71, kkt_error


@pytest.mark.parametrize("method", GLOBAL_METHODS)
def test_equalities_inequalities_and_bounds(method):
    result = solve(problem := hs71(), method)
    assert result.success
    assert result.x == pytest.approx(HS71_X, abs=1e-6)
    assert result.objective == pytest.approx(HS71_F, abs=1e-6)
    assert kkt_error(problem, result) <= 1e-8


@pytest.mark.parametrize("method", (*GLOBAL_METHODS, "ssqpa-local"))
def test_ranges_and_maximization_with_their_multiplier_signs(method):
    """max −‖x − t‖² is a projection, so each multiplier is twice the distance cut off."""
    problem = from_numpy(
        lambda x: -np.sum((x - [3, -3, 3, -3]) ** 2),
        [0.9, -0.9, 1.9, -1.9],
        constraints=lambda x: x[:2],
        constraint_lower=-1,
        constraint_upper=1,
        lower=-2,
        upper=2,
        maximize=True,
    )
    result = solve(problem, method)
    assert result.objective == pytest.approx(-10)
    assert result.constraint_multipliers == pytest.approx([4, -4])
    assert result.bound_multipliers == pytest.approx([0, 0, 2, -2], abs=1e-7)


@pytest.mark.parametrize(
    "plugin", [it for it in plugins() if it.role != "method"], ids=lambda it: f"{it.role}-{it.name}"
)
@pytest.mark.parametrize("method", ["ssqpa", "interior-point"])
def test_any_component_fits_any_method(method, plugin):
    x0 = np.round(HS71_X, 2) if plugin.name == "vicente-wright" else None  # it is a local one
    component = pickle.loads(pickle.dumps(plugin.component))
    result = solve(hs71(), method, x0=x0, **{plugin.role: component})
    assert result.success
    assert result.objective == pytest.approx(HS71_F, abs=1e-6)


@pytest.mark.parametrize("family", ["convex", "indefinite", "cone", "weak-only", "equalities"])
@pytest.mark.parametrize(
    "backend",
    [*({"qp": it} for it in ("daqp", "highs", "piqp", "clarabel")), {"lp": "highs"}],
    ids=str,
)
def test_backends_change_neither_the_answer_nor_the_rate(family, backend):
    for seed in range(4):
        known = FAMILIES[family](seed)
        start = known.start(1e-6)
        options = {"x0": start.x, "multipliers": start.multipliers, "tol": 1e-12}
        reference, result = (
            solve(known.problem, "ssqpa-local", **options, **it) for it in ({}, backend)
        )
        assert result.eta <= 1e-12
        assert result.x == pytest.approx(known.solution, abs=1e-11)
        assert (result.history[0].active.weak == known.weak).all()
        assert result.iterations == reference.iterations <= 4
        assert all(new.eta <= max(old.eta**1.4, 1e-12) for old, new in pairwise(result.history))


@pytest.mark.parametrize("name", ["daqp", "highs", "piqp", "clarabel"])
@pytest.mark.parametrize("delta", [1e-5, 1e-8, 1e-11])
def test_the_qp_solver_itself_finds_the_active_rows(name, delta):
    """Not the fallback: its working set is that of the exact step, wherever that is clear-cut."""
    from degenopt.protocols import QuadraticProgram

    for seed in range(5):
        iterate, context = FAMILIES["indefinite"](seed).start(delta, "interior"), Context()
        program = QuadraticProgram(iterate, iterate.multipliers, np.full(8, delta**0.8))
        exact, working = (
            context.qp.solve(program, context),
            QPSolvers(name).working_set(program, context),
        )
        slacks = -(iterate.values + iterate.jacobian @ exact.direction)
        assert working[exact.multipliers > 1e-2 * delta].all()
        assert not working[(slacks > 1e-2 * delta) & (exact.multipliers == 0)].any()


def test_ssqpa_local_terminates_from_afar():
    for seed in range(20):
        known = FAMILIES["cone"](seed)
        start = known.start(3.0)
        result = solve(known.problem, "ssqpa-local", x0=start.x, multipliers=start.multipliers)
        assert result.iterations < 300
        assert result.success == (kkt_error(known.problem, result) <= 1e-8)


def test_stabilization_restores_the_rate_at_a_critical_multiplier():
    """For min z² with z² = 0, SQP halves z at each step while λ tends to the critical −1."""
    problem = from_numpy(
        lambda z: z[0] ** 2, [0.01], constraints=lambda z: z**2, constraint_lower=0
    )
    plain, stabilized = (
        solve(problem, it, multipliers=[1.0], globalization="full-step") for it in ("sqp", "ssqp")
    )
    assert [record.x[0] for record in plain.history[:3]] == pytest.approx([5e-3, 2.5e-3, 1.25e-3])
    assert stabilized.success
    assert stabilized.iterations <= 4


@pytest.mark.parametrize("method", ["auto", "interior-point", "augmented-lagrangian", "ssqpa"])
def test_a_complementarity_constraint(method):
    """The nearest point to (2, 1) on the two axes is (2, 0)."""
    problem = from_numpy(
        lambda x: np.sum((x - [2, 1]) ** 2), [1, 0.5], constraints=np.prod, lower=0
    )
    result = solve(problem, method)
    assert result.success
    assert result.x == pytest.approx([2, 0], abs=1e-8)


@pytest.mark.parametrize(
    ("method", "first"),
    [("auto", "barrier"), ("interior-point", "barrier"), ("augmented-lagrangian", "multipliers")],
)
def test_the_result_says_which_phases_ran(method, first):
    result = solve(hs71(), method)
    assert (result.phases[0], result.phases[-1]) == (first, "ssqp")
    local = next(record for record in result.history if record.phase == "ssqp")
    assert local.adjusted == (method != "auto")


@pytest.mark.parametrize("method", GLOBAL_METHODS)
def test_a_warm_start_takes_few_iterations(method):
    earlier = solve(hs71(), method)
    assert solve(hs71(), method, x0=earlier).iterations <= 1
    moved = hs71(constraint_lower=[25.1, 40])
    by_arrays = {"x0": earlier.x, "multipliers": earlier.constraint_multipliers}
    for result in (solve(moved, method, x0=earlier), solve(moved, method, **by_arrays)):
        assert result.success
        assert result.iterations <= 5


@pytest.mark.parametrize("method", ["auto", "ssqpa", "interior-point", "augmented-lagrangian"])
def test_a_large_problem_needs_no_dense_matrix(method):
    n = 4000
    problem = chain(n)
    tracemalloc.start()
    result = solve(problem, method)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success
    assert result.objective == pytest.approx(n)
    assert peak < n * n * 8 / 4


def test_identification_on_a_large_problem():
    n = 2000
    vertex = np.r_[np.full(n, 2.0), np.zeros(2 * n - 1)]
    iterate, context = Iterate.at(chain(n), np.full(n, 1 + 1e-12), vertex), Context()
    active = context.active_set.estimate(iterate, context)
    assert (active.strong == (np.arange(3 * n - 1) < 2 * n)).all()
    assert context.adjuster.adjust(iterate, active, context)[: 2 * n] == pytest.approx(1, abs=1e-5)


def test_a_sparsity_pattern_may_change_between_calls():
    from scipy import sparse

    n = 150
    problem = Problem(
        lambda x: np.sum((x - 2) ** 2),
        np.zeros(n),
        gradient=lambda x: 2 * (x - 2),
        constraints=lambda x: x**2 - 1,
        jacobian=lambda x: sparse.coo_matrix(np.diag(2 * x)),  # empty at the start
        hessian=lambda x, y: sparse.diags(2 + 2 * y),
    )
    assert solve(problem).x == pytest.approx(np.ones(n))


def test_one_problem_and_method_serve_several_threads():
    problem = hs71()
    alone = solve(problem)
    with ThreadPoolExecutor(4) as pool:
        assert all((it.x == alone.x).all() for it in pool.map(solve, [problem] * 16))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: ID0(tau=1.0), "tau must be"),
        (lambda: ID0(tau=0.3, tau_hat=0.6), "must be below"),
        (lambda: InteriorMultipliers(tau=float("nan")), "tau must be"),
        (lambda: StabilizedSQP(sigma=0), "sigma must be"),
        (lambda: StabilizedSQP(sigma="half"), "sigma must be"),
        (lambda: QPSolvers("nothing"), "daqp"),
    ],
)
def test_parameters_are_validated(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


def test_the_defaults_are_those_of_the_reference():
    assert asdict(FFK()) == asdict(ID0()) == {"tau": 0.8, "tau_hat": 0.4}
    assert (InteriorMultipliers().tau, SSQPa().handover) == (0.8, 0.01)
    assert asdict(StabilizedSQP()) == {"sigma": 0.9, "factor": 1, "cap": 1, "convexify": True}
    with pytest.raises(InputError, match=r"^ID0: tau_hat = 0.5 must be below tau = 0.5$"):
        ID0(0.5, 0.5)
