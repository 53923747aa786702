"""A barrier method whose τ is chosen anew at each step."""

from attrs import frozen

from degenopt.protocols import parameter
from degenopt_plugins.globalization.barrier import Barrier
from degenopt_plugins.globalization.parts import InteriorPoint, Monotone

_SPREAD_FACTOR = 0.05  # LOQO's 1 − r, where r is its fraction to the boundary
_MOST_SPREAD = 2.0  # LOQO's cap


@frozen
class Centrality:
    """The rule of LOQO (Vanderbei and Shanno, 1999): the more alike the s∘λ, the lower τ.

    With ξ the least product over their mean, τ = factor·min(0.05(1 − ξ)/ξ, 2)³·mean. Alone it
    can fall to nothing far from a solution. So it stays above `floor` times the distance from
    the central path, unless the monotone rule is lower still.
    """

    factor: float = parameter(0.1, "(0, inf)")
    floor: float = parameter(1e-2, "[0, inf)")

    def update(self, point: InteriorPoint, barrier: float) -> float:
        monotone, products = Monotone().update(point, barrier), point.products
        if not products.size:
            return monotone
        mean = float(products.mean())
        spread = min(_SPREAD_FACTOR * (mean / float(products.min()) - 1), _MOST_SPREAD)
        return max(self.factor * spread**3 * mean, min(self.floor * point.error(mean), monotone))


ADAPTIVE_BARRIER = Barrier(rule=Centrality())
