"""Several attempts at one problem."""

import math
from collections.abc import Generator, Iterator

from attrs import frozen

from degenopt.protocols import (
    Algorithm,
    Context,
    GlobalizationHook,
    Iterate,
    Move,
    largest,
    parameter,
)


@frozen
class Restarts:
    """Run an algorithm, and if it gets stuck, run it again from a nudged starting point.

    The nudge breaks the symmetry of a start at which gradients vanish, where the violation is
    stationary without being least. An attempt that only drags is set aside, and resumed once,
    with more patience, when the others have had their turn.

    Parameters
    ----------
    algorithm
        What each attempt runs.
    fallbacks
        The globalization hook of each further attempt; None for the method's own.
    patience
        An attempt drags after this many iterations without progress.
    """

    algorithm: Algorithm | str = "endgame"
    fallbacks: tuple[GlobalizationHook | str | None, ...] = (None,)
    patience: int = parameter(100, "[1, inf]")

    def run(self, iterate: Iterate, context: Context) -> Iterator[Move]:
        dragging = []
        for number, hook in enumerate((None, *self.fallbacks)):
            attempt = self._attempt(iterate, number, hook, context)
            if (yield from _while_progressing(attempt, self.patience, context)):
                dragging.append(attempt)
        for attempt in dragging:
            yield from _while_progressing(attempt, 3 * self.patience, context)

    def _attempt(
        self, start: Iterate, number: int, hook: GlobalizationHook | str | None, context: Context
    ) -> Iterator[Move]:
        context = context.using(
            algorithm=self.algorithm, globalization=hook or context.globalization
        )
        if number:
            start = start.moved(start.nudged(0.1, seed=number), 0 * start.multipliers)
            context.warm = False
        if start.is_finite:
            yield from context.algorithm.run(start, context)


def _while_progressing(
    moves: Iterator[Move], patience: float, context: Context
) -> Generator[Move, None, bool]:
    """Pass moves on while η, or the objective at feasible points, falls. True if more remain."""
    least_eta, least_objective, idle = math.inf, math.inf, 0
    for move in moves:
        yield move
        iterate, idle = move.iterate, idle + 1
        if (eta := context.eta(iterate)) < 0.5 * least_eta:
            least_eta, idle = eta, 0
        elif idle > patience:
            objective = iterate.objective
            if (
                largest(iterate.violation) > 1e-4
                or objective + 1e-3 * abs(objective) >= least_objective
            ):
                return True
            least_objective, idle = objective, 0
    return False
