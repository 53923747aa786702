"""Vicente and Wright's stabilized primal-dual method, started as the paper's last section says."""

from collections.abc import Iterator

import numpy as np
from attrs import frozen

from degenopt.protocols import DROPPED, Context, Iterate, Move, Stagnation, parameter
from degenopt_plugins.algorithm.ssqpa import identify_and_adjust

_NEW_LOW_SHARE = 0.99  # any fall in η that is more than rounding or a cycle


@frozen
class VicenteWright:
    """Newton's method on L_z = 0 and λᵢgᵢ = 0, with each slack in its matrix raised to η:

        L_zz Δz + ∇g Δλ = −L_z,      λᵢ (gᵢ + ∇gᵢ·Δz) = max(−gᵢ, η) Δλᵢ

    A step is one linear solve, with no QP and no central path. The order is 2 under MFCQ, the
    second-order condition and strict complementarity, if λ is away from 0 on the active rows. The
    identification and the adjustment before the first step see to that. It is a local method, and
    ends after `patience` steps without a new low in η.
    """

    patience: int = parameter(10, "[1, inf]")

    def run(self, iterate: Iterate, context: Context) -> Iterator[Move]:
        iterate, active, adjusted = identify_and_adjust(iterate, context)
        stagnation = Stagnation(_NEW_LOW_SHARE, eta := context.eta(iterate))
        while (
            stagnation.idle < self.patience and (iterate := self.step(iterate, context)).is_finite
        ):
            yield Move(iterate, "primal-dual", eta, active=active, adjusted=adjusted)
            stagnation.note(eta := context.eta(iterate))
            active, adjusted = None, False

    def step(self, iterate: Iterate, context: Context) -> Iterate:
        """An equality is stabilized as in sSQP, with μ = η."""
        least_slack, is_equality = context.threshold(iterate, 1.0), iterate.form.is_equality
        slacks = np.maximum(-iterate.values, least_slack)
        ratios = slacks / np.maximum(iterate.multipliers, slacks / DROPPED)
        context.system.factorize(iterate, np.where(is_equality, least_slack, ratios))
        direction, change = context.system.solve(
            -iterate.lagrangian_gradient, -iterate.values, True
        )
        multipliers = iterate.multipliers + change
        multipliers = np.where(is_equality, multipliers, np.maximum(multipliers, 0.0))
        return iterate.moved(iterate.x + direction, multipliers)
