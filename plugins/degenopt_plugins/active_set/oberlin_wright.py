"""The estimate LPEC-A of Oberlin and Wright (2006), which needs no multiplier."""

import numpy as np
from attrs import frozen
from scipy import sparse

from degenopt.protocols import ActiveSets, Context, Iterate, LinearProgram, largest, parameter

_LEAST_RESIDUAL = 1e-15  # relative to x, so that the threshold is never zero


@frozen
class OberlinWright:
    """A = {i : gᵢ ≥ −(βρ)^σ}, where ρ is a KKT residual with multipliers that an LP has chosen.

    The LP minimizes ‖L_z‖₁ + Σ λᵢ·slackᵢ over 0 ≤ λ ≤ `most`, and ρ is ‖L_z‖₁ + Σ √(λᵢ·slackᵢ)
    plus the violations. β is one over the number of rows and variables. So the answer depends on
    z alone, and it does not tell weakly from strongly active. Through its square roots ρ can be
    as large as √δ, so it has to be nearer than FFK does to find a small slack.
    """

    sigma: float = parameter(0.9, "(0, 1)")
    most: float = parameter(1e6, "(0, inf]")

    def estimate(self, iterate: Iterate, context: Context) -> ActiveSets:
        equality, n = iterate.form.is_equality, iterate.x.size
        slacks = np.where(equality, 0.0, np.maximum(-iterate.values, 0.0))
        identity = sparse.eye_array(n)  # L_z is split into its positive and negative parts
        matrix = sparse.hstack((sparse.csr_array(iterate.transposed), -identity, identity))
        lower = np.r_[np.where(equality, -np.inf, 0.0), np.zeros(2 * n)]
        upper = np.r_[np.where(equality, np.inf, self.most), np.full(2 * n, np.inf)]
        program = LinearProgram(matrix.tocsr(), -iterate.gradient, -iterate.gradient, lower, upper)
        found = context.lp.load(program, context.time_left)(np.r_[slacks, np.ones(2 * n)]).x
        if found is not None:  # the failure of an LP is counted, and leaves the iterate's own
            iterate = iterate.with_multipliers(np.maximum(found, lower)[: slacks.size])
        parts = (
            iterate.lagrangian_gradient,
            iterate.violation,
            np.sqrt(iterate.multipliers * slacks),
        )
        residual = np.abs(np.concatenate(parts)).sum() / (n + slacks.size)
        threshold = max(residual, _LEAST_RESIDUAL * max(1.0, largest(iterate.x))) ** self.sigma
        return ActiveSets.unsplit(equality | (slacks <= threshold), linear_programs=1)
