"""Which of the paper's results survive without MFCQ, and Izmailov and Solodov's theorem."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import claims
from claims import SIGMA, TAU, rejected
from degenopt.testing import (
    EXAMPLES,
    FAMILIES,
    assert_bounded,
    assert_order,
    degenerate_problems,
    measured_order,
)
from support import fewer

problems = degenerate_problems(qualification=("crcq", "none"))
constant_rank = degenerate_problems(qualification="crcq")


@given(problems)
def test_th_2os_the_minimizer_is_still_strict(known):
    claims.quadratic_growth(known)


def test_th_2os_the_residual_no_longer_isolates_it():
    """For min z² with z² = 0, λ = −1 makes L_z vanish at every z, and η is only z²."""
    known = EXAMPLES["square"]
    with rejected("is not bounded"):
        claims.isolated_stationary_point(known)


@given(problems, st.sampled_from(["vertex", "interior"]))
def test_th_dlamz_and_th_best_survive(known, at):
    claims.th_dlamz(known, at, "generic")
    claims.th_best(known)


def test_lem_id0_0_the_band_is_unbounded():
    with rejected("the band is unbounded"):
        claims.lem_id0_0(FAMILIES["constant-rank"](0))


@given(problems)
def test_th_id0_3_survives_with_a_box_on_its_lps(known):
    claims.th_id0_3(known)


@given(degenerate_problems(qualification="crcq", strong=(1, 6)))
def test_th_id0_6_the_multiplier_still_stays_near_the_set(known):
    claims.adjustment_stays_near(known)


def test_th_id0_6_epsilon_is_infinite_and_the_multiplier_grows_as_delta_falls():
    """Its LP is bounded only by λ·δ ≤ η^τ, since the gradients cancel to O(δ)."""
    known = EXAMPLES["tangent-discs"]

    def size(delta):
        return claims.adjusted(known, delta).multipliers.max()

    assert known.epsilon == np.inf
    assert np.log10(size(1e-11) / size(1e-6)) / 5 == pytest.approx(1 - TAU, abs=0.02)
    with rejected("is not bounded"):
        assert_bounded("‖λ̂‖", size, [1e-4, 1e-5, 1e-8, 1e-11])


@fewer
@given(problems)
def test_th_hager_and_th_ssqp2_survive(known):
    claims.th_hager(known, lambda delta: 10 * delta, 2)
    claims.th_ssqp2(known, known.multipliers)


@fewer
@given(constant_rank)
def test_th_ssqpa_survives_under_constant_rank(known):
    claims.th_ssqpa(known)


def test_th_ssqpa_loses_order_to_that_growth_otherwise():
    known, step = EXAMPLES["tangent-discs"], claims.first_move("ssqpa-local")
    order = measured_order(step, known, "vertex", smallest=1e-9)
    assert order == pytest.approx(TAU * (1 + SIGMA) - (1 - TAU), abs=0.03)
    with rejected("the order is"):
        claims.th_ssqpa(known)


def noncritical_theorem(known, side, convexify=False):
    """With μ = η the order is 2. The reduced Hessian is indefinite where `side` is negative."""
    at = known.critical + side * (known.multipliers - known.critical)
    assert_order(claims.ssqp(lambda eta: eta, convexify), known, 2, at)


@given(
    degenerate_problems(
        qualification="none", critical=True, equalities=(1, 4), dependent=(1, 2), strong=0, weak=0
    ),
    st.sampled_from([1, 0.5, -0.5, -2]),
)
def test_izmailov_and_solodov_equalities_need_only_a_noncritical_multiplier(known, side):
    noncritical_theorem(known, side)


@pytest.mark.parametrize("known", [EXAMPLES["square"], FAMILIES["critical-equality"](0)], ids=repr)
@pytest.mark.parametrize(
    "claim", [{"side": 0}, {"side": -1, "convexify": True}], ids=["critical", "shifted"]
)
def test_izmailov_and_solodov_false_neighbours(known, claim):
    with rejected("the order is"):
        noncritical_theorem(known, **claim)
