"""Line searches along the subproblem's steps."""

from collections.abc import Callable, Iterator
from typing import ClassVar

from attrs import field, frozen

from degenopt.protocols import Context, Iterate, Move, parameter
from degenopt_plugins._validators import makes_a_part
from degenopt_plugins.globalization._informed import Informed
from degenopt_plugins.globalization._search import search
from degenopt_plugins.globalization.parts import STANDSTILL, Armijo, Filter, Penalty


@frozen
class MeritSearch:
    """Backtracking on the augmented Lagrangian, after Gill and Robinson (2013).

    `weight` is the first μ. It falls with the subproblem's own choice, and faster while the
    stabilization is what keeps the constraints from holding. `acceptance` and `penalty` are the
    parts that `Barrier` has too.
    """

    weight: float = parameter(1e-2, "(0, inf)")
    acceptance: Callable[[float], Armijo] = field(
        default=Armijo, kw_only=True, validator=makes_a_part
    )
    penalty: Callable[[Iterate, float], Penalty] = field(
        default=Penalty, kw_only=True, validator=makes_a_part
    )

    _phase: ClassVar[str] = "merit"

    def moves(self, iterate: Iterate, context: Context) -> Iterator[Move]:
        penalty, standstill = self.penalty(iterate, self.weight), 0
        acceptance = Informed(
            self.acceptance(penalty.measures(iterate).violation), penalty, context.most_violation
        )
        while standstill < STANDSTILL and penalty.before_step(iterate, context):
            weight, found = penalty.weight, search(iterate, penalty, acceptance, context)
            if found is None:
                return
            penalty.after_step(iterate, found.direction, found.length, found.iterate)
            standstill = standstill + 1 if found.iterate.is_beside(iterate) else 0
            iterate = found.iterate
            yield Move(iterate, self._phase, weight, found.length)


@frozen
class FilterSearch(MeritSearch):
    """The merit search, which also takes any point that a filter accepts."""

    acceptance: Callable[[float], Armijo] = field(
        default=Filter, kw_only=True, validator=makes_a_part
    )

    _phase: ClassVar[str] = "filter"
