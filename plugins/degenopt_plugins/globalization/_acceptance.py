"""When a trial point is good enough: Armijo's test on the merit function, or a filter."""

import math
from typing import NamedTuple

_ARMIJO, _MARGIN = 1e-4, 1e-5
_SHORTEST = 1e-3  # the filter would let ever shorter steps through without progress


class Measures(NamedTuple):
    """What a point is judged by."""

    violation: float
    objective: float
    merit: float


class Slopes(NamedTuple):
    """Directional derivatives along a step."""

    objective: float
    merit: float


class Acceptance:
    """A point passes if the merit function falls enough or, optionally, if the filter takes it.

    The merit function guarantees progress. The filter (Fletcher and Leyffer, 2002; with the
    switching rule of Wächter and Biegler, 2006) lets through the long steps along curved
    constraints that a small μ would make the merit function refuse.
    """

    def __init__(self, violation: float, use_filter: bool = True) -> None:
        scale = max(1.0, violation)
        self.most_violation, self._nearly_feasible = 10 * scale, 1e-4 * scale
        self._use_filter = use_filter
        self._entries: list[tuple[float, float]] = []

    def clear(self) -> None:
        """Forget the filter, because the objective has changed."""
        self._entries.clear()

    def accepts(self, here: Measures, slopes: Slopes, length: float, trial: Measures) -> bool:
        if not (math.isfinite(trial.merit) and trial.violation <= self.most_violation):
            return False
        rounding = 1e-14 * (abs(here.objective) + 1)
        if self._use_filter and length >= _SHORTEST and self._is_new(trial):
            decrease = -length * slopes.objective
            if here.violation <= self._nearly_feasible and _is_objective_step(here, slopes, length):
                if trial.objective <= here.objective - _ARMIJO * decrease + rounding:
                    return True
            else:
                corner = (1 - _MARGIN) * here.violation, here.objective - _MARGIN * here.violation
                if trial.violation < corner[0] or trial.objective <= corner[1] + rounding:
                    self._entries.append(corner)
                    return True
        return trial.merit <= here.merit + _ARMIJO * length * min(slopes.merit, 0.0) + rounding

    def _is_new(self, trial: Measures) -> bool:
        violation, objective, _ = trial
        return all(violation < v or objective < f for v, f in self._entries)


def _is_objective_step(here: Measures, slopes: Slopes, length: float) -> bool:
    fall = min(-slopes.objective, 1e100)
    return fall > 0 and bool(length * fall**2.3 > here.violation**1.1)
