"""A problem whose evaluations are costly, as one run sees it."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from degenopt._arrays import EPSILON, Mask, Matrix, Vector, largest, stacked
from degenopt._model.accuracy import Accuracy, MeasuredDifferences
from degenopt._model.noise import DEVIATIONS
from degenopt._model.problem import Problem
from degenopt._model.sampled import Budget, Remembered
from degenopt._model.slopes import DifferencedJacobian

_CANCELLING = 10.0  # they also blind the search for a better point, so their error counts more


class BlackBox(Problem):
    """The user's problem with nothing evaluated twice or past the budget, and its own differences.

    It learns the noise and the steps as the run goes, so it serves one run only.
    """

    def __init__(self, given: Problem, budget: Budget) -> None:
        self._given, self.budget, self.family = given, budget, given.family
        self.stated_pairs, self.added_rows = given.stated_pairs, given.added_rows
        self.parameters, self.parameter_names = given.parameters, given.parameter_names
        self.variable_names, self.constraint_names = given.variable_names, given.constraint_names
        self.thresholds = given.thresholds
        goal, blocks = given.pieces()
        self._value = Remembered(partial(_as_a_row, goal), budget, cost=1)
        self._values = [Remembered(block.constraints, budget) for block in blocks]
        self._ends = np.cumsum([block.m for block in blocks], dtype=np.intp)
        self._slope: DifferencedJacobian | Remembered = Remembered(goal.gradient, budget)
        if goal.accuracy.differenced_gradient:
            self._slope = DifferencedJacobian(self._value, 1, given, goal.differencing)
        self._blocks: list[DifferencedJacobian | Remembered] = [
            DifferencedJacobian(values, block.m, given, block.differencing)
            if block.accuracy.differenced_jacobian
            else Remembered(block.jacobian, budget)
            for block, values in zip(blocks, self._values, strict=True)
        ]
        self._differenced = [
            it for it in (self._slope, *self._blocks) if isinstance(it, DifferencedJacobian)
        ]

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_given"), name)

    @property
    def accuracy(self) -> Accuracy:
        return self._given.accuracy

    @property
    def has_hessian(self) -> bool:
        return self._given.has_hessian

    def linear_rows(self) -> Mask:
        return self._given.linear_rows()

    def objective(self, x: ArrayLike) -> float:
        return float(self._value(np.array(x, float))[0])

    def constraints(self, x: ArrayLike) -> Vector:
        return np.concatenate([[], *(values(np.array(x, float)) for values in self._values)])

    def gradient(self, x: ArrayLike) -> Vector:
        return np.asarray(self._slope(np.array(x, float))).flatten()

    def jacobian(self, x: ArrayLike) -> Matrix:
        blocks = [block(np.array(x, float)) for block in self._blocks]
        return stacked([np.zeros((0, self.n)), *blocks])

    def hessian(self, x: ArrayLike, y: ArrayLike) -> Matrix:
        return self._given.hessian(x, y) if self.has_hessian else self.differenced_hessian(x, y)

    def differenced_hessian(self, x: ArrayLike, y: ArrayLike) -> Matrix:
        self.sharpen()
        return super().differenced_hessian(x, y)

    def sharpen(self) -> bool:
        """End the use of forward differences, and say whether any were still in use."""
        was_rough = any(it.is_forward for it in self._differenced)
        for slopes in self._differenced:
            slopes.sharpen()
        return was_rough

    def uncertainty(self, x: Vector, y: Vector) -> Vector:
        slope_errors = super().uncertainty(x, y) + 1e-300
        weights = np.ones(1), *np.split(y, self._ends)[:-1]
        for slopes, weight in zip((self._slope, *self._blocks), weights, strict=True):
            if isinstance(slopes, DifferencedJacobian):
                slope_errors += slopes.errors(x, weight)
        return slope_errors

    def measured_differences(self, x: Vector) -> MeasuredDifferences | None:
        if not self._differenced:
            return None
        ends, each = [0, *self._ends.tolist(), self.m + 1], (*self._blocks, self._slope)
        found = [
            (slice(ends[at], ends[at + 1]), slopes.stencil, slopes.measured(x))
            for at, slopes in enumerate(each)
            if isinstance(slopes, DifferencedJacobian)
        ]
        noise, lengths, poorest = np.zeros(self.m + 1), np.full(self.n, np.inf), EPSILON
        curvatures = np.zeros(self.n)
        for rows, stencil, (estimate, noise[rows], errors, own, is_confirmed) in found:
            poorest = poorest if is_confirmed else max(poorest, 1.0)
            steps = np.where(estimate.steps > 0, estimate.steps, np.inf)
            sizes = np.maximum(np.abs(x), np.minimum(own, 1.0))
            ratios = (sizes / steps)[stencil.columns]
            second = (
                0 * ratios
                if estimate.second_differences is None
                else np.abs(estimate.second_differences)
            )
            changes = np.abs(estimate.slopes) * sizes[stencil.columns] + second * ratios**2
            if rows.start == self.m:
                curvatures = second / steps**2
            lengths = np.minimum(lengths, np.where(stencil.most(changes) > 0, own, np.inf))
            most, longest = np.zeros((2, errors.size))
            np.maximum.at(most, stencil.rows, changes)
            np.maximum.at(longest, stencil.rows, ratios * (changes > 0))
            poorest = max(poorest, largest((DEVIATIONS * errors * longest / most)[most > 0]))

        def errors_for(y: Vector) -> Vector:
            # The rounding of x changes a slope by |H|·ε|x|, with |Hⱼₖ| up to √(Hⱼⱼ Hₖₖ).
            weights, roots = np.abs(np.append(y, 1.0)), np.sqrt(curvatures)
            total: Vector = EPSILON * roots * roots.dot(np.abs(x))
            for rows, stencil, it in found:
                total += stencil.slope_errors(weights[rows] * it.errors, it.estimate.steps)
            # The multipliers carry one column's error into the others.
            return DEVIATIONS * (
                np.maximum(total, np.median(total * lengths) / lengths) if y.any() else total
            )

        def relative_error(y: Vector) -> float:
            if not (y.any() and self.accuracy.differenced_jacobian):
                return poorest
            slope = max(largest(gradient * lengths), largest(curvatures * lengths**2))
            of_rows = errors_for(y) - errors_for(1e-300 * y)
            # Without noise, only multipliers that cancel each other can make this error large.
            weight = 1.0 if noise[:-1].any() else _CANCELLING
            return max(poorest, weight * largest(of_rows * lengths) / slope) if slope else poorest

        gradient = self.gradient(x)
        lengths = np.where(np.isfinite(lengths), lengths, np.maximum(np.abs(x), 1.0))
        given = [it for slopes in self._differenced if (it := slopes.given_steps(x)) is not None]
        accuracy = noise, errors_for, relative_error
        return MeasuredDifferences(
            gradient, self.jacobian(x), *accuracy, lengths, np.max([0 * x, *given], 0)
        )


def _as_a_row(problem: Problem, x: Vector) -> Vector:
    return np.array([problem.objective(x)])
