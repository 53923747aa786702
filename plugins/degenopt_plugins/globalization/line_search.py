"""Line searches along the subproblem's steps."""

from collections.abc import Iterator
from typing import ClassVar

from attrs import frozen

from degenopt.protocols import Context, Iterate, Move, parameter
from degenopt_plugins.globalization._acceptance import Acceptance
from degenopt_plugins.globalization._penalty import Penalty
from degenopt_plugins.globalization._search import inner_error, norm, search


@frozen
class MeritSearch:
    """Backtracking on the augmented Lagrangian, after Gill and Robinson (2013).

    `weight` is the first μ. It falls with the subproblem's own choice, and faster while the
    stabilization is what keeps the constraints from holding.
    """

    weight: float = parameter(1e-2, "(0, inf)")

    _use_filter: ClassVar[bool] = False

    def moves(self, iterate: Iterate, context: Context) -> Iterator[Move]:
        penalty, standstill = Penalty(iterate, self.weight), 0
        violation = norm(iterate.violation)
        acceptance = Acceptance(violation, self._use_filter)
        while standstill < 10:
            eta = context.eta(iterate)
            if penalty.recenter(iterate, violation, 0.1 * eta):
                penalty.limit(context.subproblem.stabilization(eta) or eta)
            elif inner_error(iterate, penalty) <= violation and not penalty.tighten(iterate):
                return
            weight, found = penalty.weight, search(iterate, penalty, acceptance, context)
            if found is None:
                return
            before, violation = violation, norm(found.iterate.violation)
            if violation > 1e-13:
                penalty.steer(
                    found.iterate, found.length, before, min(found.predicted_violation, violation)
                )
            standstill = standstill + 1 if found.iterate.is_beside(iterate) else 0
            iterate = found.iterate
            yield Move(iterate, "filter" if self._use_filter else "merit", weight, found.length)


@frozen
class FilterSearch(MeritSearch):
    """The merit search, which also takes any point that a filter accepts."""

    _use_filter: ClassVar[bool] = True
