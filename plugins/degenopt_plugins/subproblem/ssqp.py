"""The stabilized SQP subproblem."""

import numpy as np
from attrs import field, frozen

from degenopt.protocols import (
    BOUND_SOFTNESS,
    Context,
    Iterate,
    QuadraticProgram,
    Stabilization,
    Step,
    parameter,
)
from degenopt_plugins._validators import is_a_switch
from degenopt_plugins.qp._stationary import nearest_stationary_point

_LEAST_SOFTNESS = 1e-15  # below this, dependent rows make the Newton system singular


@frozen
class StabilizedSQP:
    """Wright's subproblem, with μ = min(cap, factor·η^σ):

        min over Δz, max over λ⁺ ≥ 0 of  ∇φ·Δz + ½ Δz·L_zz Δz + λ⁺·(g + g′Δz) − ½ μ ‖λ⁺ − λ‖²

    Near a solution its steps converge with order 1 + σ. The Hessian may be indefinite; it is
    shifted only if the subproblem has no local solution, which would otherwise cost the rate.

    With `convexify=False` it is never shifted, and the step is the subproblem's nearest
    stationary point, as in Izmailov and Solodov's theory of noncritical multipliers. That is no
    QP backend's work, and need not lead downhill, so it suits full steps near a solution.
    """

    sigma: float = parameter(0.9, "(0, 1]")
    factor: float = parameter(1.0, "(0, inf)")
    cap: float = parameter(1.0, "(0, inf]")
    convexify: bool = field(default=True, kw_only=True, validator=is_a_switch)

    def stabilization(self, eta: float) -> float:
        return min(self.cap, self.factor * float(eta**self.sigma))

    def step(self, iterate: Iterate, stabilization: Stabilization, context: Context) -> Step | None:
        return self.solve(self.program(iterate, stabilization), context)

    def solve(self, program: QuadraticProgram, context: Context) -> Step | None:
        """The step that a program gives."""
        if self.convexify:
            return context.qp.solve(program, context)
        return program.through(lambda plain: nearest_stationary_point(plain, context))

    def program(self, iterate: Iterate, stabilization: Stabilization) -> QuadraticProgram:
        """The QP behind a step, for a variant to change."""
        softness, k = np.empty(iterate.form.rows), iterate.form.general
        softness[:k], softness[k:] = max(stabilization.weight, _LEAST_SOFTNESS), BOUND_SOFTNESS
        center, shift, radius = stabilization.center, stabilization.damping, stabilization.radius
        return QuadraticProgram(iterate, center, softness, shift, lower=-radius, upper=radius)
