"""When a trial point is good enough: Armijo's test on the merit function, or a filter."""

import math
from typing import NamedTuple

STANDSTILL = 10
"""A hook is stuck after so many steps in a row that change nothing but the multipliers."""
_ARMIJO = 1e-4  # the share of the predicted decrease that must come true
_FILTER_MARGIN = 1e-5  # by which a point must improve on a filter's entries
_SHORTEST_FILTER_STEP = 1e-3  # the filter would let ever shorter steps through without progress
_MOST_PRICE = 1e3  # of a unit of violation, relative to the objective
_OBJECTIVE_ROUNDING = 1e-14  # relative; a rise so small is no rise
_MOST_VIOLATION = 10.0  # that is ever allowed, relative to the first
_NEARLY_FEASIBLE = 1e-4  # relative to the first violation
_BLOCKED_SEARCHES = 2  # line searches in a row that only old entries have cut short
_MOST_RESETS = 5  # after which the filter must be kept, since it is what prevents a cycle
_OBJECTIVE_POWER = 2.3  # Wächter and Biegler's s_φ
_VIOLATION_POWER = 1.1  # and their s_θ


class Measures(NamedTuple):
    """What a point is judged by."""

    violation: float
    objective: float
    merit: float


class Slopes(NamedTuple):
    """Directional derivatives along a step."""

    objective: float
    merit: float


class Armijo:
    """A point passes if the merit function falls enough. It is given the first violation."""

    def __init__(self, violation: float) -> None:
        self.most_violation = _MOST_VIOLATION * max(1.0, violation)

    def clear(self) -> None:
        """Forget earlier points, because the function that they were measured by has changed."""

    def merit_changed(self) -> None:
        """Called before `accepts` whenever μ or the center has changed, but not the objective."""
        self.clear()

    def accepts(self, here: Measures, slopes: Slopes, length: float, trial: Measures) -> bool:
        """Whether to go from `here` to `trial`, which is at this fraction of the step."""
        wanted = here.merit + _ARMIJO * length * min(slopes.merit, 0.0) + _rounding(here)
        return self._is_usable(trial) and trial.merit <= wanted

    def _is_usable(self, trial: Measures) -> bool:
        return -math.inf < trial.merit < math.inf and trial.violation <= self.most_violation


class Filter(Armijo):
    """A point also passes if the filter takes it.

    The merit function guarantees progress. The filter (Fletcher and Leyffer, 2002; with the
    switching rule of Wächter and Biegler, 2006) lets through the long steps along curved
    constraints that a small μ would make the merit function refuse.

    As in Ipopt, it is reset when old entries keep cutting the steps short. That of an infeasible
    start with a low objective would otherwise cap the violation for the whole run.
    """

    def __init__(self, violation: float) -> None:
        super().__init__(violation)
        self._nearly_feasible = _NEARLY_FEASIBLE * max(1.0, violation)
        self._entries: list[tuple[float, float]] = []
        self._is_blocked, self._blocked, self._resets = False, 0, 0

    def clear(self) -> None:
        self._entries.clear()

    def merit_changed(self) -> None:
        """The entries hold no merit, so they stay. A subclass that remembers one must forget it."""

    def accepts(self, here: Measures, slopes: Slopes, length: float, trial: Measures) -> bool:
        is_accepted = (
            length >= _SHORTEST_FILTER_STEP
            and self._is_usable(trial)
            and self._passes(here, slopes, length, trial)
        ) or super().accepts(here, slopes, length, trial)
        if is_accepted and (self._is_blocked or self._blocked):
            self._blocked, self._is_blocked = (self._blocked + 1) * self._is_blocked, False
            if self._blocked >= _BLOCKED_SEARCHES and self._resets < _MOST_RESETS:
                self._entries, self._blocked, self._resets = [], 0, self._resets + 1
        return is_accepted

    def _passes(self, here: Measures, slopes: Slopes, length: float, trial: Measures) -> bool:
        (violation, objective, _), (new_violation, new_objective, _) = here, trial
        for entry_violation, entry_objective in self._entries:
            if not (new_violation < entry_violation or new_objective < entry_objective):
                self._is_blocked |= new_objective < objective
                return False
        rounding = _rounding(here)
        # A filter alone would take any rise in the objective for the least fall in the violation.
        if (rise := new_objective - objective - rounding) > 0 and (
            rise > _MOST_PRICE * violation * max(1.0, abs(objective))
        ):
            return False
        if violation <= self._nearly_feasible and _is_objective_step(here, slopes, length):
            return new_objective <= objective + _ARMIJO * length * slopes.objective + rounding
        corner = (1 - _FILTER_MARGIN) * violation, objective - _FILTER_MARGIN * violation
        if is_better := new_violation < corner[0] or new_objective <= corner[1] + rounding:
            self._entries.append(corner)
        return is_better


def _rounding(here: Measures) -> float:
    return _OBJECTIVE_ROUNDING * (abs(here.objective) + 1)


def _is_objective_step(here: Measures, slopes: Slopes, length: float) -> bool:
    """Whether the step promises far more for the objective than there is violation to remove."""
    fall = min(-slopes.objective, 1e100)  # its power must not overflow
    return fall > 0 and bool(length * fall**_OBJECTIVE_POWER > here.violation**_VIOLATION_POWER)
