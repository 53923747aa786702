"""The stabilized SQP subproblem."""

import numpy as np
from attrs import frozen

from degenopt.protocols import (
    BOUND_SOFTNESS,
    Context,
    Iterate,
    QuadraticProgram,
    Stabilization,
    Step,
    parameter,
)

_LEAST_SOFTNESS = 1e-15  # below this, dependent rows make the Newton system singular


@frozen
class StabilizedSQP:
    """Wright's subproblem, with μ = min(cap, factor·η^σ):

        min over Δz, max over λ⁺ ≥ 0 of  ∇φ·Δz + ½ Δz·L_zz Δz + λ⁺·(g + g′Δz) − ½ μ ‖λ⁺ − λ‖²

    Near a solution its steps converge with order 1 + σ. The Hessian may be indefinite; it is
    shifted only if the subproblem has no local solution, which would otherwise cost the rate.
    """

    sigma: float = parameter(0.9, "(0, 1]")
    factor: float = parameter(1.0, "(0, inf)")
    cap: float = parameter(1.0, "(0, inf]")

    def stabilization(self, eta: float) -> float:
        return min(self.cap, self.factor * float(eta**self.sigma))

    def step(self, iterate: Iterate, stabilization: Stabilization, context: Context) -> Step | None:
        return context.qp.solve(self.program(iterate, stabilization), context)

    def program(self, iterate: Iterate, stabilization: Stabilization) -> QuadraticProgram:
        """The QP behind a step, for a variant to change."""
        softness, k = np.empty(iterate.form.rows), iterate.form.general
        softness[:k], softness[k:] = max(stabilization.weight, _LEAST_SOFTNESS), BOUND_SOFTNESS
        center, shift, radius = stabilization.center, stabilization.damping, stabilization.radius
        return QuadraticProgram(iterate, center, softness, shift, lower=-radius, upper=radius)
