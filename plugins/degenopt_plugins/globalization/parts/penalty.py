"""The augmented Lagrangian that stabilized steps descend on, and the updating of its parameters."""

import math

import numpy as np

from degenopt.protocols import Context, Iterate, Stabilization, Vector, largest
from degenopt_plugins._vectors import inner
from degenopt_plugins.globalization.parts.acceptance import Measures, Slopes

LEAST_WEIGHT = 1e-14  # a μ that only keeps dependent rows from making the system singular
_LEAST_IF_DIFFERENCED = 1e-8  # dependent rows differ by so much, and λ would grow by that over μ
_MANY_ROWS = 100  # each row gives way by μ·Δλ, and over more rows that adds up to another problem
_RECENTERING_SHARE = 0.9  # the fall in the violation that earns a new center
_CUT = 0.1  # of μ, at a minimum of the function
_GENTLE_CUT = 0.2  # of μ, on the way there
_LONG_STEP = 0.5  # a step that nothing but μ can have held back
_HELD_BACK = 0.5  # the share of the violation that such a step must leave for μ to be cut
_NEGLIGIBLE_VIOLATION = 0.1  # a violation beside η
_LEAST_VIOLATION = 1e-13  # rounding error, which no μ can reduce
_NEAR_ETA = 1e-3  # a larger η may be due to multipliers that a moving center would only let grow on
_MANY_HALVINGS = 3  # a line search that shows the model to be poor at the step's length
_DAMPING_FACTOR = 4.0  # by which damping rises after such a search, and falls after a whole step
_FIRST_DAMPING = 1e-6  # the least to which it rises
_LEAST_DAMPING = 1e-8  # below it, damping is dropped


class Penalty:
    """φ + center·r + ‖r‖²/2μ, where r is g plus slacks, over the rows that are not bounds.

    A stabilized step is a Newton step on this function. Moving the center to the current
    multiplier makes it a step of stabilized SQP, and is done whenever feasibility has improved.
    Otherwise the center stays, and μ is cut, as in a penalty method. No restoration phase is
    needed: as μ → 0 the steps minimize the violation.
    """

    def __init__(self, iterate: Iterate, weight: float) -> None:
        self._general = iterate.form.general
        self.size_factor = min(1.0, (_MANY_ROWS / max(self._general, 1)) ** 2)
        is_rough = iterate.form.original.accuracy.differenced_jacobian
        self._least = _LEAST_IF_DIFFERENCED if is_rough else LEAST_WEIGHT
        self.weight, self.center = max(weight * self.size_factor, self._least), iterate.multipliers
        self.damping = 0.0
        self._reference = math.inf

    @property
    def stabilization(self) -> Stabilization:
        return Stabilization(self.weight, self.center, self.damping)

    def residual(self, iterate: Iterate) -> Vector:
        """r with the slacks that minimize the penalty, for a hook that keeps none of its own."""
        e, k = iterate.form.equalities, self._general
        result = iterate.values[:k].copy()
        np.maximum(result[e:], -self.weight * self.center[e:k], out=result[e:])
        return result

    def measures(self, iterate: Iterate) -> Measures:
        merit = iterate.objective + self.value(self.residual(iterate))
        return Measures(_norm(iterate.violation), iterate.objective, merit)

    def slopes(self, iterate: Iterate, direction: Vector) -> Slopes:
        change = iterate.jacobian.dot(direction)[: self._general]
        slope = float(iterate.gradient.dot(direction))
        return Slopes(slope, slope + float(self.estimate(self.residual(iterate)).dot(change)))

    def inner_error(self, iterate: Iterate) -> float:
        """How far the iterate is from minimizing this function within the bounds."""
        k = self._general
        gaps = self.estimate(self.residual(iterate)) - iterate.multipliers[:k]
        bounds = largest(iterate.complementarity[k:])
        return max(iterate.stationarity, self.weight * largest(gaps), bounds)

    def before_step(self, iterate: Iterate, context: Context) -> bool:
        """Move the center, or else cut μ at a minimum of the function. False if stuck."""
        eta, violation = context.eta(iterate), _norm(iterate.violation)
        if self.recenter(iterate, violation, _NEGLIGIBLE_VIOLATION * min(eta, _NEAR_ETA)):
            self.limit(context.subproblem.stabilization(eta) or eta)
            return True
        return self.inner_error(iterate) > violation or self.tighten(iterate)

    def after_step(self, start: Iterate, direction: Vector, length: float, end: Iterate) -> None:
        """`steer`, by what the linearized constraints foresaw for the whole step."""
        if (violation := _norm(end.violation)) > _LEAST_VIOLATION:
            rows = start.values + start.jacobian.dot(direction)
            foreseen = _norm(np.where(start.form.is_equality, rows, np.maximum(rows, 0.0)))
            self.steer(end, length, _norm(start.violation), min(foreseen, violation))

    def value(self, residual: Vector) -> float:
        """What the penalty adds to the objective."""
        linear = inner(self.center[: self._general], residual)
        return linear + inner(residual, residual) / (2 * self.weight)

    def estimate(self, residual: Vector) -> Vector:
        """The penalty's gradient by r, which is the first-order multiplier estimate."""
        return self.center[: self._general] + residual / self.weight

    def blur(self, residual: Vector, noise: Vector) -> float:
        """How much the value may change if r does by its rounding error."""
        return float((np.abs(self.estimate(residual)) + noise / self.weight).dot(noise))

    def limit(self, most: float) -> None:
        """Keep μ at or below a value."""
        weight = most if most < self.weight else self.weight
        self.weight = weight if weight > self._least else self._least

    def recenter(self, iterate: Iterate, violation: float, negligible: float) -> bool:
        """Move the center if the violation has fallen enough since the last time."""
        if violation > _RECENTERING_SHARE * self._reference and violation > negligible:
            return False
        self.center, self._reference = iterate.multipliers, violation
        return True

    def tighten(self, iterate: Iterate) -> bool:
        """Cut μ, since the function is at a minimum and the constraints still do not hold.

        Returns False if that is no use, because no move can reduce their violation.
        """
        if iterate.is_locally_infeasible:
            return False
        self.center, self._least = iterate.multipliers, LEAST_WEIGHT
        self.limit(_CUT * self.weight)
        return True

    def steer(self, reached: Iterate, length: float, before: float, lasting: float) -> None:
        """Cut μ if a long step left most of the violation, as its linearization foresaw."""
        if length >= _LONG_STEP and lasting > _HELD_BACK * before:
            self.limit(_GENTLE_CUT * self.weight)

    def damp(self, halvings: int, shift: float) -> None:
        """Shorten the next step after a long line search, in the manner of a trust region."""
        if halvings >= _MANY_HALVINGS:
            self.damping = max(_DAMPING_FACTOR * shift, _FIRST_DAMPING)
        elif self.damping > _LEAST_DAMPING:
            self.damping /= _DAMPING_FACTOR
        else:
            self.damping = 0.0


def _norm(vector: Vector) -> float:
    return math.sqrt(inner(vector, vector))
