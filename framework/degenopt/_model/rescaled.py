"""A problem with its variables in other units."""

from typing import Any

import numpy as np
from attrs import evolve
from numpy.typing import ArrayLike

from degenopt._arrays import Matrix, Vector, scale_in_place
from degenopt._lazy import once
from degenopt._model.accuracy import Accuracy
from degenopt._model.problem import Problem


class RescaledProblem(Problem):
    """The `original` problem in the variables x/`units`, which are powers of two.

    It is what a component finds as `form.problem`, and agrees with its iterates. Those are not
    evaluated through it: their form has the units folded into its patterns.
    """

    def __init__(self, original: Problem, units: Vector) -> None:
        self.original, self.units = original, units
        self.n, self.m, self.maximize = original.n, original.m, original.maximize
        self.x0, self.multipliers = original.x0 / units, original.multipliers
        self.lower, self.upper = original.lower / units, original.upper / units
        self.constraint_lower = original.constraint_lower
        self.constraint_upper = original.constraint_upper
        self.scaling, self.added_rows = None, original.added_rows
        if pairs := original.stated_pairs:
            of_sides = np.concatenate((np.ones(self.m), units))[pairs.entries]
            self.stated_pairs = evolve(
                pairs, factors=pairs.factors * of_sides, zeros=pairs.zeros / of_sides
            )

    @once
    def variable_names(self) -> tuple[str, ...]:
        return self.original.variable_names

    @once
    def constraint_names(self) -> tuple[str, ...]:
        return self.original.constraint_names

    def updated(self, **changes: Any) -> "RescaledProblem":
        """The original with these changes, which are in this problem's units, rescaled alike."""
        for name in changes.keys() & {"x0", "lower", "upper"}:
            changes[name] = None if changes[name] is None else self.units * changes[name]
        return RescaledProblem(self.original.updated(**changes), self.units)

    def within(self, lower: Vector, upper: Vector) -> "RescaledProblem":
        units = np.concatenate((np.ones(self.m), self.units))
        return RescaledProblem(self.original.within(units * lower, units * upper), self.units)

    @property
    def accuracy(self) -> Accuracy:
        return self.original.accuracy

    def objective(self, x: ArrayLike) -> float:
        return self.original.objective(self.units * x)

    def constraints(self, x: ArrayLike) -> Vector:
        return self.original.constraints(self.units * x)

    def gradient(self, x: ArrayLike) -> Vector:
        return np.asarray(self.original.gradient(self.units * x) * self.units)

    def jacobian(self, x: ArrayLike) -> Matrix:
        return scale_in_place(self.original.jacobian(self.units * x), self.units)

    def hessian(self, x: ArrayLike, y: ArrayLike) -> Matrix:
        return scale_in_place(self.original.hessian(self.units * x, y), self.units, self.units)

    @property
    def has_hessian(self) -> bool:
        return self.original.has_hessian

    def differenced_hessian(self, x: ArrayLike, y: ArrayLike) -> Matrix:
        matrix = self.original.differenced_hessian(self.units * x, y)
        return scale_in_place(matrix, self.units, self.units)

    def sharpen(self) -> bool:
        return self.original.sharpen()

    def uncertainty(self, x: Vector, y: Vector) -> Vector:
        return np.asarray(self.original.uncertainty(self.units * x, y) * self.units)
