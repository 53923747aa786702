"""A safeguarded method of multipliers."""

import math
from collections.abc import Iterator

import numpy as np
from attrs import frozen

from degenopt.protocols import Context, Iterate, Move, largest, parameter
from degenopt_plugins.globalization._acceptance import Acceptance
from degenopt_plugins.globalization._penalty import Penalty
from degenopt_plugins.globalization._search import inner_error, norm, residual, search

_INNER_ITERATIONS = 50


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
    """

    weight: float = parameter(0.1, "(0, inf)")
    progress: float = parameter(0.25, "(0, 1)")
    safeguard: float = parameter(1e10, "(0, inf]")

    def moves(self, iterate: Iterate, context: Context) -> Iterator[Move]:
        penalty, previous, standstill = Penalty(iterate, self.weight), math.inf, 0
        acceptance = Acceptance(norm(iterate.violation), use_filter=False)
        while standstill < 10:
            tolerance, start = 0.1 * min(1.0, context.eta(iterate)), iterate
            for _ in range(_INNER_ITERATIONS):
                found = search(iterate, penalty, acceptance, context)
                if found is None:
                    break
                iterate = found.iterate
                yield Move(iterate, "multipliers", penalty.weight, found.length)
                if inner_error(iterate, penalty) <= tolerance:
                    break
                if norm(iterate.violation) > 0.5 * acceptance.most_violation:
                    break  # for this μ the function may have no minimum

            size = largest(residual(iterate, penalty))
            if size > self.progress * previous and not penalty.tighten(iterate):
                return
            penalty.center = np.clip(iterate.multipliers, -self.safeguard, self.safeguard)
            previous, standstill = size, standstill + 1 if iterate.is_beside(start) else 0
