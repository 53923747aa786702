"""Giving up an attempt that has stopped gaining."""

import math

from degenopt.protocols import Context, Iterate, Stagnation

FEASIBLE = 1e-6  # a violation at which a point is worth going on from with its multipliers
RESTORED = 1e-4  # a larger violation at which a search has stopped may be a local minimum
NEARLY_FEASIBLE = 1e-2  # a violation at which a fall in the objective counts as progress
_OBJECTIVE_GAIN = 1e-3  # the least such fall, relatively
_HALVED = 0.5  # a fall in η or in the violation that counts
_IDLE_BEFORE_TEST = 10  # an attempt without progress for so long is tested for infeasibility


class Progress:
    """Whether η, the violation or the objective of an attempt has fallen lately."""

    def __init__(self, patience: float, nearly_feasible: float = NEARLY_FEASIBLE) -> None:
        self._patience, self._nearly_feasible = patience, nearly_feasible
        self._stagnation = Stagnation(_HALVED, recovery=_HALVED)
        self._least_violation = self._least_objective = math.inf

    def goes_on(self, iterate: Iterate, context: Context) -> bool:
        violation, objective = iterate.infeasibility, iterate.objective
        stagnation = self._stagnation
        if has_gained := FEASIBLE < violation < _HALVED * self._least_violation:
            self._least_violation = violation
        if violation <= self._nearly_feasible and (
            objective + _OBJECTIVE_GAIN * abs(objective) < self._least_objective
        ):
            self._least_objective, has_gained = objective, True
        stagnation.note(context.eta(iterate), has_gained)
        is_infeasible = stagnation.idle > _IDLE_BEFORE_TEST and iterate.is_locally_infeasible
        return stagnation.idle <= self._patience and not is_infeasible
