"""The oracle: all that a run asks of a problem, in three calls.

Derivatives come as a list of numbers, with the `Assembly` that says where they go. Whoever wants a
matrix folds its own rows and scaling into that once, and then pays one pass for each point.
"""

from typing import Any, Protocol

import numpy as np
from scipy import sparse

from degenopt._arrays import Matrix, Vector, dense, entries, is_small
from degenopt._model.problem import Problem
from degenopt._patterns import Assembly, Pattern

Derivatives = tuple[Assembly, Vector]

_FUNCTIONS = frozenset(("objective", "constraints", "gradient", "jacobian", "hessian"))


class Oracle(Protocol):
    """A problem's functions at a point within its bounds. Each result is a new array."""

    def values(self, x: Vector) -> Vector:
        """c(x), then x, and last f(x)."""

    def slopes(self, x: Vector) -> Derivatives:
        """c′(x), with all of ∇f(x) as a further row."""

    def curvatures(self, x: Vector, weights: Vector) -> Derivatives:
        """The Hessian of f + y·c. The weights are y followed by 1."""

    def build(self, degree: int, deadline: float) -> bool:
        """Prepare the first or second derivatives until a deadline; False if that came first."""


def oracle_of(problem: Problem) -> Oracle:
    """That of its expressions, if it has such and none of its functions has been replaced."""
    own: Oracle | None = problem._own_oracle()
    return own if own and _FUNCTIONS.isdisjoint(vars(problem)) else Called(problem)


class Called:
    """The oracle of a problem that is given by its five functions."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._is_dense = problem, is_small(problem.n, problem.m)

    def values(self, x: Vector) -> Vector:
        objective = self._problem.objective(x)
        return np.concatenate((self._problem.constraints(x), x, (objective,)))

    def slopes(self, x: Vector) -> Derivatives:
        gradient = self._problem.gradient(x)
        return self.listed(self._problem.jacobian(x), gradient)

    def curvatures(self, x: Vector, weights: Vector) -> Derivatives:
        return self.listed(self._problem.hessian(x, weights[:-1]))

    def build(self, degree: int, deadline: float) -> bool:
        return True

    def listed(self, matrix: Matrix, *last_row: Vector) -> Derivatives:
        """A matrix as its own entries. The assembly stays the same while the pattern does."""
        kind = "slopes" if last_row else "curvatures"
        if self._is_dense:
            pattern = Pattern.of(matrix := dense(matrix))
        else:
            known: dict[Any, Any] = self._problem.family.patterns
            matrix = matrix if isinstance(matrix, sparse.csr_array) else sparse.csr_array(matrix)
            pattern = known[kind] = Pattern.of(matrix, known.get(kind))
        if kind not in pattern.derived:
            pattern.derived[kind] = _entry_by_entry(pattern, len(last_row))
        return pattern.derived[kind], np.concatenate((entries(matrix), *last_row), dtype=float)


def _entry_by_entry(pattern: Pattern, full_rows: int) -> Assembly:
    m, n = pattern.shape
    rows = np.concatenate((pattern.rows, np.full(full_rows * n, m)))
    columns = np.concatenate((pattern.columns, np.arange(full_rows * n)))
    shape, count = (m + full_rows, n), rows.size
    return Assembly(shape, pattern.is_dense, rows, columns, np.arange(count), np.ones(count))
