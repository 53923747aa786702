"""The one test of whether a sequence of iterates is still getting anywhere."""

import math


class Stagnation:
    """Counts the steps since a measure, such as η or a violation, last reached a new low.

    Parameters
    ----------
    gain
        A new low is below this share of the last one.
    first
        The measure where the sequence starts.
    recovery
        A step that falls below this share of the one before is on its way back from a rise. It is
        not counted, although it is no new low.

    Examples
    --------
    >>> monitor = Stagnation(gain=0.5, recovery=0.5)
    >>> [(monitor.note(it), monitor.idle) for it in (1.0, 0.9, 8.0, 2.0, 0.1)]
    [(True, 0), (False, 1), (False, 2), (False, 2), (True, 0)]
    """

    def __init__(self, gain: float, first: float = math.inf, recovery: float = 0.0) -> None:
        self._gain, self._recovery = gain, recovery
        self.least = self._latest = first
        self.idle = 0

    def note(self, measure: float, has_gained: bool = False) -> bool:
        """Whether this step is a new low. One that `has_gained` in another way is not idle."""
        latest, self._latest = self._latest, measure
        if is_low := measure < self._gain * self.least:
            self.least = measure
        if is_low or has_gained:
            self.idle = 0
        elif not measure < self._recovery * latest:
            self.idle += 1
        return is_low
