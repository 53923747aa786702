"""A problem's functions at one point, evaluated once for all that look at it."""

import numpy as np

from degenopt._arrays import Matrix, Vector
from degenopt._lazy import once, set_by
from degenopt._model.oracle import Derivatives, Oracle, oracle_of
from degenopt._model.problem import Problem
from degenopt._patterns import Pattern, split_off_gradient


class Evaluation:
    """The oracle's output at the point within the bounds that is nearest to x, when asked for.

    Iterates with other multipliers or in another scaling share it, and so does the verdict.
    """

    stated: "Evaluation | None" = None
    """The same point in the user's units, if this is not."""

    def __init__(self, problem: Problem, x: Vector, oracle: Oracle | None = None) -> None:
        self.problem, self.oracle = problem, oracle or oracle_of(problem)
        self.x: Vector = np.minimum(np.maximum(x, problem.lower), problem.upper)
        self._weights = b""

    def _evaluate(self) -> None:
        rows = self.oracle.values(self.x)
        self.values, self.objective = rows[:-1], float(rows[-1])

    values = set_by[Vector](_evaluate, "c(x) followed by x.")
    objective = set_by[float](_evaluate)

    @once
    def slopes(self) -> Derivatives:
        return self.oracle.slopes(self.x)

    def curvatures(self, weights: Vector) -> Derivatives:
        """The Hessian for y followed by 1. The latest is kept."""
        if (key := weights.tobytes()) != self._weights:
            self._curvatures, self._weights = self.oracle.curvatures(self.x, weights), key
        return self._curvatures

    @once
    def stored_slopes(self) -> tuple[Pattern, Vector]:
        """The pattern and the entries of c′ above ∇f."""
        assembly, numbers = self.slopes
        pattern, entries = assembly.analysed
        return pattern, entries(numbers)

    def _assemble(self) -> None:
        self.pattern, entries = self.stored_slopes
        self.jacobian, self.transposed, self.gradient = split_off_gradient(self.pattern, entries)
        self.slope_sizes = np.abs(entries)

    jacobian, transposed = set_by[Matrix](_assemble), set_by[Matrix](_assemble)
    gradient, pattern = set_by[Vector](_assemble), set_by[Pattern](_assemble)
    slope_sizes = set_by[Vector](_assemble, "The size of each entry that `pattern` stores.")

    def stationarity(self, y: Vector) -> Vector:
        """The gradient of ±f + y·c, which the bounds' multipliers have to cancel."""
        pull: Vector = self.transposed.dot(y)
        return pull - self.gradient if self.problem.maximize else pull + self.gradient


class RescaledEvaluation(Evaluation):
    """A `stated` one, as the problem in the variables x/`units` has it."""

    stated: Evaluation

    def __init__(self, problem: Problem, stated: Evaluation, units: Vector) -> None:
        self.problem, self.stated, self._units, self.x = problem, stated, units, stated.x / units

    def _evaluate(self) -> None:
        self.values = np.concatenate((self.stated.values[: self.problem.m], self.x))
        self.objective = self.stated.objective

    values, objective = set_by[Vector](_evaluate), set_by[float](_evaluate)

    @once
    def stored_slopes(self) -> tuple[Pattern, Vector]:
        pattern, entries = self.stated.stored_slopes
        return pattern, entries * self._units[pattern.columns]
