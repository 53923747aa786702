"""The KKT conditions at one point, in the user's units, less the rounding error measured there."""

import math
from collections.abc import Callable

import numpy as np

from degenopt._arrays import EPSILON, Mask, Vector, largest, magnitudes
from degenopt._form.iterate import Evaluation
from degenopt._model.accuracy import Thresholds
from degenopt._model.noise import DEVIATIONS, noise, probe_direction
from degenopt._model.problem import Problem

DEFAULT_TOL = 1e-8
ULPS = 4.0  # by how many units in its last place a computed x may miss the nearest double
SPACINGS = 1e-14, 1e-11, 1e-8, 1e-5  # of the noise's table, relative to x: the least that shows it
_LEAST_ERROR = EPSILON / 4  # the mean error of one rounding: even a computed zero confirms no less
_LEAST_TRACE = 1e-14  # a slack that is more than a step onto the bound can leave
_NEGLIGIBLE = 1e-3  # a value that may stand for a zero: x³ = 0 holds to 10⁻⁸ about there


class Conditions:
    """The residuals at x and y. The bounds' multipliers are whatever stationarity asks of them.

    Arrays run over the entries of (c, x).

    Attributes
    ----------
    at
        The functions at x, or at the nearest point within the bounds.
    differences
        What is known of differenced derivatives; None if the problem has its own.
    rounding
        The error in each value that is known so far.
    """

    def __init__(self, problem: Problem, x: Vector, y: Vector) -> None:
        self.problem, self.y, self.at = problem, y, (at := Evaluation(problem, x))
        self.differences = problem.measured_differences(at.x)
        if self.differences:
            at.gradient, at.jacobian = self.differences.gradient, self.differences.jacobian
        self.multipliers = np.concatenate((y, -at.stationarity(y)))
        self.slope_size = max(1.0, largest(at.gradient[problem.lower < problem.upper]))
        self._lower, self._upper = problem.limits
        self.violations = self._violations(np.concatenate((at.values[: problem.m], x)))
        nearest = np.minimum(np.maximum(at.values, self._lower), self._upper)
        self.slacks = np.where(self.multipliers > 0, self._upper - nearest, nearest - self._lower)

        self._slopes, size = magnitudes(at.jacobian), np.abs(at.x)
        self.terms = np.concatenate((self._slopes.dot(size), size)) + np.abs(nearest)
        self.slope_terms = np.abs(at.gradient) + np.abs(y) @ self._slopes
        unit = ULPS * problem.accuracy.precision
        self.rounding, self._slope_rounding = unit * self.terms, unit * self.slope_terms
        self.noise, self._tol = np.zeros(problem.m), math.nan

    def _violations(self, values: Vector) -> Vector:
        return np.asarray(np.maximum(np.maximum(self._lower - values, values - self._upper), 0.0))

    def residuals(self, is_exact: bool = False) -> tuple[Vector, Vector]:
        """The violations; and complementarity, which for an infinite slack is stationarity.

        It counts both as min(multiplier, slack), which bounds the distance to a weakly active
        constraint, and as their product, which bounds the error in the objective. With
        `is_exact`, no rounding error is taken off.
        """
        weights, rounding = np.abs(self.multipliers), 0.0 if is_exact else self.rounding
        if not is_exact:
            weights[self.problem.m :] -= self._slope_rounding
        weights = np.maximum(weights, 0.0) / self.slope_size
        slacks = np.maximum(self.slacks - rounding, 0.0)
        gaps = np.maximum(np.minimum(weights, slacks), weights * np.minimum(slacks, 1.0))
        return np.maximum(self.violations - rounding, 0.0), gaps

    @property
    def error(self) -> float:
        """The largest residual."""
        error = largest(np.concatenate(self.residuals()))
        return max(error, _LEAST_ERROR) if math.isfinite(error + self.at.objective) else math.inf

    def excess(self, thresholds: Thresholds, tol: float) -> Vector:
        """The three absolute residuals, each as a multiple of its threshold.

        They are those of the multipliers that a verdict at this `tol` reports. One of the wrong
        sign counts as an error in stationarity.
        """
        reported = np.abs(np.r_[self.y, self.bound_multipliers(tol)]) * np.isfinite(self.slacks)
        slacks = np.where(reported > 0, np.maximum(self.slacks - self.rounding, 0.0), 0.0)
        residuals = self.violations, np.abs(self.multipliers) - reported, reported * slacks
        return np.array(
            [largest(it) / most for it, most in zip(residuals, thresholds, strict=True)]
        )

    @property
    def slope_of_traces(self) -> float:
        """The largest slope left in a variable that passes for being at a bound, but is not."""
        problem, x = self.problem, self.at.x
        room = np.minimum(x - problem.lower, problem.upper - x)
        is_trace = (room > np.maximum(self.rounding[problem.m :], _LEAST_TRACE)) & (
            room <= DEFAULT_TOL
        )
        return largest(self.multipliers[problem.m :][is_trace]) / self.slope_size

    @property
    def multiplier_rounding(self) -> float:
        """The rounding error of Jᵀy in the variables that it must balance, beside ∇f."""
        is_free = self.slacks[self.problem.m :] > self.rounding[self.problem.m :]
        terms = np.abs(self.y) @ self._slopes
        return EPSILON * largest(terms[is_free]) / self.slope_size

    def _allow_for_noise(self, tol: float) -> None:
        """Measure what cancels inside the functions whose conditions fail, and add it."""
        problem, m, x = self.problem, self.problem.m, self.at.x
        violations, gaps = self.residuals()
        direction = probe_direction(x, problem.lower, problem.upper, np.abs(x))

        def measured(function: Callable[[Evaluation], Vector], is_wanted: Mask) -> Vector:
            def batch(points: list[Vector]) -> list[Vector]:
                return [function(Evaluation(problem, it)) for it in points]

            return DEVIATIONS * noise(batch, x, direction, SPACINGS, is_wanted)

        if (is_failing := np.maximum(violations, gaps)[:m] > tol).any():
            self.noise = measured(lambda at: at.values[:m], is_failing)
            if self.differences:
                self.noise = np.maximum(self.noise, DEVIATIONS * self.differences.noise[:m])
            self.rounding[:m] += self.noise
        if self.differences:
            # Whoever asks for more than the default is owed what differences cannot promise.
            errors = self.differences.errors(self.y)
            self._slope_rounding += errors if tol >= DEFAULT_TOL else -errors / DEVIATIONS
        elif (is_failing := gaps[m:] > tol).any():
            self._slope_rounding += measured(lambda at: at.stationarity(self.y), is_failing)

    def relative_violations(self, tol: float, move: float) -> Vector:
        """Each constraint's violation beside its own terms, where that exceeds √tol; else 0.

        Terms that all vanish at the solution are never small beside each other. So a constraint
        also passes if such a `move` of x would mend it, or if it holds with small variables at 0.
        """
        m, x, limit = self.problem.m, self.at.x, math.sqrt(tol)
        if not self.violations[:m].any():
            return np.zeros(m)
        unit_changes = self._slopes.dot(np.ones(x.size))
        resolution = self.rounding[:m] + EPSILON * unit_changes
        allowed = limit * self.terms[:m] + move * unit_changes + self.rounding[:m]
        is_failing = self.violations[:m] > allowed
        negligible = max(_NEGLIGIBLE, limit)
        for least in (negligible * max(1.0, largest(x)), negligible, tol):
            if is_failing.any():
                zeroed = Evaluation(self.problem, x * (np.abs(x) > least))
                is_failing &= ~(self._violations(zeroed.values)[:m] <= resolution)
        return np.where(
            is_failing, self.violations[:m] / np.maximum(self.terms, self.violations)[:m], 0.0
        )

    def row_beside_a_pole(self, tol: float) -> int | None:
        """One that is clearly violated, but passes by the rounding of variables below `tol`."""
        m = self.problem.m
        is_steep = self.terms[:m] <= tol * self._slopes.dot(np.ones(self.at.x.size))
        found = np.flatnonzero(is_steep & (self.violations[:m] > math.sqrt(tol) + self.noise))
        return int(found[0]) if found.size else None

    def error_at(self, tol: float) -> float:
        """The error once all has been measured that matters at this `tol`."""
        if self._tol != tol and (tol < self.error < math.inf or self.differences):
            self._allow_for_noise(tol)
        self._tol = tol
        return self.error

    def bound_multipliers(self, tol: float) -> Vector:
        """Those of the bounds that x is at; at the others, what is left is an error."""
        z, slacks = self.multipliers[self.problem.m :], self.slacks[self.problem.m :]
        return np.where(slacks <= np.maximum(np.abs(z) / self.slope_size, tol), z, 0.0) + 0.0
