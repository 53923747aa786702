"""The theorems as functions of a known problem, so that a false neighbour meets the same test."""

from functools import partial
from itertools import islice, pairwise

import numpy as np
import pytest
from scipy import optimize

from degenopt.protocols import Context, Iterate, Stabilization
from degenopt.testing import assert_bounded, assert_order
from degenopt_plugins._band import Band
from degenopt_plugins.active_set.id0 import ID0
from degenopt_plugins.lp.highs import Highs
from degenopt_plugins.subproblem.ssqp import StabilizedSQP

SIGMA, TAU = StabilizedSQP().sigma, ID0().tau
PAPERS_MU = StabilizedSQP().stabilization
LADDER = (1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
SMALL = (1e-9, 1e-10, 1e-11, 1e-12, 0.0)
ROUNDING = 1e-13


def rejected(message=None):
    return pytest.raises(AssertionError, match=message)


def step_from(iterate, weight, subproblem="ssqp"):
    context = Context(subproblem=subproblem)
    return context.subproblem.step(iterate, Stabilization(weight, iterate.multipliers), context)


def ssqp(weight, convexify=True):
    """The step with μ = weight(η)."""
    subproblem = StabilizedSQP(convexify=convexify)
    return lambda it: step_from(it, weight(Context().eta(it)), subproblem).take(it)


def first_move(method, **components):
    def step(iterate):
        context = Context(method, tol=ROUNDING, lp="highs", **components)
        return next(context.algorithm.run(iterate, context)).iterate

    return step


def estimate(known, delta, **components):
    context = Context(**components)
    return context.active_set.estimate(known.start(delta), context)


def hard_rays(known):
    held = known.gradients[known.strong | known.equalities]
    generic = np.random.default_rng(known.seed).normal(size=known.problem.n)
    tangent = generic - np.linalg.pinv(held, 1e-10) @ held @ generic
    rays = generic, tangent, -tangent
    return [it / np.linalg.norm(it) for it in rays if np.linalg.norm(it) > 1e-8]


def quadratic_growth(known):
    problem, center = known.problem, known.solution
    for ray in hard_rays(known):

        def inverse_growth(delta, ray=ray):
            there = Iterate.at(problem, center + delta * ray)
            growth = max(there.objective - problem.objective(center), *abs(there.violation), 0)
            return delta**2 / growth if growth else np.inf

        assert_bounded("‖z − z*‖² / growth", inverse_growth, (1e-3, 1e-4, 1e-5, 1e-6))


def isolated_stationary_point(known):
    """The least η over all λ is linear in ‖z − z*‖."""
    problem, rows = known.problem, ~known.inactive
    for ray in hard_rays(known):

        def inverse_residual(delta, ray=ray):
            there = Iterate.at(problem, known.solution + delta * ray)
            signed = there.transposed[:, rows], -there.transposed[:, known.equalities]
            columns = np.c_[*signed, np.zeros(problem.n)]
            weights, stationarity = optimize.nnls(columns, -there.gradient)
            fitted = np.zeros(rows.size)
            fitted[rows] = weights[: rows.sum()]
            others = there.with_multipliers(fitted).complementarity
            return delta / np.hypot(stationarity, np.linalg.norm(others))

        assert_bounded("‖z − z*‖ / η", inverse_residual, (1e-4, 1e-5, 1e-7, 1e-9))


def th_dlamz(known, at, direction):
    def ratio(delta):
        iterate = known.start(delta, at, direction)
        return Context().eta(iterate) / known.distance(iterate)

    ladder = (1e-4, 1e-5, 1e-7, 1e-9, 1e-11)
    assert_bounded("η/δ", ratio, ladder)
    assert_bounded("δ/η", lambda delta: 1 / ratio(delta), ladder)


def th_best(known, estimator="ffk"):
    for delta in (1e-6, 1e-7, *SMALL):
        assert (estimate(known, delta, active_set=estimator).active == ~known.inactive).all()


def lem_id0_0(known, exponent=TAU):
    """At the band's extreme points in several directions, which must also reach its edge."""
    costs = np.random.default_rng(known.seed).normal(size=(3, known.problem.m))

    def ratio(delta):
        iterate = known.start(delta)
        band = Band(iterate, ~known.inactive, width := Context().eta(iterate) ** TAU)
        minimize = Highs().load(band.program(), np.inf)
        corners = [minimize(cost[band.rows]).x for cost in costs]
        assert all(it is not None for it in corners), "the band is unbounded"
        points = [iterate.with_multipliers(band.multipliers(it)) for it in corners]
        for point in points:
            assert (point.multipliers[~known.equalities] >= 0).all()
            assert not point.multipliers[known.inactive].any()
            assert abs(point.lagrangian_gradient).max() == pytest.approx(width, rel=1e-2, abs=0)
        return max(map(known.distance, points)) / delta**exponent

    assert_bounded("δ(z, λ̃)/δ^τ", ratio, (1e-6, 1e-7, 1e-9, 1e-11, 1e-13))


def lem_id0_1(known, estimator="id0"):
    for delta in SMALL:
        assert estimate(known, delta, active_set=estimator).weak[known.weak].all()


def lem_id0_2(known, estimator="id0"):
    for delta in SMALL:
        assert estimate(known, delta, active_set=estimator).strong[known.strong].all()


def th_id0_3(known, **components):
    for delta in SMALL:
        found = estimate(known, delta, **components)
        assert (found.weak == known.weak).all()
        assert (found.strong == known.strong | known.equalities).all()


def adjusted(known, delta, adjuster="interior"):
    context, iterate = Context(adjuster=adjuster), known.start(delta)
    multipliers = context.adjuster.adjust(iterate, estimate(known, delta), context)
    return iterate.with_multipliers(multipliers)


def adjustment_reaches_epsilon(known, adjuster="interior"):
    for delta in SMALL:
        multipliers = adjusted(known, delta, adjuster).multipliers
        assert multipliers[known.strong].min() >= known.epsilon - 1e-10, "it falls short of ε_λ"
        assert not multipliers[known.weak | known.inactive].any()


def adjustment_stays_near(known, exponent=TAU):
    def ratio(delta):
        return known.distance(adjusted(known, delta)) / delta**exponent

    assert_bounded("δ(z, λ̂)/δ^τ", ratio, (1e-8, 1e-9, 1e-11, 1e-13, 1e-14))


def _stacked(iterate):
    return np.r_[iterate.x, iterate.multipliers]


def th_hager(known, choose_mu, order, at="interior"):
    """δ⁺ = O(δ² + μ·δ(λ)), which is this order, and the step stays near."""
    star = _stacked(known.start(0.0, at))
    starts = {delta: known.start(delta, at) for delta in LADDER}
    ends = {delta: step_from(it, choose_mu(delta)).take(it) for delta, it in starts.items()}

    def step(iterate):
        return step_from(iterate, choose_mu(np.linalg.norm(_stacked(iterate) - star))).take(iterate)

    def gamma(delta):
        return np.linalg.norm(_stacked(ends[delta]) - star) / delta + 1

    def beta(delta):
        start = starts[delta]
        dual = np.linalg.norm(start.multipliers - known.project(start.multipliers))
        allowed = known.distance(start) ** 2 + choose_mu(delta) * dual
        return max(known.distance(ends[delta]) - ROUNDING, 0) / allowed

    assert_order(step, known, order, at)
    assert_bounded("γ", gamma, LADDER)
    assert_bounded("β̄", beta, LADDER)


def _ssqp_sequence(iterate, weight):
    """The iterates down to rounding level."""
    sequence = [iterate]
    while Context().eta(iterate) > ROUNDING:
        assert len(sequence) < 8
        sequence.append(iterate := ssqp(weight)(iterate))
    return sequence


def _worst_contraction(known, sequence):
    """The least β with δ⁺ ≤ β·δ^(1+σ) along a sequence, rounding error aside."""
    distances = [known.distance(iterate) for iterate in sequence]
    return max(
        (max(new - 10 * ROUNDING, 0) / old ** (1 + SIGMA) for old, new in pairwise(distances)),
        default=0,
    )


def lem_choosemu(known, weight=PAPERS_MU):
    """Along whole sequences, ‖z − z*‖/μ and μ both tend to 0, at the rates that the proof gives."""

    def along(delta, quantity, steps=None):
        sequence = _ssqp_sequence(known.start(delta, "interior"), weight)[:-1]
        return max(quantity(it, weight(Context().eta(it))) for it in sequence[:steps])

    def below(iterate, mu):
        return np.linalg.norm(iterate.x - known.solution) / mu

    ladder = (1e-4, 1e-5, 1e-8, 1e-11)
    for steps in (1, None):
        lower = partial(along, quantity=below, steps=steps)
        assert_bounded("‖z − z*‖/μ/δ^(1−σ)", lambda d, f=lower: f(d) / d ** (1 - SIGMA), ladder)
    assert_bounded("μ/δ^σ", lambda d: along(d, lambda _, mu: mu) / d**SIGMA, ladder)


def th_ssqp2(known, base, order=1 + SIGMA, weight=PAPERS_MU):
    """From near a multiplier whose least entry on B₊ is ν·ε_λ."""
    least = base[known.strong].min(initial=np.inf)

    def beta(delta):
        sequence = _ssqp_sequence(known.start(delta, base), weight)
        assert all((it.multipliers[known.strong] >= least / 2).all() for it in sequence)
        return _worst_contraction(known, sequence)

    assert_order(ssqp(weight), known, order, base)
    assert_bounded("β", beta, LADDER)


def th_ssqpa(known, order=1 + SIGMA, at="vertex", **components):
    """The adjustment turns δ into δ^τ, so the first move has τ times the order of the others."""

    def run(delta):
        context = Context("ssqpa-local", tol=ROUNDING, lp="highs", **components)
        start = known.start(delta, at)
        active = context.active_set.estimate(start, context)
        sequence = [start.with_multipliers(context.adjuster.adjust(start, active, context))]
        moves = islice(context.algorithm.run(start, context), 6)
        while (eta := context.eta(sequence[-1])) > 10 * ROUNDING:
            move = next(moves)
            assert move.phase == "ssqp"
            assert move.adjusted == (len(sequence) == 1)
            assert context.eta(move.iterate) <= max(eta ** (1 + SIGMA / 2), ROUNDING)
            sequence.append(move.iterate)
        return sequence

    def beta(delta):
        return _worst_contraction(known, run(delta))

    assert_order(first_move("ssqpa-local", **components), known, TAU * order, at, smallest=1e-9)
    assert_bounded("β", beta, (1e-8, 1e-9, 1e-10, 1e-11))
