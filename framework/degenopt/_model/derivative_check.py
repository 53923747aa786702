"""Hand-written derivatives against finite differences."""

from collections.abc import Iterator

import numpy as np
from attrs import frozen
from numpy.typing import ArrayLike
from scipy import sparse

from degenopt._arrays import Matrix, Vector
from degenopt._model import coerce, differences
from degenopt._model.points import inside, nudged
from degenopt._model.problem import Problem


@frozen
class Mismatch:
    """An entry of a derivative that differences contradict."""

    derivative: str
    row: str
    column: str
    given: float
    estimate: float

    def __str__(self) -> str:
        return (
            f"{self.derivative} entry ({self.row}, {self.column}) is {self.given:.8g}, "
            f"but differences give {self.estimate:.8g}"
        )


def check_derivatives(
    problem: Problem, x: ArrayLike | None = None, *, tol: float = 1e-5
) -> list[Mismatch]:
    """The wrong entries of a problem's gradient, Jacobian and Hessian; empty if there are none.

    The check is made at x, by default at a generic point near the start, where no mistake is
    hidden by a zero. The Hessian is checked once the first derivatives are right.

    Examples
    --------
    >>> problem = Problem(lambda x: x @ x, [1, 1], gradient=lambda x: [2 * x[0], x[1]])
    >>> print(*check_derivatives(problem, [1, 1]))
    gradient entry (objective, x[1]) is 1, but differences give 2
    """
    if x is None:
        point = nudged(problem, problem.x0, 0.1)
    else:
        point = inside(problem, coerce.finite_vector("x", x, problem.n), 0.0)
    y = 1.5 + np.sin(np.arange(problem.m)) / 2
    step = problem.accuracy.precision ** (1 / 3)

    def compare(
        derivative: str, rows: tuple[str, ...], given: Matrix, function: differences.Function
    ) -> Iterator[Mismatch]:
        by_column = sparse.csc_array(given)
        # A value may be small only because its terms cancel, and their rounding error remains.
        terms = np.abs(function(point)) + np.nan_to_num(abs(by_column) @ np.abs(point), posinf=0)
        box = problem.lower, problem.upper
        pairs = (differences.columns(function, point, *box, size) for size in (step, 3 * step))
        for j, (estimate, coarser) in enumerate(zip(*pairs, strict=True)):
            if problem.lower[j] == problem.upper[j]:
                continue
            column: Vector = by_column[:, [j]].toarray().ravel()
            noise = 10 * np.abs(estimate - coarser) + 100 * step**2 * terms
            allowed = tol * np.maximum(np.abs(column), np.abs(estimate)) + noise + 1e-300
            for i in np.flatnonzero(
                ~(np.abs(column - estimate) <= allowed) & np.isfinite(estimate)
            ):
                name = problem.variable_names[j]
                yield Mismatch(derivative, rows[i], name, column.item(i), estimate.item(i))

    def objective(at: Vector) -> Vector:
        return np.array([problem.objective(at)])

    with np.errstate(all="ignore"):
        found = [
            *compare("gradient", ("objective",), problem.gradient(point)[None], objective),
            *compare(
                "jacobian", problem.constraint_names, problem.jacobian(point), problem.constraints
            ),
        ]
        if found or not problem.has_hessian:
            return found
        gradient = problem._lagrangian_gradient(y)
        return list(compare("hessian", problem.variable_names, problem.hessian(point, y), gradient))
