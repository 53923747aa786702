"""The interior multiplier estimate, on cases worked by hand."""

import numpy as np
import pytest

from degenopt import from_numpy
from degenopt.protocols import ActiveSets, Context, Iterate
from degenopt_plugins._band import Band
from degenopt_plugins.adjuster.interior import InteriorMultipliers
from support import Fixed, repeated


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
