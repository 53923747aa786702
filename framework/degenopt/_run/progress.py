"""The points of a run that are worth returning, and the measures that they are compared by."""

import math

import numpy as np

from degenopt._arrays import largest
from degenopt._form.iterate import Iterate

NEARLY = 1e-6  # a violation, or a whole KKT error, that few applications would mind
_NEGLIGIBLE_CHANGE = 1e-2  # a relative change that counts as none
_NEGLIGIBLE_GAIN = 1e-5  # relative; over many iterations it is not worth a zigzag along a kink
_INFEASIBLE = 10.0  # times tol: a least violation that no solution can be hiding behind
# Norms and scalings differ, so the stationary point need not be least violated.
COMPARABLE_SHARE = 1e-2


def minimized(iterate: Iterate) -> float:
    """The objective in the user's units, with the sign that makes less better."""
    return -iterate.stated.objective if iterate.form.original.maximize else iterate.stated.objective


def scaled_infeasibility(iterate: Iterate) -> float:
    """The largest violation of the scaled problem, relative to the size of its limit."""
    if iterate.form.least_sizes is iterate.form.limit_sizes:
        return iterate.infeasibility
    return largest(iterate.violation / iterate.form.limit_sizes)


def total_violation(iterate: Iterate) -> float:
    """The sum of all, in the user's units."""
    return float(np.abs(iterate.violation / iterate.form.user_factors).sum())


def is_no_better(iterate: Iterate, earlier: Iterate) -> bool:
    """Whether the earlier point was feasible, and the objective has hardly fallen since."""
    now, before = minimized(iterate), minimized(earlier)
    return earlier.infeasibility <= NEARLY and before - now <= _NEGLIGIBLE_GAIN * abs(before)


class Incumbents:
    """Keeps the point nearest to a solution, the best feasible one and the least violated one.

    Attributes
    ----------
    nearest, error
        The point with the least KKT error among those that came close, and that error.
    """

    def __init__(self, start: Iterate, tol: float) -> None:
        self._tol, self._feasible = tol, max(NEARLY, tol)
        self.nearest = self._useful = self._latest = start
        self._usefulness = math.inf, math.inf
        self._stationary: Iterate | None = None
        self._violation = math.inf
        self.forget_nearest()

    def forget_nearest(self) -> None:
        """Start the search for a KKT point anew, because the last one was refuted."""
        self.error = math.inf

    def note(self, iterate: Iterate, may_be_stationary: bool = False) -> None:
        violation = iterate.infeasibility
        usefulness = violation if violation > self._feasible else self._feasible, minimized(iterate)
        if usefulness < self._usefulness:
            self._useful, self._usefulness = iterate, usefulness
        is_level = (
            (1 - _NEGLIGIBLE_CHANGE) * violation
            <= self._violation
            <= (1 + _NEGLIGIBLE_CHANGE) * violation
        )
        self._latest, self._violation = iterate, violation
        if (is_level or may_be_stationary) and violation:
            self._test_latest()

    def note_error(self, iterate: Iterate, error: float) -> None:
        if error < self.error:
            self.nearest, self.error = iterate, error

    @property
    def is_nearly_solved(self) -> bool:
        return self.error <= self._feasible

    @property
    def answer(self) -> Iterate:
        """A point that is nearly a solution; else the best feasible; else the least violated."""
        return self.nearest if self.is_nearly_solved else self._useful

    def _test_latest(self) -> None:
        latest, known = self._latest, self._stationary
        is_less = known is None or latest.infeasibility < known.infeasibility
        if is_less and self._is_violated(latest) and latest.is_locally_infeasible:
            self._stationary = latest

    def _is_violated(self, iterate: Iterate) -> bool:
        violations = iterate.violation / np.minimum(iterate.form.user_factors, 1.0)
        return largest(violations) > _INFEASIBLE * self._tol

    @property
    def is_violated(self) -> bool:
        """Whether even the best point is too far from feasible to hide a solution."""
        return self._is_violated(self.answer)

    @property
    def evidence_of_infeasibility(self) -> Iterate | None:
        """A point at which the violation is stationary, unless another was far less violated."""
        self._test_latest()
        if (evidence := self._stationary) is None:
            return None
        least = min(map(scaled_infeasibility, (self._useful, self.nearest)))
        return None if least < COMPARABLE_SHARE * scaled_infeasibility(evidence) else evidence
