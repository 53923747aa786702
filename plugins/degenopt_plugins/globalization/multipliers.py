"""A safeguarded method of multipliers."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from attrs import field, frozen

from degenopt.protocols import Context, Iterate, Move, largest, parameter
from degenopt_plugins._validators import makes_a_part
from degenopt_plugins.globalization._informed import Informed
from degenopt_plugins.globalization._search import search
from degenopt_plugins.globalization.parts import STANDSTILL, Armijo, Penalty

_INNER_ITERATIONS = 50  # after so many, the multipliers are updated in any case
_INNER_ACCURACY = 0.1  # the share of η at which an inner minimization ends


@frozen
class MethodOfMultipliers:
    """Minimize the augmented Lagrangian within the bounds, update the multipliers, and repeat.

    The inner iterations are Newton steps: with its center held fixed, the stabilized subproblem
    minimizes the quadratic model of this very function. They end when their error is a fraction
    of the error bound at the last update. The safeguards are those of Andreani, Birgin, Martínez
    and Schuverdt (2008).

    Parameters
    ----------
    weight
        The first μ, which is the inverse of the penalty parameter.
    progress
        μ is cut unless an outer iteration reduces the residual by this factor.
    safeguard
        The largest multiplier that may become the center.
    acceptance, penalty
        The parts that `Barrier` has too.
    """

    weight: float = parameter(0.1, "(0, inf)")
    progress: float = parameter(0.25, "(0, 1)")
    safeguard: float = parameter(1e10, "(0, inf]")
    acceptance: Callable[[float], Armijo] = field(
        default=Armijo, kw_only=True, validator=makes_a_part
    )
    penalty: Callable[[Iterate, float], Penalty] = field(
        default=Penalty, kw_only=True, validator=makes_a_part
    )

    def moves(self, iterate: Iterate, context: Context) -> Iterator[Move]:
        penalty, previous, standstill = self.penalty(iterate, self.weight), math.inf, 0
        acceptance = Informed(
            self.acceptance(penalty.measures(iterate).violation), penalty, context.most_violation
        )
        while standstill < STANDSTILL:
            tolerance, start = _INNER_ACCURACY * min(1.0, context.eta(iterate)), iterate
            for _ in range(_INNER_ITERATIONS):
                found = search(iterate, penalty, acceptance, context)
                if found is None:
                    break
                iterate = found.iterate
                yield Move(iterate, "multipliers", penalty.weight, found.length)
                if penalty.inner_error(iterate) <= tolerance:
                    break
                if penalty.measures(iterate).violation > 0.5 * acceptance.most_violation:
                    break  # for this μ the function may have no minimum

            size = largest(penalty.residual(iterate))
            if size > self.progress * previous and not penalty.tighten(iterate):
                return
            penalty.center = np.clip(iterate.multipliers, -self.safeguard, self.safeguard)
            previous, standstill = size, standstill + 1 if iterate.is_beside(start) else 0
