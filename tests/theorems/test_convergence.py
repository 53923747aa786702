"""The paper's results on the subproblem and on convergence, each with false neighbours."""

from itertools import islice, pairwise, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qpsolvers import solve_qp

import claims
from claims import rejected
from degenopt import from_numpy
from degenopt.protocols import Context, Iterate, Move, Step
from degenopt.testing import EXAMPLES, degenerate_problem, degenerate_problems
from degenopt_plugins.subproblem.ssqp import StabilizedSQP
from support import fewer

problems = degenerate_problems()


def three_forms_agree(known, mu, mu_of_the_step):
    it = known.start(1e-2)
    (m, n), step = it.jacobian.shape, claims.step_from(it, mu_of_the_step)
    hessian, jacobian, signed = it.hessian, it.jacobian, ~known.equalities
    ours = np.r_[step.direction, step.multipliers]

    # Minimax: the inner maximum is explicit, and Δz minimizes the convex function that is left.
    best_reply = it.multipliers + (it.values + jacobian @ step.direction) / mu
    best_reply[signed] = np.maximum(best_reply[signed], 0)
    assert best_reply == pytest.approx(step.multipliers, abs=1e-9)
    assert it.gradient + hessian @ step.direction + best_reply @ jacobian == pytest.approx(
        0, abs=1e-8
    )

    # Complementarity: try every choice of active rows.
    solutions = []
    for choice in product(*[(True, False) if free else (True,) for free in signed]):
        rows = np.array(choice, bool)
        matrix = np.block([[hessian, jacobian[rows].T], [jacobian[rows], -mu * np.eye(rows.sum())]])
        found = np.linalg.solve(
            matrix, -np.r_[it.gradient, (it.values + mu * it.multipliers)[rows]]
        )
        new = np.zeros(m)
        new[rows] = found[n:]
        slack = it.values + jacobian @ found[:n] - mu * (new - it.multipliers)
        if (new[signed] >= -1e-12).all() and (slack <= 1e-12).all():
            solutions.append(np.r_[found[:n], new])
    assert solutions
    assert all(solution == pytest.approx(ours, abs=1e-8) for solution in solutions)

    # The QP of Li and Qi, as printed.
    if m:
        quadratic = np.block([[hessian, np.zeros((n, m))], [np.zeros((m, n)), mu * np.eye(m)]])
        matrix, limits = np.c_[jacobian, -mu * np.eye(m)], -it.values - mu * it.multipliers
        blocks = [
            part[rows] if rows.any() else None
            for rows in (signed, ~signed)
            for part in (matrix, limits)
        ]
        found = solve_qp(
            quadratic, np.r_[it.gradient, np.zeros(m)], *blocks, solver="daqp", primal_tol=1e-12
        )
        assert found == pytest.approx(ours, abs=1e-7)


@given(degenerate_problems(curvature="convex"), st.sampled_from([1e-1, 1e-2, 1e-3]))
def test_minimax_complementarity_and_qp_forms_have_the_same_solution(known, mu):
    three_forms_agree(known, mu, mu)


def test_minimax_false_neighbour_the_step_of_another_mu():
    with rejected():
        three_forms_agree(degenerate_problem(), 1e-2, 1.01e-2)


# μ at the low end of [σ₀‖z − z*‖, σ₁], in between, and at the high end; with the order of each.
MU_RULES = {
    "low": (lambda delta: 10 * delta, 2),
    "middle": (lambda delta: delta**0.75, 1.75),
    "high": (lambda _: 1e-3, 1),
}


@fewer
@given(degenerate_problems(curvature=("convex", "indefinite")))
@pytest.mark.parametrize("rule", MU_RULES)
def test_th_hager_with_curvature_on_the_whole_null_space(rule, known):
    claims.th_hager(known, *MU_RULES[rule])


@fewer
@given(degenerate_problems(curvature="cone", weak=(2, 3)))
@pytest.mark.parametrize("rule", MU_RULES)
def test_co_hager_with_curvature_only_on_the_cone(rule, known):
    claims.th_hager(known, *MU_RULES[rule])


@pytest.mark.parametrize("curvature", ["convex", "cone"])
@pytest.mark.parametrize("rule", ["middle", "high"])
def test_hager_false_neighbour_without_the_term_in_mu(rule, curvature):
    with rejected("the order is"):
        claims.th_hager(degenerate_problem(curvature=curvature), MU_RULES[rule][0], 2)


def test_hager_false_neighbour_without_the_curvature():
    with rejected("the order is 1.00"):
        claims.th_hager(EXAMPLES["critical-vertex"], *MU_RULES["low"], "critical")


@pytest.mark.parametrize(
    ("parameters", "eta", "mu"),
    [
        ({}, 1e-10, 1e-9),
        ({"sigma": 0.5, "factor": 3}, 1e-4, 0.03),
        ({}, 50, 1),
        ({"cap": 7}, 50, 7),
    ],
)
def test_mu_is_eta_to_the_sigma_up_to_a_cap(parameters, eta, mu):
    assert StabilizedSQP(**parameters).stabilization(eta) == pytest.approx(mu, rel=1e-12, abs=0)


@given(problems)
def test_lem_choosemu_eta_to_the_sigma_enters_any_interval(known):
    claims.lem_choosemu(known)


@pytest.mark.parametrize("sigma", [0.7, 1.3])
def test_lem_choosemu_false_neighbour_another_exponent(sigma):
    with rejected("is not bounded"):
        claims.lem_choosemu(degenerate_problem(), lambda eta: eta**sigma)


@given(problems, st.sampled_from([0.1, 0.5, 1.0]))
def test_th_ssqp2_order_one_plus_sigma_from_well_inside_the_multiplier_set(known, share):
    claims.th_ssqp2(known, share * known.multipliers + (1 - share) * known.vertex)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    ("claim", "found"),
    [
        ({"order": 2}, "1.90"),
        ({"weight": lambda _: 1e-3}, "1.00"),
        ({"weight": lambda _: 1e-5}, "(0.9|1.0)"),
    ],
    ids=["order 2", "a constant μ", "a tiny constant μ"],
)
def test_th_ssqp2_false_neighbours(claim, found, seed):
    known = degenerate_problem(seed)
    with rejected(f"the order is {found}"):
        claims.th_ssqp2(known, known.multipliers, **claim)


@fewer
@given(problems)
def test_th_ssqpa_one_adjustment_then_order_one_plus_sigma(known):
    claims.th_ssqpa(known)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    "claim", [{"order": 2}, {"subproblem": StabilizedSQP(sigma=0.7)}], ids=["order 2", "σ = 0.7"]
)
def test_th_ssqpa_false_neighbours(claim, seed):
    with rejected("the order is"):
        claims.th_ssqpa(degenerate_problem(seed), **claim)


@fewer
@given(degenerate_problems(critical=True, scaling=1.0))
def test_th_ssqpa_holds_at_a_critical_multiplier_on_the_boundary(known):
    claims.th_ssqpa(known, at="critical")


def test_th_ssqpa_false_neighbour_without_the_adjustment():
    with rejected("the order is 1.00"):
        claims.th_ssqpa(EXAMPLES["critical-vertex"], at="critical", adjuster="none")


class Dictated(StabilizedSQP):
    """For min z²/2, where η = |z|: steps to these multiples of η^(1+σ/2)."""

    multiples = ()

    def step(self, iterate, stabilization, context):
        multiple = next(context.state(self, lambda: iter(self.multiples)), None)
        return multiple and Step(
            multiple * iterate.x ** (1 + self.sigma / 2) - iterate.x, np.zeros(0)
        )


class Keeping:
    def adjust(self, iterate, active, context):
        return iterate.multipliers


@pytest.mark.parametrize("sigma", [0.4, 0.9])
@pytest.mark.parametrize(
    ("multiples", "taken", "adjusted", "adjustments"),
    [
        ([0.99, 0.99, 0.99], [0.99, 0.99, 0.99], [True, False, False], 2),
        ([0.99, 1.01, 0.5], [0.99, 0.5], [True, True], 3),
        ([1.01], [], [], 1),
    ],
    ids=["fast", "slow once", "slow at once"],
)
def test_ssqpa_takes_fast_steps_and_adjusts_again_at_a_slow_one(
    sigma, multiples, taken, adjusted, adjustments
):
    subproblem = type("Script", (Dictated,), {"multiples": multiples})(sigma)
    context = Context("ssqpa-local", tol=1e-30, subproblem=subproblem, adjuster=Keeping())
    moves = list(
        context.algorithm.run(Iterate.at(from_numpy(lambda z: z @ z / 2, [0.03])), context)
    )
    points = [0.03, *(move.iterate.x[0] for move in moves)]
    assert [new / old ** (1 + sigma / 2) for old, new in pairwise(points)] == pytest.approx(taken)
    assert [move.adjusted for move in moves] == adjusted
    assert context.usage["adjuster"].calls == adjustments


class Factors(StabilizedSQP):
    """For min z²/2: steps that multiply z by these factors, and a μ that lets any of them pass."""

    factors = ()

    def stabilization(self, eta):
        return 4.0

    def step(self, iterate, stabilization, context):
        factor = next(context.state(self, lambda: iter(self.factors)), None)
        return factor and Step((factor - 1) * iterate.x, np.zeros(0))


class Halving:
    def moves(self, iterate, context):
        while iterate.x[0] > 1e-4:
            yield Move(iterate := iterate.moved(iterate.x / 2, iterate.multipliers), "hook", 0.0)


def test_a_step_must_gain_a_tenth_and_after_a_slow_one_the_hook_must_gain_tenfold():
    subproblem = type("Script", (Factors,), {"factors": [0.91, 0.89]})()
    context = Context(
        "ssqpa-local", subproblem=subproblem, adjuster="none", globalization=Halving()
    )
    start = Iterate.at(from_numpy(lambda z: z @ z / 2, [0.5]))
    moves = list(islice(context.algorithm.run(start, context), 5))
    assert [move.phase for move in moves] == ["hook"] * 4 + ["ssqp"]
    assert (moves[-1].iterate.x[0], moves[-1].adjusted) == (pytest.approx(0.89 * 0.5 / 16), False)
