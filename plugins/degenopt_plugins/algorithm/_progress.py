"""Giving up an attempt that has stopped gaining."""

import math
from collections.abc import Generator, Iterator

from degenopt.protocols import Context, Iterate, Move

FEASIBLE = 1e-6  # a violation at which a point is worth going on from with its multipliers
NEARLY_FEASIBLE = 1e-2  # a violation at which a fall in the objective counts as progress
_OBJECTIVE_GAIN = 1e-3  # the least such fall, relatively
_IDLE_BEFORE_TEST = 10  # an attempt without progress for so long is tested for infeasibility


def while_progressing(
    moves: Iterator[Move], patience: float, context: Context
) -> Generator[Move, None, Iterate | None]:
    """Pass moves on while η, the violation or the objective falls. Returns the last point."""
    progress, iterate = Progress(patience), None
    for move in moves:
        yield move
        if not progress.goes_on(iterate := move.iterate, context):
            break
    return iterate


class Progress:
    """The least η, violation and objective of an attempt, and how long ago one of them fell."""

    def __init__(self, patience: float, nearly_feasible: float = NEARLY_FEASIBLE) -> None:
        self._patience, self._nearly_feasible, self._idle = patience, nearly_feasible, 0
        self._least_eta = self._least_violation = self._least_objective = self._eta = math.inf

    def goes_on(self, iterate: Iterate, context: Context) -> bool:
        violation, objective = iterate.infeasibility, iterate.objective
        self._idle += 1
        if FEASIBLE < violation < self._least_violation / 2:
            self._least_violation, self._idle = violation, 0
        is_lower = objective + _OBJECTIVE_GAIN * abs(objective) < self._least_objective
        if is_lower and violation <= self._nearly_feasible:
            self._least_objective, self._idle = objective, 0
        previous, self._eta = self._eta, context.eta(iterate)
        if self._eta < self._least_eta / 2:
            self._least_eta, self._idle = self._eta, 0
        elif self._idle and self._eta < previous / 2:  # the way back from a rise is not idle
            self._idle -= 1
        is_infeasible = self._idle > _IDLE_BEFORE_TEST and iterate.is_locally_infeasible
        return self._idle <= self._patience and not is_infeasible
