"""A function's differenced Jacobian during a run, as cheaply as each stage of the run allows.

Forward differences serve while the steps are long. When they cannot, or a verdict is due, central
ones are fitted to the function. Their second differences then correct forward ones at the points
close by, and their steps tell what size each variable has.
"""

from typing import TypeVar

import numpy as np

from degenopt._arrays import EPSILON, Matrix, Vector, largest
from degenopt._model.fitted import (
    FORWARD_STEP,
    Fitted,
    central_differences,
    forward_differences,
    rounding_errors,
)
from degenopt._model.noise import probe_direction
from degenopt._model.points import nudged
from degenopt._model.problem import Problem
from degenopt._model.sampled import Differencing, Remembered
from degenopt._model.stencil import Estimate, Stencil

T = TypeVar("T")

_SHORT_MOVE = 30.0  # in forward steps: a move that forward differences can no longer direct
_NOISY = 1e3  # times the rounding error: a noise that forward differences cannot bear
_REUSE_DISTANCE = 100.0  # in central steps: a move over which second differences stay the same
_TINY = 1e-3  # a start that may show a variable to be small
_ROUGH = 1e-3  # the share by which forward differences may fail to add up, or be rounding error
_KEPT = 4  # Jacobians
_FEW_VARIABLES = 30  # below so many, finding a pattern would not pay
_PATTERN_STEP = 1e-3  # relative; long, so that no small entry is lost in rounding


class DifferencedJacobian:
    """The Jacobian of a remembered function with `rows` values."""

    def __init__(self, function: Remembered, rows: int, problem: Problem, given: Differencing):
        self._function, self._problem, self._given = function, problem, given
        self._box, self._rows = (problem.lower, problem.upper), rows
        self.is_forward = True
        self._stencil: Stencil | None = None
        self._last: Vector | None = None
        self._anchor: tuple[Vector, Fitted] | None = None  # the latest central differences
        self._found: dict[bytes, Estimate] = {}
        self._measured: dict[bytes, Fitted] = {}

    def __call__(self, x: Vector) -> Matrix:
        return self.stencil.matrix(self._estimate(x).slopes)

    @property
    def stencil(self) -> Stencil:
        """As declared; or from a long step for each variable, at a point with no special zeros."""
        if self._stencil is None:
            problem, pattern = self._problem, self._given.pattern
            self._stencil = whole = Stencil((self._rows, problem.n), pattern)
            if pattern is None and self._rows > 1 and problem.n > _FEW_VARIABLES:
                x = nudged(problem, problem.x0, 10 * _PATTERN_STEP)
                sizes = _PATTERN_STEP * np.maximum(np.abs(x), 1.0)
                found = whole.estimate(self._batch, x, self._box, sizes, 1).slopes
                self._stencil = Stencil(whole.shape, whole.matrix(found))
        return self._stencil

    def sharpen(self) -> None:
        if self.is_forward:
            self.is_forward, self._found = False, {}

    def measured(self, x: Vector) -> Fitted:
        """Differences that depend on nothing but x. The run goes on from central ones."""
        if (key := x.tobytes()) not in self._measured:
            arguments, given = (self._batch, self.stencil, x, self._box), self.given_steps(x)
            found = forward_differences(*arguments) if given is None else None
            self._measured = _latest(self._measured) | {
                key: found or central_differences(*arguments, given)
            }
        found = self._measured[key]
        self.is_forward = found.estimate.second_differences is None
        self._anchor, self._found[key] = None if self.is_forward else (x, found), found.estimate
        return found

    def errors(self, x: Vector, weights: Vector) -> Vector:
        """The error in each entry of the weighted sum of the rows' gradients, as the run has it."""
        estimate = self._estimate(x)
        errors = self._rounding(x, estimate)
        if self._anchor and not self.is_forward:
            errors = np.maximum(errors, self._anchor[1].errors)
        return self.stencil.slope_errors(np.abs(weights) * errors, estimate.steps)

    def _batch(self, points: list[Vector]) -> list[Vector]:
        return self._function.batch(points, self._given.spread)

    def given_steps(self, x: Vector) -> Vector | None:
        """The user's, if there are any."""
        if self._given.step is not None:
            return np.full(x.size, self._given.step)
        if self._given.relative_step is not None:
            return np.asarray(self._given.relative_step * np.where(x != 0, np.abs(x), 1.0))
        return None

    def _forward_steps(self, x: Vector) -> Vector:
        if (given := self.given_steps(x)) is not None:
            return given
        if self._anchor is None:
            return np.asarray(FORWARD_STEP * np.maximum(np.abs(x), 1.0))
        anchor, central = self._anchor
        lengths = np.maximum(central.lengths, np.abs(x - anchor))
        return np.asarray(np.sqrt(EPSILON * lengths * np.maximum(lengths, np.abs(x))))

    def _rounding(self, x: Vector, found: Estimate) -> Vector:
        return rounding_errors(self._function(x), self.stencil, found, x)

    def _estimate(self, x: Vector) -> Estimate:
        if found := self._found.get(x.tobytes()):
            return found
        last, self._last, steps = self._last, x, self._forward_steps(x)
        if last is not None and largest((x - last) / steps) <= _SHORT_MOVE:
            self.sharpen()
        if not self.is_forward and self._anchor:
            anchor, central = self._anchor
            steps = central.estimate.steps
            has_left = (np.abs(x - anchor) > _REUSE_DISTANCE * steps).any()
            if (central.noise > _NOISY * self._rounding(anchor, central.estimate)).any():
                if not has_left:
                    found = self.stencil.estimate(self._batch, x, self._box, steps, 2)
            elif not has_left:
                found = self.stencil.estimate(self._batch, x, self._box, steps, 1, central.estimate)
            elif last is not None and (np.abs(x - last) > _REUSE_DISTANCE * steps).any():
                self.is_forward, steps = True, self._forward_steps(x)
        if self.is_forward:
            found = self.stencil.estimate(self._batch, x, self._box, steps, 1)
            if self._is_poor(x, found, is_first=last is None):
                found = None
        found = found or self.measured(x).estimate
        self._found = _latest(self._found) | {x.tobytes(): found}
        return found

    def _is_poor(self, x: Vector, found: Estimate, is_first: bool) -> bool:
        """Whether forward differences are mostly rounding error; at first, whether they add up."""
        if self.given_steps(x) is not None or not np.isfinite(found.slopes).all():
            return False
        stencil, rounding = self.stencil, self._rounding(x, found)
        changes = np.abs(found.slopes) * found.steps[stencil.columns]
        is_clear = stencil.most(_ROUGH * changes - rounding[stencil.rows]) > 0
        if not is_first:
            return not is_clear.any()
        if ((np.abs(x) < _TINY) & (x != 0)).any():
            return True
        # One value tests the sum of the clear differences, and whether the others are truly zero.
        slopes = stencil.matrix(found.slopes)
        sizes = np.where(is_clear, 3 * found.steps, _TINY * np.maximum(np.abs(x), 1.0))
        move = probe_direction(x, *self._box, sizes)
        misfit = np.abs(self._function(x + move) - self._function(x) - slopes @ move)
        return bool((misfit > _ROUGH * (abs(slopes) @ np.abs(move)) + 10 * rounding).any())


def _latest(found: dict[bytes, T]) -> dict[bytes, T]:
    return dict(list(found.items())[-_KEPT:])
