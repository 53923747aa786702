"""A problem whose functions are those of an oracle."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from degenopt._arrays import Mask, Matrix, Vector
from degenopt._errors import InputError
from degenopt._expressions.separable import Separable
from degenopt._lazy import once
from degenopt._model.accuracy import Accuracy
from degenopt._model.problem import Problem
from degenopt._patterns import CONSTANT, Assembly, split_off_gradient, unshared


class ExpressionProblem(Problem):
    """Runs ask the oracle itself. The methods serve those who want one function at a time."""

    is_trusted = True
    accuracy = Accuracy()

    def __init__(self, oracle: Separable, x0: Vector, **arguments: Any) -> None:
        self._whole = self._of_objective = self._of_constraints = oracle
        oracle.built(1)
        self._state(x0, oracle.m, **arguments)

    def _set_parameters(self, values: ArrayLike) -> None:
        self.require_parameters()
        raise InputError("a Pyomo model's parameters are changed in the model; then read it again")

    def _own_oracle(self) -> Separable | None:
        return self._bound(self._whole) if self._of_objective is self._whole else None

    def _bound(self, oracle: Separable) -> Separable:
        """With this problem's parameters."""
        return oracle

    def _point(self, x: ArrayLike) -> Vector:
        point = np.empty(self.n)
        point[:] = x
        return point

    @np.errstate(all="ignore")
    def objective(self, x: ArrayLike) -> float:
        return float(self._bound(self._of_objective).values(self._point(x))[-1])

    @np.errstate(all="ignore")
    def constraints(self, x: ArrayLike) -> Vector:
        return self._bound(self._of_constraints).values(self._point(x))[: self.m]

    def gradient(self, x: ArrayLike) -> Vector:
        return self._slopes(self._of_objective, x)[2].copy()

    def jacobian(self, x: ArrayLike) -> Matrix:
        return unshared(self._slopes(self._of_constraints, x)[0])

    @np.errstate(all="ignore")
    def _slopes(self, oracle: Separable, x: ArrayLike) -> tuple[Matrix, Matrix, Vector]:
        assembly, numbers = self._bound(oracle).slopes(self._point(x))
        pattern, entries = assembly.analysed
        return split_off_gradient(pattern, entries(numbers))

    @np.errstate(all="ignore")
    def hessian(self, x: ArrayLike, y: ArrayLike) -> Matrix:
        weights = np.ones(self.m + 1)
        weights[:-1] = y
        assembly, numbers = self._bound(self._whole).curvatures(self._point(x), weights)
        return unshared(assembly.matrix(numbers))

    @property
    def has_hessian(self) -> bool:
        return True

    def linear_rows(self) -> Mask:
        return self._of_constraints.linear_rows()[: self.m]

    def sparsity(self) -> Matrix | None:
        slopes = self._of_constraints.built(1).assembly
        kept = (slopes.rows < self.m) & (slopes.factors != 0)
        rows, columns = slopes.rows[kept], slopes.columns[kept]
        constants = np.full(rows.size, CONSTANT), np.ones(rows.size)
        counts = Assembly((self.m, self.n), slopes.is_dense, rows, columns, *constants)
        return 1.0 * (unshared(counts.matrix(np.zeros(0))) > 0)

    @once
    def expressions(self) -> Any:
        """A CasADi function from x to f and c."""
        return self._whole.expressions()
