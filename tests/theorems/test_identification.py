"""The paper's results on the error bound and on identification, each with false neighbours."""

import numpy as np
import pytest
from hypothesis import given

import claims
from claims import estimate, rejected
from degenopt import from_numpy
from degenopt.protocols import ActiveSets, Context, Iterate
from degenopt.testing import (
    EXAMPLES,
    KnownProblem,
    degenerate_problem,
    degenerate_problems,
)
from degenopt_plugins.active_set.id0 import ID0
from degenopt_plugins.lp.highs import Highs

TAU, TAU_HAT = ID0().tau, ID0().tau_hat
problems = degenerate_problems()


@given(problems)
def test_th_2os_strict_minimizer_and_isolated_stationary_point(known):
    claims.quadratic_growth(known)
    claims.isolated_stationary_point(known)


@pytest.mark.parametrize("claim", [claims.quadratic_growth, claims.isolated_stationary_point])
def test_th_2os_false_neighbour_without_the_curvature(claim):
    with rejected("is not bounded"):
        claim(KnownProblem.at(from_numpy(lambda z: z[0] ** 4, [1]), [0]))


@given(problems)
@pytest.mark.parametrize("at", ["vertex", "interior"])
@pytest.mark.parametrize("direction", ["generic", "stationary"])
def test_th_dlamz_eta_is_proportional_to_the_distance(at, direction, known):
    claims.th_dlamz(known, at, direction)


def test_th_dlamz_false_neighbour_at_a_critical_multiplier():
    with rejected("δ/η is not bounded"):
        claims.th_dlamz(EXAMPLES["square"], "critical", "generic")


@given(problems)
def test_th_best_ffk_finds_the_active_set(known):
    claims.th_best(known)


def test_th_best_false_neighbour_an_exponent_above_one():
    class Steeper:
        def estimate(self, iterate, context):
            return ActiveSets.unsplit(iterate.values >= -context.threshold(iterate, 1.2))

    with rejected():
        claims.th_best(degenerate_problem(), Steeper())


@given(degenerate_problems(strong=(1, 6)))
def test_lem_id0_0_every_multiplier_in_the_band_is_within_delta_to_the_tau(known):
    claims.lem_id0_0(known)


def test_lem_id0_0_false_neighbour_within_delta():
    with rejected("is not bounded"):
        claims.lem_id0_0(degenerate_problem(), 1.0)


@given(problems)
def test_lem_id0_1_no_weak_constraint_is_called_strong(known):
    claims.lem_id0_1(known)


def test_lem_id0_1_false_neighbour_with_the_exponents_exchanged():
    class Unchecked(ID0):
        def __attrs_post_init__(self):
            pass

    with rejected():
        claims.lem_id0_1(degenerate_problem(), Unchecked(TAU_HAT, TAU))


@given(problems)
def test_lem_id0_2_no_strong_constraint_is_called_weak(known):
    claims.lem_id0_2(known)


@given(problems)
@pytest.mark.parametrize("lp", ["highs", "pulp"])
def test_th_id0_3_the_partition_is_the_true_one(lp, known):
    claims.th_id0_3(known, lp=lp)


def test_lem_id0_2_and_th_id0_3_false_neighbour_without_the_lps():
    with rejected():
        claims.lem_id0_2(degenerate_problem(), "ffk")
    with rejected():
        claims.th_id0_3(degenerate_problem(), active_set="ffk")


class CountingLP:
    solved = 0

    def load(self, program, time_limit):
        minimize = Highs().load(program, time_limit)

        def counted(cost):
            self.solved += 1
            return minimize(cost)

        return counted


def loop_count(known, most):
    """`most` is a function of the mask of the undecided constraints, the paper's Â."""
    for delta in (1.0, 1e-2, 1e-5, 1e-10):
        iterate, lp = known.start(delta), CountingLP()
        eta = Context().eta(iterate)
        undecided = (iterate.values >= -(eta**TAU)) & (iterate.multipliers < eta**TAU_HAT)
        found = estimate(known, delta, lp=lp)
        assert found.linear_programs == lp.solved <= most(undecided & ~known.equalities)


@given(problems)
def test_id0_loops_no_more_often_than_it_has_undecided_constraints(known):
    loop_count(known, np.sum)


def test_id0_loops_false_neighbour_at_most_once():
    with rejected():
        loop_count(degenerate_problem(strong=5, deficiency=3), np.any)


def test_a_vertex_makes_id0_loop_more_than_once_and_defeats_ffk():
    for seed in range(10):
        known = degenerate_problem(seed, strong=5, deficiency=3)
        assert estimate(known, 1e-9).linear_programs >= 2
        assert estimate(known, 1e-9, active_set="ffk").weak[known.strong].sum() == 3


@given(degenerate_problems(strong=(1, 6)))
def test_th_id0_6_the_interior_multiplier_reaches_epsilon_and_stays_near(known):
    claims.adjustment_reaches_epsilon(known)
    claims.adjustment_stays_near(known)


def test_th_id0_6_false_neighbours_another_adjuster_and_within_delta():
    with rejected("falls short"):
        claims.adjustment_reaches_epsilon(degenerate_problem(), "minimum-change")
    with rejected("is not bounded"):
        claims.adjustment_stays_near(degenerate_problem(), 1.0)


@pytest.mark.parametrize("lp", ["highs", "pulp"])
def test_id0_at_an_exact_solution_where_the_band_is_near_rounding_level(lp):
    known = degenerate_problem(3, variables=7, equalities=1, curvature="indefinite")
    assert (estimate(known, 0.0, lp=lp).weak == known.weak).all()


@pytest.mark.parametrize("adjuster", ["interior", "minimum-change"])
@pytest.mark.parametrize("slope", [0.5, 4.0])
def test_without_mfcq_the_adjustment_stays_within_a_box(adjuster, slope):
    """With −z ≤ 0 and z ≤ 0 all (slope + t, t) are optimal, and t may go to max(1, slope)."""
    problem = from_numpy(lambda z: slope * z[0], [1e-12], constraints=lambda z: [-z[0], z[0]])
    iterate, context = Iterate.at(problem, None, [slope, 0]), Context(adjuster=adjuster)
    both = ActiveSets(np.ones(2, bool), np.zeros(2, bool))
    t = max(1, slope) * (1 if adjuster == "interior" else 0.25)
    assert context.adjuster.adjust(iterate, both, context) == pytest.approx([slope + t, t])
