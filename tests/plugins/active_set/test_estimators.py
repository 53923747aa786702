"""The active set estimators, on cases worked by hand."""

import numpy as np
import pytest

from degenopt import (
    testing,
)
from degenopt.protocols import ActiveSets, Context, LPSolution
from degenopt_plugins.active_set.ffk import FFK
from degenopt_plugins.active_set.id0 import ID0
from degenopt_plugins.adjuster.interior import InteriorMultipliers
from support import Fixed, repeated


def test_oberlin_and_wright_need_no_multiplier():
    known, context = testing.degenerate_problem(), Context(active_set="oberlin-wright")
    blind = known.start(1e-9).with_multipliers(0 * known.multipliers)
    found = context.active_set.estimate(blind, context)
    assert (found.active == ~known.inactive).all()
    assert testing.check_active_set("oberlin-wright")["splits_at_a_vertex"] == "not applicable"


class Answering:
    def __init__(self, status):
        self.status = status

    def load(self, program, time_limit):
        return lambda cost: LPSolution(self.status)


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
