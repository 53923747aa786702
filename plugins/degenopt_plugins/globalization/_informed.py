"""Keeping an acceptance test informed of the merit function that it judges by."""

import math

from degenopt_plugins.globalization.parts import Armijo, Measures, Penalty, Slopes


class Informed:
    """A test that is told, before it is asked, if μ or the center has changed since last time."""

    def __init__(self, test: Armijo, penalty: Penalty, most_violation: float) -> None:
        if most_violation < math.inf:
            test.most_violation = min(test.most_violation, most_violation)
        self._test, self._penalty = test, penalty
        self._weight, self._center = penalty.weight, penalty.center
        self._tell = getattr(test, "merit_changed", test.clear)

    @property
    def most_violation(self) -> float:
        return self._test.most_violation

    def clear(self) -> None:
        self._test.clear()

    def accepts(self, here: Measures, slopes: Slopes, length: float, trial: Measures) -> bool:
        penalty = self._penalty
        if penalty.weight != self._weight or penalty.center is not self._center:
            self._weight, self._center = penalty.weight, penalty.center
            self._tell()
        return self._test.accepts(here, slopes, length, trial)
