"""The paper's components on inputs small enough to work by hand."""

import numpy as np
import pytest
from attrs import asdict

from degenopt import InputError, from_numpy
from degenopt.protocols import ActiveSets, Context, Iterate, LPSolution, Move, Stabilization, Step
from degenopt_plugins._band import Band
from degenopt_plugins.active_set.ffk import FFK
from degenopt_plugins.active_set.id0 import ID0
from degenopt_plugins.adjuster.interior import InteriorMultipliers
from degenopt_plugins.algorithm.ssqpa import SSQPa
from degenopt_plugins.subproblem.ssqp import StabilizedSQP


class Fixed:
    """An error bound whose value is given."""

    def __init__(self, eta):
        self.eta = eta

    def measure(self, iterate):
        return self.eta


class Answering:
    def __init__(self, status):
        self.status = status

    def load(self, program, time_limit):
        return lambda cost: LPSolution(self.status)


def repeated(slacks, multipliers, slope=1.0):
    """min slope·z with −z ≤ slack for each of the slacks, at z = 0."""
    rows = {"constraints": lambda z: -z[0] - np.array(slacks, float)}
    return Iterate.at(from_numpy(lambda z: slope * z[0], [0.0], **rows), None, multipliers)


def test_the_defaults_are_those_of_the_reference():
    assert asdict(FFK()) == asdict(ID0()) == {"tau": 0.8, "tau_hat": 0.4}
    assert (InteriorMultipliers().tau, SSQPa().handover) == (0.8, 0.01)
    assert asdict(StabilizedSQP()) == {"sigma": 0.9, "factor": 1, "cap": 1, "convexify": True}
    with pytest.raises(InputError, match=r"^ID0: tau_hat = 0.5 must be below tau = 0.5$"):
        ID0(0.5, 0.5)


def test_ffk_cuts_at_eta_to_tau_and_to_tau_hat():
    """With η = 2⁻⁸ these are 1/16 and 1/4, and each belongs to the active side."""
    iterate = repeated([0.0625, 0.0626, 0, 0], [1, 1, 0.25, 0.24])
    found = FFK(0.5, 0.25).estimate(iterate, Context(error_bound=Fixed(2**-8)))
    assert (found.strong.tolist(), found.weak.tolist()) == ([1, 0, 1, 0], [0, 0, 0, 1])


@pytest.mark.parametrize(("slope", "is_strong"), [(0.011, True), (0.009, False)])
def test_id0_calls_strong_what_the_band_lets_reach_its_threshold(slope, is_strong):
    """The two multipliers sum to the slope, give or take 10⁻⁴, and the threshold is 10⁻²."""
    iterate, context = repeated([0, 0], [slope / 2] * 2, slope), Context(error_bound=Fixed(1e-5))
    assert ID0().estimate(iterate, context).strong.tolist() == [is_strong] * 2


def test_a_failed_lp_leaves_the_first_estimate_and_the_multiplier():
    iterate, both = repeated([0, 0], [1, 0]), ActiveSets(np.ones(2, bool), np.zeros(2, bool))
    for status, tries in (("infeasible", 1), ("failed", 2)):
        context = Context(error_bound=Fixed(1e-5), lp=Answering(status))
        assert InteriorMultipliers().adjust(iterate, both, context) is None
        assert context.usage["lp"].calls == tries
        found = ID0().estimate(iterate, context)
        assert (found.weak.tolist(), found.linear_programs) == ([False, True], 1)


def test_the_interior_multiplier_shares_the_slope_and_the_band():
    iterate, context = repeated([0, 0, 5], [1, 0, 0.3]), Context(error_bound=Fixed(1e-5))
    active = ActiveSets(np.array([True, True, False]), np.zeros(3, bool))
    adjusted = InteriorMultipliers().adjust(iterate, active, context)
    assert adjusted == pytest.approx([0.50005, 0.50005, 0], abs=1e-9)


def test_a_huge_multiplier_is_refused_even_if_the_lp_is_bounded():
    """With z ≥ 0 and 0 ≤ 10⁻⁹z₁ − z the band of 10⁻⁴ would let both multipliers reach 10⁵."""
    problem = from_numpy(lambda z: z[0], [0, 0], constraints=lambda z: [-z[0], z[0] - 1e-9 * z[1]])
    iterate, both = (
        Iterate.at(problem, None, [1, 0]),
        ActiveSets(np.ones(2, bool), np.zeros(2, bool)),
    )
    adjusted = InteriorMultipliers().adjust(iterate, both, Context(error_bound=Fixed(1e-5)))
    assert adjusted[1] == pytest.approx(1)


def test_rows_are_stabilized_and_bounds_are_not():
    """For min z at z = 0 the row gives way by μ(λ⁺ − center), with λ⁺ = 1."""

    def step(**limit):
        iterate, context = Iterate.at(from_numpy(np.sum, [0.0], **limit), None, None), Context()
        iterate = iterate.with_multipliers(np.ones(1))
        return context.subproblem.step(iterate, Stabilization(0.1, np.full(1, 0.5)), context)

    assert step(constraints=lambda z: -z).direction == pytest.approx([-0.05])
    assert step(lower=0).direction == pytest.approx([0], abs=1e-17)


def test_ssqpa_leaves_a_far_start_to_the_hook_and_takes_over_at_the_handover():
    problem = from_numpy(lambda z: z[0] ** 2 + z[0] ** 4, [2.0])
    context = Context(tol=1e-12)
    eta, phases = np.inf, []
    for move in SSQPa(handover=0.05).run(Iterate.at(problem), context):
        phases.append((move.phase, eta <= 0.05))
        if (eta := context.eta(move.iterate)) <= 1e-12:
            break
    assert set(phases) == {("filter", False), ("ssqp", True)}


def test_multipliers_far_below_the_bands_unit_are_still_shared():
    iterate, context = repeated([0, 0], [1e-3, 0], 1e-3), Context(error_bound=Fixed(1e-5))
    both = ActiveSets(np.ones(2, bool), np.zeros(2, bool))
    assert InteriorMultipliers().adjust(iterate, both, context) == pytest.approx([5.5e-4] * 2)


def test_the_band_of_a_large_problem_keeps_its_residual():
    """Each of 200 variables has xⱼ ≥ 0 twice, so that the optimal pairs of multipliers sum to 1."""
    problem = from_numpy(np.sum, np.zeros(200), constraints=lambda x: -np.r_[x, x])
    iterate = Iterate.at(problem, multipliers=np.full(400, 0.4))
    band = Band(iterate, np.ones(400, bool), 1e-6)
    found = Context().lp.load(band.program(), np.inf)(np.ones(band.rows.size))
    assert band.multipliers(found.x).reshape(2, 200).sum(axis=0) == pytest.approx(1, abs=2e-6)


def test_ssqpa_starts_its_hook_anew_from_a_point_that_it_has_improved():
    starts = []

    class Noting:
        def moves(self, iterate, context):
            starts.append(iterate.x.item())
            yield Move(iterate, "noting", 0.0)

    class OnlyOnce(StabilizedSQP):
        def step(self, iterate, stabilization, context):
            return Step(-0.999 * iterate.x, iterate.multipliers) if iterate.x > 5e-4 else None

    context = Context(globalization=Noting(), subproblem=OnlyOnce())
    list(context.algorithm.run(Iterate.at(from_numpy(lambda x: x @ x, [1e-3])), context))
    assert starts == pytest.approx([1e-6])
