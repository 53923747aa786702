"""Newton's step on the stabilized barrier problem, and the points along it.

With slacks s > 0 for the inequalities, r = g + s and barrier parameter τ, the equations are

    L_z = κτ·Σ∇gᵢ,    r − μ(λ − center) = 0,    s∘λ = τ.

The sum is over the inequalities, and κ is the tiny cost of a slack.
Eliminating Δs leaves the Newton system of stabilized SQP, with s/λ added to each softness.
The bounds are not stabilized and start with r = 0, so they always hold.
"""

import numpy as np

from degenopt.protocols import NewtonSystem, Vector
from degenopt_plugins._vectors import inner, to_boundary, total
from degenopt_plugins.globalization.parts.acceptance import Slopes
from degenopt_plugins.globalization.parts.interior_point import SLACK_COST, InteriorPoint
from degenopt_plugins.globalization.parts.penalty import Penalty

_FRACTION_TO_BOUNDARY = 0.99  # of the way to the boundary; it tends to 1 with τ → 0
_MOST_FRACTION = 1 - 1e-10  # so that rounding leaves each slack positive
_OFF_CENTER = 1e4  # the most by which s∘λ may differ from τ, so that λ/s stays a curvature


class BarrierStep:
    """A step from a point, and how far it may go before a slack or a multiplier gets near 0.

    Attributes
    ----------
    point, barrier, penalty
        What it was made from.
    softness
        That of the Newton system, which must be factorized before `solve`.
    direction, dual_step, slack_step, residual_step
        After `solve`: Δz; Δλ for all rows; Δs for the inequalities; and the change in r.
    longest, dual_length
        The lengths that keep the slacks, and the multipliers, positive.
    """

    def __init__(self, point: InteriorPoint, barrier: float, penalty: Penalty) -> None:
        iterate, form = point.iterate, point.iterate.form
        e, k = form.equalities, form.general
        self.point, self.barrier, self.penalty = point, barrier, penalty
        multipliers, self._signed = iterate.multipliers, iterate.multipliers[e:]
        self._ratios = point.slacks / self._signed
        self.softness, costs = np.zeros(form.rows), np.zeros(form.rows)
        self.softness[:e], self.softness[e:] = penalty.weight, self._ratios
        costs[e:] = SLACK_COST * barrier
        if k > e:
            self.softness[e:k] += penalty.weight
        self._descent = iterate.transposed.dot(costs) - iterate.lagrangian_gradient
        self._gaps = -point.residual
        if penalty.center is not multipliers:
            self._gaps += penalty.weight * (multipliers[:k] - penalty.center[:k])

    def solve(
        self,
        system: NewtonSystem,
        curvature: Vector | None = None,
        *,
        products: Vector | float | None = None,
    ) -> None:
        """Compute the step; with the constraints' `curvature`, its second-order correction.

        It aims at s∘λ = `products`, or τ. Mehrotra's predictor has 0, and his corrector
        τ − Δs∘Δλ. One factorization serves any number of calls.
        """
        point = self.point
        form = point.iterate.form
        e, k = form.equalities, form.general
        bottom = np.zeros(form.rows)
        bottom[:k] = self._gaps if curvature is None else self._gaps - curvature
        centering = (self.barrier if products is None else products) / self._signed - point.slacks
        bottom[e:] -= centering
        self.direction, self.dual_step = system.solve(self._descent, bottom)
        signed_step = self.dual_step[e:]
        self.slack_step = centering - self._ratios * signed_step
        self._relative = self.slack_step / point.slacks
        self.residual_step = self._gaps + self.penalty.weight * self.dual_step[:k]
        fraction = _FRACTION_TO_BOUNDARY
        if 1 - self.barrier > fraction:
            fraction = min(1 - self.barrier, _MOST_FRACTION)
        self.longest = to_boundary(self._relative, fraction)
        self.dual_length = to_boundary(signed_step / self._signed, fraction)

    def slopes(self) -> Slopes:
        point = self.point
        of_barrier = total(self._relative - SLACK_COST * self.slack_step)
        objective = inner(point.iterate.gradient, self.direction) - self.barrier * of_barrier
        of_penalty = inner(self.penalty.estimate(point.residual), self.residual_step)
        return Slopes(objective, objective + of_penalty)

    def point_at(self, length: float) -> InteriorPoint:
        point, penalty, barrier = self.point, self.penalty, self.barrier
        iterate, outputs = point.iterate, point.outputs
        e, k = iterate.form.equalities, iterate.form.general
        direction, slack_step, dual_step = self.direction, self.slack_step, self.dual_step
        if length != 1.0:
            direction, slack_step = length * direction, length * slack_step
        if self.dual_length != 1.0:
            dual_step = self.dual_length * dual_step
        multipliers, slacks = iterate.multipliers + dual_step, point.slacks + slack_step
        trial = iterate.moved(iterate.x + direction, multipliers)
        if outputs:
            trial = outputs.reset(trial)
        if k > e:  # raising a slack this far can only lower the merit function
            lifted = -penalty.weight * penalty.center[e:k] - trial.values[e:k]
            general = slacks[: k - e]
            np.maximum(general, lifted, out=general)
        reached = InteriorPoint(trial, slacks, outputs)
        least, most = reached.product_range
        if barrier <= _OFF_CENTER * least and most <= _OFF_CENTER * barrier:
            return reached
        central, signed = barrier / slacks, multipliers[e:]
        # A slack that blocks the step all but vanishes. Raising its multiplier to match would undo
        # stationarity, so none is raised past its central value of before.
        floors = np.minimum(central / _OFF_CENTER, barrier / point.slacks)
        np.minimum(np.maximum(signed, floors), central * _OFF_CENTER, out=signed)
        reached.note_products()
        return reached
