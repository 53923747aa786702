"""The quadratic program on the critical cone, whose solution is the derivative of x.

minimize ½ w·Hw + mixed·w   subject to   Aw + changes = 0 in the held rows, ≤ 0 in the others
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from degenopt._arrays import Mask, Vector, dense, generic, is_small, largest
from degenopt._form.kkt import KKTMatrix
from degenopt._form.newton import DROPPED
from degenopt._form.quadratic import QuadraticProgram, quadratic_at_zero
from degenopt._method.context import Context
from degenopt._sensitivity.linearization import Curvature

_SOFTNESS = 1e-11  # of a held row, since rows may be dependent; refinement removes its effect
_REFINEMENTS = 20  # at most; two or three do unless rows are nearly dependent
_SETTLED = 1e-11  # a correction, or a residual beside its terms, that is rounding error
_ACCURATE = 1e-7  # a residual, or a wrong sign, beside the terms of the program's data
_MOST_LOOSE_ROWS = 8  # whose subsets are all tried, where the program is not convex


class Solution(NamedTuple):
    """The rates of x and of the multipliers."""

    w: Vector
    multipliers: Vector


class NotIsolatedError(Exception):
    """The curvature along the held rows is not positive. `direction` is a flat one."""

    def __init__(self, direction: Vector | None) -> None:
        self.direction = direction


class UndecidedError(Exception):
    """The program has several solutions, or none was confirmed."""


class Cone:
    """Programs with these rows. The first factorization is kept, and so is the latest.

    Curvature of less than `flat` counts as none.
    """

    def __init__(self, gradients: sparse.csr_array, flat: float, context: Context) -> None:
        self._gradients, self._flat, self._context = gradients, flat, context
        self._kept = list[_Factors]()

    def solve(
        self, curvature: Curvature, changes: Vector, held: Mask, is_coercive: bool
    ) -> Solution:
        """`is_coercive` says that curvature is positive on the cone, even if not on its span."""
        factors = self.factors(curvature.hessian, held)
        if not factors.is_convex:
            if not is_coercive:
                raise NotIsolatedError(factors.flat_direction())
            return self._only_solution(curvature, changes, held)
        found = factors.solve(curvature, changes)
        if found is not None and not self._holds(found, curvature, changes, held, held):
            working = held | self._pressed_rows(curvature, changes, held)
            found = self.factors(curvature.hessian, working).solve(curvature, changes)
            found = (
                found if found and self._holds(found, curvature, changes, held, working) else None
            )
            found = found or self._only_solution(curvature, changes, held)
        if found is None:
            raise UndecidedError("the linearized constraints are too ill-conditioned to solve")
        return found

    def factors(self, hessian: sparse.csr_array, held: Mask) -> "_Factors":
        for it in self._kept:
            if it.serves(hessian, held):
                return it
        matrix = KKTMatrix(self._context.linear_solver)
        found = _Factors(matrix, hessian, self._gradients, held, self._flat)
        self._kept[1:] = [found]
        return found

    def _pressed_rows(self, curvature: Curvature, changes: Vector, held: Mask) -> Mask:
        """Those with a positive multiplier, by the QP backend."""
        size = max(largest(changes), largest(curvature.mixed))
        rows = self._gradients, changes / size, held
        model = quadratic_at_zero(curvature.hessian, curvature.mixed / size, *rows)
        program = QuadraticProgram(model, model.multipliers, np.full(held.size, _SOFTNESS))
        is_pressed = np.zeros_like(held)
        if step := self._context.qp.solve(program, self._context.using()):
            slacks = -model.values - model.jacobian @ step.direction
            is_pressed[model.form.source] = step.multipliers > slacks
        return is_pressed

    def _holds(
        self, found: Solution, curvature: Curvature, changes: Vector, held: Mask, working: Mask
    ) -> bool:
        """Whether the rows that are left out hold, and those that were added press."""
        size = max(largest(changes), largest(found.w), largest(curvature.mixed))
        signs = np.where(working, -found.multipliers, self._gradients @ found.w + changes)
        return bool((signs[~held] <= _ACCURATE * size).all())

    def _only_solution(self, curvature: Curvature, changes: Vector, held: Mask) -> Solution:
        """Each local solution is the minimizer on some face of the cone."""
        loose, found = np.flatnonzero(~held), list[Solution]()
        if loose.size > _MOST_LOOSE_ROWS:
            raise UndecidedError("too many faces of the critical cone would have to be searched")
        for count in range(loose.size + 1):
            for rows in combinations(loose.tolist(), count):
                working = held | np.isin(np.arange(held.size), rows)
                factors = self.factors(curvature.hessian, working)
                it = factors.solve(curvature, changes) if factors.is_convex else None
                if it and self._holds(it, curvature, changes, held, working):
                    found.append(it)
        if not found:
            raise UndecidedError("no face of the critical cone has a solution")
        size = max(largest(changes), largest(curvature.mixed), largest(found[0].w))
        if any(largest(it.w - found[0].w) > 10 * _ACCURATE * size for it in found):
            raise UndecidedError("the solution splits into several")
        return found[0]


class _Factors:
    """The KKT matrix with some rows held."""

    def __init__(
        self,
        matrix: KKTMatrix,
        hessian: sparse.csr_array,
        gradients: sparse.csr_array,
        held: Mask,
        flat: float,
    ) -> None:
        self._matrix, self._held, self._flat = matrix, held, flat
        self._hessian, self._rows = hessian, gradients
        stored = dense(gradients) if is_small(*gradients.shape[::-1]) else gradients
        matrix.load(hessian, stored, np.where(held, _SOFTNESS, DROPPED))
        self.is_convex = matrix.factorize(-flat) and matrix.factorize()
        self._tangent: Vector | None = None

    def serves(self, hessian: sparse.csr_array, held: Mask) -> bool:
        """Whether the rows are the same, and so is the curvature along a generic tangent."""
        if not np.array_equal(held, self._held):
            return False
        if not (difference := hessian - self._hessian).nnz:
            return True
        if self._tangent is None and self.is_convex:
            pull = Curvature(self._hessian, generic(hessian.shape[0]), 0.0)
            self._tangent = (found := self.solve(pull, np.zeros(held.size))) and found.w
        if (tangent := self._tangent) is None:
            return False
        change = np.abs(tangent).dot(np.abs(difference @ tangent))
        return bool(change <= _SETTLED * largest(self._hessian.data) * largest(tangent) ** 2)

    def solve(self, curvature: Curvature, changes: Vector) -> Solution | None:
        """None if the held rows cannot all hold."""
        rows, hessian = self._rows, curvature.hessian
        w, multipliers = np.zeros(rows.shape[1]), np.zeros(rows.shape[0])
        top, bottom = curvature.mixed, changes * self._held
        for _ in range(_REFINEMENTS):
            step, change = np.split(self._matrix.solve(-np.r_[top, bottom]), [w.size])
            w, multipliers = w + step, multipliers + change * self._held
            pull = multipliers @ rows
            top, bottom = hessian @ w + curvature.mixed + pull, (rows @ w + changes) * self._held
            size = max(largest(w), largest(changes), largest(curvature.mixed))
            error = (
                max(largest(top) / max(1.0, largest(multipliers) / size), largest(bottom))
                if size
                else 0.0
            )
            if error <= _SETTLED * size / 100 or largest(step) <= _SETTLED * size:
                break
        return Solution(w, multipliers) if error <= _ACCURATE * size else None

    def flat_direction(self) -> Vector | None:
        """By inverse iteration, unless the curvature is clearly negative."""
        if not self._matrix.factorize(10 * self._flat):
            return None
        direction = generic(self._rows.shape[1])
        for _ in range(3):
            direction = self._matrix.solve(np.pad(direction, (0, self._held.size)))[
                : direction.size
            ]
            direction /= largest(direction) or 1.0
        return direction
