"""The KKT conditions at one point, in the user's units, less the rounding error measured there."""

import math
from collections.abc import Callable

import numpy as np

from degenopt._arrays import EPSILON, Mask, Vector, largest
from degenopt._form.evaluation import Evaluation
from degenopt._form.iterate import is_level
from degenopt._form.standard import Stated
from degenopt._lazy import once
from degenopt._model.accuracy import Thresholds
from degenopt._model.noise import DEVIATIONS, noise_bound
from degenopt._model.points import nudged
from degenopt._model.problem import Problem
from degenopt._patterns import split_off_gradient

DEFAULT_TOL = 1e-8  # Ipopt's, so that results compare
ULPS = 4.0  # by how many units in its last place a computed x may miss the nearest double
_LEAST_ERROR = EPSILON / 4  # the mean error of one rounding: even a computed zero confirms no less
_LEAST_TRACE = 1e-14  # a slack that is more than a step onto the bound can leave
_POSSIBLE_ZERO = 1e-3  # a value that may stand for a zero: x³ = 0 holds to 10⁻⁸ about there
_AWAY_FROM_A_POLE = 0.1  # a share of the way back to the start; there slopes are the data's own


class Conditions:
    """The residuals at x and y. The bounds' multipliers are whatever stationarity asks of them.

    Arrays run over the entries of (c, x).

    Attributes
    ----------
    at
        The functions at x, or at the nearest point within the bounds.
    differences
        What is known of differenced derivatives; None if the problem has its own.
    rounding, slope_rounding
        The error known so far in each value, and in each entry of the Lagrangian's gradient.
    """

    def __init__(self, stated: Stated, at: Evaluation, y: Vector, x: Vector | None = None) -> None:
        """`x` is the point itself, if `at` had to move it into the bounds."""
        problem, lower, upper = stated.problem, stated.lower, stated.upper
        self.differences = problem.measured_differences(at.x)
        if self.differences:  # they have replaced the rougher ones that a run takes
            at = Evaluation(problem, at.x, stated.oracle)
        self.stated, self.problem, self.y, self.at = stated, problem, y, at
        self.multipliers = np.concatenate((y, -at.stationarity(y)))
        gradient = at.gradient[stated.rows.is_free] if stated.rows.fixed.size else at.gradient
        self.slope_size = max(1.0, largest(gradient))
        nearest = np.minimum(np.maximum(at.values, lower), upper)
        self.violations = np.abs(at.values - nearest)
        if x is not None:
            self.violations[problem.m :] = np.abs(x - at.x)
        self.slacks = np.where(self.multipliers > 0, upper - nearest, nearest - lower)

        self._slopes, transposed, of_objective = split_off_gradient(at.pattern, at.slope_sizes)
        size, self._pulls = np.abs(at.x), transposed.dot(np.abs(y))
        self.terms = np.concatenate((self._slopes.dot(size), size)) + np.abs(nearest)
        self.slope_terms = of_objective + self._pulls
        unit = ULPS * problem.accuracy.precision
        self.rounding, self.slope_rounding = unit * self.terms, unit * self.slope_terms
        self._absolute: tuple[float, Thresholds] | None = None
        self.noise, self._tol = np.zeros(problem.m), math.nan

    @staticmethod
    def of(problem: Problem, x: Vector, y: Vector) -> "Conditions":
        stated = Stated.of(problem)
        return Conditions(stated, Evaluation(problem, x, stated.oracle), y, x)

    @property
    def has_no_objective(self) -> bool:
        is_flat = not largest(self.at.gradient[self.stated.rows.is_free])
        return is_flat and is_level(self.problem, self.at)

    def residuals(self, is_exact: bool = False) -> tuple[Vector, Vector]:
        """The violations; and complementarity, which for an infinite slack is stationarity.

        It counts both as min(multiplier, slack), which bounds the distance to a weakly active
        constraint, and as their product, which bounds the error in the objective. With
        `is_exact`, no rounding error is taken off.
        """
        violations, slacks, weights = self.violations, self.slacks, np.abs(self.multipliers)
        if not is_exact:
            weights[self.problem.m :] -= self.slope_rounding
            violations = np.maximum(violations - self.rounding, 0.0)
            slacks = np.maximum(slacks - self.rounding, 0.0)
        weights /= self.slope_size
        gaps = np.maximum(np.minimum(weights, slacks), weights * np.minimum(slacks, 1.0))
        return violations, gaps if is_exact else np.maximum(gaps, 0.0)

    @once
    def error(self) -> float:
        """The largest residual."""
        violation, gap = map(largest, self.residuals())
        is_defined = math.isfinite(violation + gap + self.at.objective)
        return max(violation, gap, _LEAST_ERROR) if is_defined else math.inf

    @once
    def unbalanced_slopes(self) -> Vector:
        """The sizes of the Lagrangian's slopes that no bound is near enough to take up."""
        m = self.problem.m
        slopes = np.abs(self.multipliers[m:])
        is_off = self.slacks[m:] - self.rounding[m:] > np.minimum(
            slopes / self.slope_size, self._tol
        )
        return np.asarray(slopes * is_off)

    @property
    def leans_on_rounding(self) -> bool:
        """Whether stationarity holds, to the latest `tol`, only by the slopes' errors."""
        return largest(self.unbalanced_slopes) > self._tol * self.slope_size

    def absolute_residuals(self, tol: float) -> Thresholds:
        """Violation, stationarity and complementarity, with nothing allowed for size.

        They are those of the multipliers that a verdict at this `tol` reports. One of the wrong
        sign counts as an error in stationarity.
        """
        if self._absolute and self._absolute[0] == tol:
            return self._absolute[1]
        reported = np.abs(np.concatenate((self.y, self.bound_multipliers(tol))))
        reported *= self.slacks < np.inf
        slacks = np.where(reported > 0, np.maximum(self.slacks - self.rounding, 0.0), 0.0)
        residuals = self.violations, np.abs(self.multipliers) - reported, reported * slacks
        self._absolute = tol, Thresholds(*map(largest, residuals))
        return self._absolute[1]

    @property
    def slope_of_traces(self) -> float:
        """The largest slope left in a variable that passes for being at a bound, but is not."""
        problem, x = self.problem, self.at.x
        room = np.minimum(x - problem.lower, problem.upper - x)
        least = np.maximum(self.rounding[problem.m :], _LEAST_TRACE)
        is_trace = (room > least) & (room <= DEFAULT_TOL)
        return largest(self.multipliers[problem.m :][is_trace]) / self.slope_size

    def multiplier_rounding(self, negligible: float) -> float:
        """The rounding error of Jᵀy in the variables that it must balance, beside ∇f."""
        if EPSILON * largest(self._pulls) <= negligible * self.slope_size:
            return 0.0
        is_free = self.slacks[self.problem.m :] > self.rounding[self.problem.m :]
        return EPSILON * largest(self._pulls[is_free]) / self.slope_size

    def _elsewhere(self, x: Vector) -> Evaluation:
        return Evaluation(self.problem, x, self.stated.oracle)

    def _allow_for_noise(self, tol: float) -> None:
        """Measure what cancels inside the functions whose conditions fail, and add it."""
        problem, m, x = self.problem, self.problem.m, self.at.x
        violations, gaps = self.residuals()

        def measured(function: Callable[[Evaluation], Vector], is_wanted: Mask) -> Vector:
            box = problem.lower, problem.upper
            return noise_bound(lambda it: function(self._elsewhere(it)), x, box, is_wanted)

        if (is_failing := np.maximum(violations, gaps)[:m] > tol).any():
            self.noise = measured(lambda at: at.values[:m], is_failing)
            if self.differences:
                self.noise = np.maximum(self.noise, DEVIATIONS * self.differences.noise[:m])
            self.rounding[:m] += self.noise
        if self.differences:
            # Whoever asks for more than the default is owed what differences cannot promise.
            errors = self.differences.errors(self.y)
            self.slope_rounding += errors if tol >= DEFAULT_TOL else -errors / DEVIATIONS
        elif (is_failing := gaps[m:] > tol).any():
            self.slope_rounding += measured(lambda at: at.stationarity(self.y), is_failing)

    def relative_violations(self, tol: float, move: float) -> Vector:
        """Each constraint's violation beside its own terms, where that exceeds √tol; else 0.

        Terms that all vanish at the solution are never small beside each other. So a constraint
        also passes if such a `move` of x would mend it, or if it holds with small variables at 0.
        """
        m, x, limit = self.problem.m, self.at.x, math.sqrt(tol)
        if not (self.violations[:m] > limit * self.terms[:m]).nonzero()[0].size:
            return np.zeros(m)
        unit_changes = self._slopes.dot(np.ones(x.size))
        resolution = self.rounding[:m] + EPSILON * unit_changes
        allowed = limit * self.terms[:m] + move * unit_changes + self.rounding[:m]
        is_failing = self.violations[:m] > allowed
        negligible = max(_POSSIBLE_ZERO, limit)
        for least in (negligible * max(1.0, largest(x)), negligible, tol):
            if is_failing.any():
                values = self._elsewhere(x * (np.abs(x) > least)).values
                violations = np.maximum(self.stated.lower - values, values - self.stated.upper)
                is_failing &= ~(violations[:m] <= resolution)
        return np.where(
            is_failing, self.violations[:m] / np.maximum(self.terms, self.violations)[:m], 0.0
        )

    @once
    def possible_violations(self) -> Vector:
        """Those of the constraints, with what rounding could hide: even a computed 0 may be off."""
        m, values = self.problem.m, self.at.values
        room = np.minimum(values - self.stated.lower, self.stated.upper - values)[:m]
        return np.asarray(np.maximum(self.violations[:m], EPSILON * self.terms[:m] - room))

    def unexcused_row(self, tol: float, data_size: float) -> int | None:
        """One that may be violated by √tol of its terms, with no variable beyond `data_size`.

        Far enough out, or near enough to a pole, rounding error would excuse any violation. So
        the terms count no more than the slopes on the way back to the start make them, and not at
        all where the variables are below `tol`.
        """
        m, sizes = self.problem.m, np.minimum(np.abs(self.at.x), data_size)
        limits = self.terms[:m] - self._slopes.dot(np.abs(self.at.x))
        start = nudged(self.problem, self.problem.x0, _AWAY_FROM_A_POLE)
        there = self._elsewhere(self.at.x + _AWAY_FROM_A_POLE * (start - self.at.x))
        slopes_there = split_off_gradient(there.pattern, there.slope_sizes)[0]
        terms = limits + np.fmin(self._slopes.dot(sizes), slopes_there.dot(sizes))
        is_steep = self.terms[:m] <= tol * self._slopes.dot(np.ones(sizes.size))
        allowed = math.sqrt(tol) * np.maximum(terms * ~is_steep, 1.0)
        found = np.flatnonzero(self.possible_violations > allowed)
        return int(found[0]) if found.size else None

    def error_at(self, tol: float) -> float:
        """The error once all has been measured that matters at this `tol`."""
        if self._tol != tol and (tol < self.error < math.inf or self.differences):
            self._allow_for_noise(tol)
            vars(self).pop("error", None)
        self._tol = tol
        return self.error

    def bound_multipliers(self, tol: float) -> Vector:
        """Those of the bounds that x is at; at the others, what is left is an error."""
        z, slacks = self.multipliers[self.problem.m :], self.slacks[self.problem.m :]
        return np.where(slacks <= np.maximum(np.abs(z) / self.slope_size, tol), z, 0.0) + 0.0
