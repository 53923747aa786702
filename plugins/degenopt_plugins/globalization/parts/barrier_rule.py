"""How the barrier parameter τ falls."""

from typing import Protocol

from attrs import frozen

from degenopt.protocols import parameter
from degenopt_plugins.globalization.parts.interior_point import InteriorPoint


class BarrierRule(Protocol):
    """How τ changes. It is asked once before each step, and keeps no state.

    An `update` that has a third parameter, named `context`, also gets the run's. It may then probe
    with a `BarrierStep` and `context.system`, which the hook factorizes anew afterwards.
    """

    def update(self, point: InteriorPoint, barrier: float) -> float:
        """The τ > 0 for the next step, given the last. The hook keeps it above rounding level."""


@frozen
class Monotone:
    """Fiacco and McCormick's rule: τ stays until its barrier problem is solved to `accuracy`·τ.

    Then it becomes min(factor·τ, max(τ, error)^power), which makes the outer iteration
    superlinear. A point that is only roughly centered could not follow τ^power.
    """

    accuracy: float = parameter(20.0, "(0, inf)")
    factor: float = parameter(0.1, "(0, 1)")
    power: float = parameter(1.5, "[1, 2)")

    def update(self, point: InteriorPoint, barrier: float) -> float:
        least = point.least_barrier
        while barrier > least:
            if (error := point.error(barrier)) > self.accuracy * barrier:
                break
            barrier = min(self.factor * barrier, max(barrier, error) ** self.power)
        return barrier
