"""The best points of a run so far, by the driver's own checks."""

import math

from degenopt._arrays import largest
from degenopt._core import kkt
from degenopt._core.iterate import Iterate

DEFAULT_TOL = 1e-8
_NEAR = 1e-4  # only below this scaled error is the costlier check of the user's problem made


class Progress:
    """Keeps the point with the least KKT error, and the one with the least violation."""

    def __init__(self, start: Iterate, tol: float) -> None:
        self.tol = tol
        self.best = self.least_violated = start
        self.error = math.inf
        self.uncertainty = 0.0
        """How far differenced or single-precision derivatives leave `error` in doubt."""
        self.idle = 0
        """Iterations since the error last halved."""
        self._violation = math.inf

    def note(self, iterate: Iterate) -> None:
        error, self.idle = kkt.scaled_error(iterate), self.idle + 1
        uncertainty, problem = 0.0, iterate.form.problem
        if error < self.error and error < max(_NEAR, self.tol, 10 * problem._precision**0.5):
            y, z = kkt.user_multipliers(iterate)
            error = max(error, kkt.user_error(iterate.evaluation, y, z))
            uncertainty = problem._uncertainty(iterate.x, -y if problem.maximize else y)
            if uncertainty:
                uncertainty /= max(1.0, largest(iterate.evaluation.gradient))
        if error < self.error:
            self.idle *= error >= 0.5 * self.error
            self.best, self.error, self.uncertainty = iterate, error, uncertainty
        if (violation := iterate.violation.dot(iterate.violation)) <= self._violation:
            self.least_violated, self._violation = iterate, violation

    @property
    def accuracy(self) -> float:
        """The KKT error that counts as success: `tol`, or what inexact derivatives allow.

        A tolerance tighter than the default is a deliberate request, and is never relaxed.
        """
        if not self.uncertainty or self.tol < DEFAULT_TOL:
            return self.tol
        most = max(1e-4, 30 * self.best.form.problem._precision**0.5)
        return max(self.tol, min(3 * self.uncertainty, most))

    @property
    def is_solved(self) -> bool:
        return max(self.error, self.uncertainty) <= self.accuracy
