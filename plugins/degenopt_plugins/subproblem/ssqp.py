"""The stabilized SQP subproblem."""

import numpy as np
from attrs import frozen

from degenopt.protocols import Context, Iterate, QuadraticProgram, Stabilization, Step, parameter

# Bounds are never to be crossed, and their gradients are independent, so their rows are left
# all but unstabilized.
_BOUND_SOFTNESS = 1e-18
_LEAST_SOFTNESS = 1e-15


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
        softness = np.full(iterate.form.rows, max(stabilization.weight, _LEAST_SOFTNESS))
        softness[iterate.form.general :] = _BOUND_SOFTNESS
        program = QuadraticProgram(iterate, stabilization.center, softness, stabilization.damping)
        return context.qp.solve(program, context)
