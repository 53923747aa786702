"""Newton's method for the constraints alone, within the bounds."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from attrs import frozen
from scipy import sparse
from scipy.linalg import lapack

from degenopt.protocols import Context, Iterate, Mask, Matrix, Move, Vector, largest, parameter

Solve = Callable[[Vector], Vector]

_FRACTION = 0.99  # of the way to a bound that a variable would cross
# Least squares passes over singular values below this share of the violation (Levenberg and
# Marquardt). Since that vanishes with the violation, convergence stays quadratic.
_DAMPING = 1e-3
_LEAST_DAMPING = 1e-12
_MOST_DAMPING = 1e-6
_SINGULAR = 1e10  # a relative step so long that only a singular Jacobian explains it
_SHORTEST = 1e-4  # a step length at which Newton's direction is no longer worth following
_PROGRESS = 0.9  # the share of the least violation so far that a new low must be under
_ROUNDING = 1e-15  # of a row's terms


@frozen
class Newton:
    """Solve the equalities and the violated inequalities, and pay no heed to the objective.

    Whole steps are taken for as long as they reach a new low in the violation every `patience`
    steps, since the way to a solution often leads over a rise. If they do not, the method returns
    to its best point and damps its steps by Deuflhard's natural monotonicity test: the next Newton
    correction, with the same Jacobian, must be shorter than this one. Units have no part in that.

    A variable that would cross a bound goes most of the way there, and the others are not held
    back. Where the Jacobian is singular or not square, the step is the shortest least-squares one.
    The moves end at a feasible point, or where they make no more progress.
    """

    patience: int = parameter(5, "[0, inf)")

    lacks = ("converges_from_afar",)

    def moves(self, iterate: Iterate, context: Context) -> Iterator[Move]:
        best = iterate = iterate.with_multipliers(np.zeros(iterate.form.rows))
        for is_damped in (False, True):
            iterate, idle = best, 0
            while idle <= (2 * self.patience if is_damped else self.patience):
                if not _excess(iterate):
                    return
                if (move := _move(iterate, is_damped)) is None:
                    break
                yield move
                iterate, idle = move.iterate, idle + 1
                if _excess(iterate) < _PROGRESS * _excess(best):
                    best, idle = iterate, 0


def _excess(iterate: Iterate) -> float:
    """The norm of the violation beyond its rounding error."""
    excess = np.maximum(np.abs(iterate.violation) - _ROUNDING * iterate.term_sizes, 0.0)
    return math.sqrt(excess.dot(excess))


def _move(iterate: Iterate, is_damped: bool) -> Move | None:
    system = _Linearization(iterate)
    direction, length = system.correction(iterate), 1.0
    size = system.length(direction)
    while length >= _SHORTEST and math.isfinite(size):
        trial = iterate.moved(_within_bounds(iterate, length * direction), iterate.multipliers)
        is_shorter = (
            not is_damped or system.length(system.correction(trial)) < (1 - length / 4) * size
        )
        if is_shorter and _is_defined(trial):
            if trial.is_beside(iterate):
                return None
            return Move(trial.with_multipliers(system.multipliers(trial)), "newton", 0.0, length)
        length /= 2
    return None


def _is_defined(iterate: Iterate) -> bool:
    slopes = iterate.gradient + iterate.transposed.dot(np.ones(iterate.form.rows))
    return math.isfinite(
        iterate.objective + iterate.values.dot(iterate.values) + slopes.dot(slopes)
    )


def _within_bounds(iterate: Iterate, step: Vector) -> Vector:
    x, problem = iterate.x, iterate.form.problem
    lowest, highest = (x + _FRACTION * (bound - x) for bound in (problem.lower, problem.upper))
    return np.asarray(np.minimum(np.maximum(x + step, lowest), highest))


class _Linearization:
    """The Jacobian of the equalities and the violated inequalities, factorized."""

    def __init__(self, iterate: Iterate) -> None:
        form, problem = iterate.form, iterate.form.problem
        k = form.general
        self._rows = (form.is_equality[:k] | (iterate.values[:k] > 0)).nonzero()[0]
        self._sizes = np.maximum(np.abs(iterate.x), 1.0)
        self._factorize(iterate, problem.lower < problem.upper)
        if not self._is_square:  # there is room to make up for a variable that a bound stops
            step = self.correction(iterate)
            is_stopped = np.abs(_within_bounds(iterate, step) - iterate.x) < np.abs(step) / 10
            if is_stopped.any():
                self._factorize(iterate, self._is_free & ~is_stopped)

    def _factorize(self, iterate: Iterate, is_free: Mask) -> None:
        self._is_free, self._is_square = is_free, False
        matrix = iterate.jacobian[self._rows]
        matrix = matrix if is_free.all() else matrix[:, is_free]
        if matrix.shape[0] == matrix.shape[1] and (solves := _lu(matrix)):
            self._solve, self._solve_transposed = solves
            self._is_square = self.length(self.correction(iterate)) < _SINGULAR
        if not self._is_square:
            self._solve = _least_squares(
                matrix, self._sizes[is_free], iterate.violation[self._rows]
            )

    def correction(self, point: Iterate) -> Vector:
        step = np.zeros(point.x.size)
        step[self._is_free] = self._solve(-point.violation[self._rows])
        return step

    def length(self, step: Vector) -> float:
        relative = step / self._sizes
        return math.sqrt(relative.dot(relative))

    def multipliers(self, point: Iterate) -> Vector:
        """Those that balance the objective's gradient, where the equalities determine x."""
        result = np.zeros(point.form.rows)
        if self._is_square and self._rows.size == point.form.equalities and point.gradient.any():
            result[self._rows] = self._solve_transposed(-point.gradient[self._is_free])
        return result


def _lu(matrix: Matrix) -> tuple[Solve, Solve] | None:
    """The solves with a square matrix and with its transpose; None if it is singular."""
    if isinstance(matrix, np.ndarray):
        factors, pivots, info = lapack.dgetrf(matrix)
        if info:
            return None
        return (
            lambda rhs: lapack.dgetrs(factors, pivots, rhs)[0],
            lambda rhs: lapack.dgetrs(factors, pivots, rhs, 1)[0],
        )
    from scipy.sparse.csgraph import structural_rank
    from scipy.sparse.linalg import splu

    matrix = matrix.tocsc()
    matrix.eliminate_zeros()
    # SuperLU is not safe on a matrix that is singular by its pattern.
    if not np.isfinite(matrix.data).all() or structural_rank(matrix) < matrix.shape[0]:
        return None
    try:
        factors = splu(matrix)
    except RuntimeError:
        return None
    return factors.solve, lambda rhs: factors.solve(rhs, "T")


def _least_squares(matrix: Matrix, sizes: Vector, violation: Vector) -> Solve:
    """By [δI, Aᵀ; A, −δI], which does not square the condition, with A's rows of size 1."""
    scaled = matrix * sizes
    norms = np.sqrt((scaled * scaled).sum(axis=1))
    norms[norms == 0] = 1.0
    scaled, (m, n) = scaled / norms[:, None], matrix.shape
    damping = min(max(_DAMPING * largest(violation / norms), _LEAST_DAMPING), _MOST_DAMPING)
    if isinstance(matrix, np.ndarray):
        whole = np.block([[damping * np.eye(n), scaled.T], [scaled, -damping * np.eye(m)]])
    else:
        upper, lower = (damping * sparse.eye_array(it) for it in (n, m))
        whole = sparse.block_array([[upper, scaled.T], [scaled, -lower]], format="csc")
    solves = _lu(whole)
    if solves is None:
        return lambda rhs: np.full(n, math.nan)
    return lambda rhs: sizes * solves[0](np.concatenate((np.zeros(n), rhs / norms)))[:n]
