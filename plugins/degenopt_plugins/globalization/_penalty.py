"""The augmented Lagrangian that stabilized steps descend on, and the updating of its parameters."""

import math

from degenopt.protocols import Iterate, Stabilization, Vector

_LEAST_WEIGHT = 1e-14


class Penalty:
    """φ + center·r + ‖r‖²/2μ, where r is g plus slacks, over the rows that are not bounds.

    A stabilized step is a Newton step on this function. Moving the center to the current
    multiplier makes it a step of stabilized SQP, and is done whenever feasibility has improved.
    Otherwise the center stays, and μ is cut, as in a penalty method. No restoration phase is
    needed: as μ → 0 the steps minimize the violation.
    """

    def __init__(self, iterate: Iterate, weight: float) -> None:
        self._general = iterate.form.general
        # Each row gives way by μ·Δλ, and over many rows that adds up to another problem.
        self.size_factor = min(1.0, (100 / max(self._general, 1)) ** 2)
        self.weight, self.center = weight * self.size_factor, iterate.multipliers
        self.damping = 0.0
        self._reference = math.inf

    @property
    def stabilization(self) -> Stabilization:
        return Stabilization(self.weight, self.center, self.damping)

    def value(self, residual: Vector) -> float:
        """What the penalty adds to the objective."""
        linear = self.center[: self._general].dot(residual)
        return float(linear + residual.dot(residual) / (2 * self.weight))

    def estimate(self, residual: Vector) -> Vector:
        """The penalty's gradient by r, which is the first-order multiplier estimate."""
        return self.center[: self._general] + residual / self.weight

    def limit(self, most: float) -> None:
        """Keep μ at or below a value."""
        self.weight = max(min(self.weight, most), _LEAST_WEIGHT)

    def recenter(self, iterate: Iterate, violation: float, negligible: float) -> bool:
        """Move the center if the violation has fallen enough since the last time."""
        if violation > max(0.9 * self._reference, negligible):
            return False
        self.center, self._reference = iterate.multipliers, violation
        return True

    def tighten(self, iterate: Iterate) -> bool:
        """Cut μ, since the function is at a minimum and the constraints still do not hold.

        Returns False if that is no use, because no move can reduce their violation.
        """
        if self.weight <= 1e-8 and iterate.is_locally_infeasible:
            return False
        self.center = iterate.multipliers
        self.limit(0.1 * self.weight)
        return True

    def steer(self, reached: Iterate, length: float, before: float, lasting: float) -> None:
        """Cut μ if a long step left over half of the violation, as its linearization foresaw.

        Once the penalty dwarfs the objective, it is not μ that stands in the way.
        """
        dwarfs = lasting**2 > 100 * self.weight * max(1.0, abs(reached.objective))
        if length >= 0.5 and lasting > 0.5 * before and not dwarfs:
            self.limit(0.2 * self.weight)

    def damp(self, halvings: int, shift: float) -> None:
        """Shorten the next step after a long line search, in the manner of a trust region."""
        if halvings >= 3:
            self.damping = max(4 * shift, 1e-6)
        else:
            self.damping = self.damping / 4 if self.damping > 1e-8 else 0.0
