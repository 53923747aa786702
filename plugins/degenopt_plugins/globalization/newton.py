"""Newton's method for the constraints alone, within the bounds."""

import math
from collections.abc import Generator, Iterator

import numpy as np
from attrs import frozen

from degenopt.protocols import (
    Context,
    GlobalizationHook,
    Indices,
    Iterate,
    Mask,
    Move,
    Stagnation,
    Vector,
    entries,
    largest,
    parameter,
)
from degenopt_plugins.globalization._equations import Equations, Solve

_FRACTION_TO_BOUNDARY = 0.99  # of the way to a bound that a variable would cross
# Least squares passes over singular values below a share of the relative violation. Since that
# vanishes with the violation, convergence stays quadratic (Yamashita and Fukushima, 2001).
_SHARE_IF_SINGULAR = 1e-3  # in place of Newton's step, which is to be changed no more than need be
_MOST_IF_SINGULAR = 1e-6  # the most damping that such a step gets
_LEAST_DAMPING = 1e-12  # keeps the system nonsingular as the violation vanishes
_PROJECTION_ROUNDS = 5  # of holding the variables that bounds stop, each with a factorization
_SINGULAR_STEP = 1e10  # a relative step so long that only a singular Jacobian explains it
_SHORTEST_STEP = 1e-4  # a step length at which Newton's direction is no longer worth following
_MOST_RISE = 1e3  # of the violation in a whole step; an exponential gives back only 1/e a step
_NEW_LOW_SHARE = 0.9  # the share of the least violation so far that a new low must be under
_FAST_FALL = 0.1  # the same within `tol`, where a singular root would draw slow steps on for ever
_BACK = 0.5  # a step that cuts the violation so, on the way back from a rise, is not idle
# A violation, as a share of its row's terms, that needs no further step.
_CONVERGED_VIOLATION = 1e-12
_OVERFLOWING = 1e150  # a value whose square overflows
_ROUNDING_SHARE = 1e-15  # one that no step can remove


@frozen
class Newton:
    """Solve the equalities and the violated inequalities, with no heed to the objective.

    It has two stages, and each lasts while it reaches a new low every `patience` steps, which
    doubles from stage to stage:

    1. Whole steps, since the way to a solution often leads over a rise, up to a thousandfold.
    2. From the best point so far, steps damped by Deuflhard's natural monotonicity test: the next
       Newton correction, with the same Jacobian, must be shorter than this one.

    A variable that would cross a bound goes most of the way there, and the others are not held
    back. Where the Jacobian is singular or not square, the step is the shortest least-squares one.
    Steps are measured relative to x, and violations to their rows' slopes, so units have no part.

    The hook `then` goes on from the least violated point, for the objective's sake.
    """

    patience: int = parameter(5, "[0, inf)")
    then: GlobalizationHook | str | None = "filter"

    def moves(self, iterate: Iterate, context: Context) -> Iterator[Move]:
        reached = yield from self._stages(iterate, Equations(context), context.tol)
        if self.then is not None:
            yield from context.component("globalization", self.then).moves(reached, context)

    def _stages(
        self, iterate: Iterate, equations: Equations, tol: float
    ) -> Generator[Move, None, Iterate]:
        best = iterate.with_multipliers(np.zeros(iterate.form.rows))
        if _is_settled(best):
            return best
        for is_damped in (False, True):
            best = yield from _while_gaining(
                best, _newton(best, equations, is_damped), self.patience * (1 + is_damped), tol
            )
            if best.infeasibility <= tol or _is_settled(best):
                break
        return best


def _while_gaining(
    best: Iterate, moves: Iterator[Move], patience: int, tol: float
) -> Generator[Move, None, Iterate]:
    """Returns the least violated point."""
    stagnation = Stagnation(_NEW_LOW_SHARE, _excess(best), recovery=_BACK)
    for move in moves:
        yield move
        excess, least, idle = _excess(move.iterate), stagnation.least, stagnation.idle
        if stagnation.note(excess):
            if best.infeasibility <= tol and excess >= _FAST_FALL * least:
                stagnation.idle = idle + 1
            best = move.iterate
        if stagnation.idle > patience or not stagnation.least:
            break
    return best


def _is_settled(iterate: Iterate) -> bool:
    """Whether the violation is so near its rounding error that no further stage could help."""
    return (
        not (np.abs(iterate.violation) > _CONVERGED_VIOLATION * iterate.term_sizes)
        .nonzero()[0]
        .size
    )


def _excess(iterate: Iterate) -> float:
    """The norm of the violation beyond its rounding error."""
    excess = np.maximum(np.abs(iterate.violation) - _ROUNDING_SHARE * iterate.term_sizes, 0.0)
    return math.sqrt(excess.dot(excess))


def _newton(iterate: Iterate, equations: Equations, is_damped: bool) -> Iterator[Move]:
    system: _Linearization | None = None  # made early only where it must give multipliers
    while True:
        system = system or _Linearization(iterate, equations)
        direction, length = system.direction, 1.0
        size = system.length(direction)
        while True:
            if length < _SHORTEST_STEP or not math.isfinite(size):
                return
            trial = _within_bounds(iterate, length * direction)
            if is_damped:
                passes = system.length(system.correction(trial)) < (1 - length / 4) * size
            else:
                most = _MOST_RISE * max(largest(iterate.violation), 1.0)
                passes = largest(trial.violation) <= most
            if passes and _is_defined(trial):
                break
            length /= 2
        if trial.is_beside(iterate):
            return
        system = _Linearization(trial, equations) if largest(trial.gradient) else None
        iterate = trial.with_multipliers(system.multipliers(trial)) if system else trial
        yield Move(iterate, "newton", 0.0, length)


def _unmet_rows(iterate: Iterate) -> Indices:
    k = iterate.form.general
    return np.flatnonzero(iterate.form.is_equality[:k] | (iterate.values[:k] > 0))


def _is_free(iterate: Iterate) -> Mask:
    return iterate.form.original.lower < iterate.form.original.upper


def _sizes(iterate: Iterate) -> Vector:
    return np.asarray(np.maximum(np.abs(iterate.x), 1.0))


def _is_defined(iterate: Iterate) -> bool:
    if not largest(iterate.values) + abs(iterate.objective) < _OVERFLOWING:
        return False
    return largest(iterate.gradient) + largest(entries(iterate.jacobian)) < _OVERFLOWING


def _within_bounds(iterate: Iterate, step: Vector) -> Iterate:
    x, problem = iterate.x, iterate.form.problem
    if iterate.form.general == iterate.form.rows:
        return iterate.moved(x + step, iterate.multipliers)
    lowest, highest = (
        x + _FRACTION_TO_BOUNDARY * (problem.lower - x),
        x + _FRACTION_TO_BOUNDARY * (problem.upper - x),
    )
    return iterate.moved(np.minimum(np.maximum(x + step, lowest), highest), iterate.multipliers)


class _Linearization:
    """The Jacobian of the equalities and the violated inequalities, and Newton's `direction`."""

    _solve: Solve

    def __init__(self, iterate: Iterate, equations: Equations) -> None:
        self._equations, self._rows, self._sizes = equations, _unmet_rows(iterate), _sizes(iterate)
        equations.take(iterate.jacobian, self._rows)
        self._factorize(iterate, _is_free(iterate))
        for _ in range(
            _PROJECTION_ROUNDS
        ):  # other variables may make up for one that a bound stops
            if self._is_square:
                break
            step = self.direction
            is_stopped = np.abs(_within_bounds(iterate, step).x - iterate.x) < np.abs(step) / 10
            if not is_stopped.nonzero()[0].size:
                break
            self._factorize(iterate, self._is_free & ~is_stopped)

    def _factorize(self, iterate: Iterate, is_free: Mask) -> None:
        equations, self._is_free, self._is_square = self._equations, is_free, False
        if solves := equations.square_solves(is_free):
            self._solve, self._solve_transposed = solves
            self.direction = self.correction(iterate)
            self._is_square = self.length(self.direction) < _SINGULAR_STEP
        if not self._is_square:
            equations.weigh(self._sizes * is_free)
            damping = _SHARE_IF_SINGULAR * equations.norm(iterate.violation[self._rows])
            self._solve = equations.least_squares(
                min(max(damping, _LEAST_DAMPING), _MOST_IF_SINGULAR)
            )
            self.direction = self.correction(iterate)

    def correction(self, point: Iterate) -> Vector:
        return self._solve(-point.violation[self._rows])

    def length(self, step: Vector) -> float:
        relative = step / self._sizes
        return math.sqrt(relative.dot(relative))

    def multipliers(self, point: Iterate) -> Vector:
        """Those that balance the objective's gradient, where the equalities determine x."""
        result = np.zeros(point.form.rows)
        if self._is_square and self._rows.size == point.form.equalities:
            result[self._rows] = self._solve_transposed(-point.gradient)
        return result
