"""The quadratic program on the critical cone, whose solution is the derivative of x.

minimize ½ w·Hw + slopes·w   subject to   Aw + changes = 0 in the held rows, ≤ 0 in the others
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from degenopt._arrays import Mask, Vector, entries, generic, largest
from degenopt._form.iterate import Iterate
from degenopt._form.quadratic import QuadraticProgram, quadratic_at_zero
from degenopt._lazy import once
from degenopt._local.cone import Cone, Ray
from degenopt._local.sharpened import Sharpened

_REFINEMENTS = 30  # at most; two or three do unless rows are nearly dependent
_RESIDUAL_ROUNDING = 1e-13  # a residual beside its terms
# A correction, or a change in the curvature, that is not worth another solve.
_NEGLIGIBLE_CORRECTION = 1e-11
_ACCURATE = 1e-7  # a residual, or a wrong sign, beside the terms of the program's data
_PROXIMAL = 10.0  # times the flat curvature: a shift with which rounding moves no flat direction
_SMOOTHINGS = 6  # solves with it, which leave of a generic vector only what is flat
_ALONG = 1e-2  # a move along it whose terms of third order are clear of rounding
_RETURNS = 4  # Newton steps from there, each of which gains two digits
_BACKEND_SOFTNESS = 1e-11  # of the rows, for a QP backend
_BACKEND_SHIFT = 1e-4  # with which it picks a short one of many solutions
_MOST_LOOSE_ROWS = 8  # whose subsets are all tried, where the program is not convex


class Minimizer(NamedTuple):
    """The rates of x and of the multipliers."""

    w: Vector
    multipliers: Vector


class UnsolvedError(Exception):
    """The program has several separate solutions, or none was confirmed."""


class NoMinimumError(UnsolvedError):
    """The program is flat along `direction`, and seems to fall without end."""

    def __init__(self, direction: Vector) -> None:
        self.direction = direction


class Face:
    """The program with the cone's held rows alone, factorized. x is known to `accuracy`.

    Attributes
    ----------
    least
        A ray whose curvature is flat or negative, if there is one.
    """

    def __init__(self, cone: Cone, accuracy: float) -> None:
        self.cone, self.least = cone, cone.least
        self._allowed = accuracy if self.least else _ACCURATE  # any true slope breaks a tie
        self.is_convex = not (cone.is_cut_off or (self.least and self.least.is_negative))
        if self.least and self.is_convex:
            cone.factorize(cone.held, _PROXIMAL * cone.flat)

    def serves(self, at: Iterate, held: Mask) -> bool:
        """Whether the rows are the same, and so is the curvature along a generic tangent."""
        if not np.array_equal(held, self.cone.held):
            return False
        if at is self.cone.here or not entries(change := at.hessian - self.cone.here.hessian).any():
            return True
        return self.is_convex and self.cone.share_of(change) <= _NEGLIGIBLE_CORRECTION

    def solve(self, here: Iterate, slopes: Vector, changes: Vector) -> Minimizer | None:
        """One solution; None if the rows cannot all hold, or a flat direction has a slope."""
        held = self.cone.held
        w, multipliers, top, bottom = 0 * slopes, 0 * changes, slopes, changes * held
        size = max(largest(slopes), largest(changes))
        stiffness = max(1.0, largest(entries(here.hessian)))
        for _ in range(_REFINEMENTS):
            step, change = self.cone.solve(-top, -bottom)
            w, multipliers = w + step, multipliers + change * held
            top = here.hessian @ w + slopes + here.transposed @ multipliers
            bottom = (here.jacobian @ w + changes) * held
            size = size if self.least else max(size, largest(w))
            error = max(largest(top) / stiffness, largest(bottom))
            is_settled = largest(np.append(step, change)) <= _NEGLIGIBLE_CORRECTION * size
            if error <= _RESIDUAL_ROUNDING * size or is_settled:
                break
        terms = size + _RESIDUAL_ROUNDING / self._allowed * largest(multipliers)
        is_solved = largest(top) <= self._allowed * stiffness * terms
        return (
            Minimizer(w, multipliers) if is_solved and largest(bottom) <= _ACCURATE * size else None
        )

    def flat_direction(self) -> Vector:
        """A generic one, so that it moves every variable that any does."""
        form = self.cone.here.form
        direction: Vector = generic(form.n) * form.stated.rows.is_free
        for _ in range(_SMOOTHINGS):
            direction = self.cone.solve(direction, np.zeros(self.cone.held.size))[0]
            direction /= largest(direction)
        return direction

    @once
    def tied_solution(self) -> tuple[Vector, Vector]:
        """The move to one, and the multipliers' change: along a flat direction, and then back by
        Newton's steps, since the solutions may lie on a curve."""
        here, held = self.cone.here, self.cone.held
        start = here.moved(here.x, here.multipliers)
        move, change = _ALONG * self.flat_direction(), 0 * here.multipliers
        for _ in range(_RETURNS):
            there = here.moved(here.x + move, here.multipliers + change)
            slopes = there.lagrangian_gradient - start.lagrangian_gradient
            back, of_rows = self.cone.solve(-slopes, (start.values - there.values) * held)
            for _ in range(2):  # the shift's solve picks out the flat part, which is not wanted
                back = back - _PROXIMAL * self.cone.flat * self.cone.solve(back, 0 * change)[0]
            if not largest(back) < _ALONG:  # it was a minimum of higher order, not a tie
                break
            move, change = move + back, change + of_rows * held
        return move, change

    def tied_variables(self) -> Mask:
        """Those that vary among the solutions: along a flat direction, or because that curves."""
        flat, move = _ALONG * self.flat_direction(), self.tied_solution[0]
        return np.asarray(np.maximum(np.abs(flat), np.abs(move)) > _ALONG**4)


class Programs:
    """Those at one point. The factors of the usual face are kept, and so are the latest."""

    def __init__(self, model: Sharpened) -> None:
        self._model, self.usual = model, Face(model.cone, model.accuracy)
        self._latest = self.usual

    def face(self, at: Iterate, held: Mask) -> Face:
        for face in (self.usual, self._latest):
            if face.serves(at, held):
                return face
        self._latest = Face(self._model.cone_at(at, held), self._model.accuracy)
        return self._latest

    def solve(self, at: Iterate, slopes: Vector, changes: Vector, held: Mask) -> Minimizer:
        """With the Hessian of `at`. A convex program's solution may be one of many."""
        face = self.face(at, held)
        if face.is_convex:
            found = self._on_face(at, slopes, changes, held, held)
            if found is None and (face.cone.loose.any()):
                working = held | self._pressed_rows(face, at, slopes, changes)
                found = self._on_face(at, slopes, changes, held, working)
            if found is not None:
                return found
        if face.least and (ray := self.way_out(at, held)):
            if ray.is_negative:
                raise UnsolvedError("the curvature is negative for the multiplier that prices it")
            raise NoMinimumError(ray.direction)
        return self._only_solution(at, slopes, changes, face.cone)

    def way_out(self, at: Iterate, held: Mask, loose: Mask | None = None) -> Ray | None:
        """A direction of the cone that is not curved upward, unless the search rules that out."""
        if (least := self.face(at, held).least) is None:
            return None
        cone = self._model.cone_at(at, held, loose)
        for ray, is_inside in cone.rays(through_flat_faces=True):
            if is_inside:
                return ray
        return least if cone.is_cut_off else None

    def _on_face(
        self, at: Iterate, slopes: Vector, changes: Vector, held: Mask, working: Mask
    ) -> Minimizer | None:
        """Its solution, if the rows that are left out hold, and those that were added press."""
        face = self.face(at, working)
        if not (face.is_convex and (found := face.solve(at, slopes, changes))):
            return None
        size = max(largest(changes), largest(found.w), largest(slopes))
        signs = np.where(working, -found.multipliers, at.jacobian @ found.w + changes)
        return found if (signs[self._model.active & ~held] <= _ACCURATE * size).all() else None

    def _pressed_rows(self, face: Face, here: Iterate, slopes: Vector, changes: Vector) -> Mask:
        """Those with a positive multiplier, by the QP backend."""
        context, rows = self._model.context, self._model.active.nonzero()[0]
        size, is_pressed = max(largest(changes), largest(slopes)), face.cone.held & False
        limits = here.jacobian[rows], changes[rows] / size, face.cone.held[rows]
        start = quadratic_at_zero(here.hessian, slopes / size, *limits)
        softness, shift = np.full(rows.size, _BACKEND_SOFTNESS), _BACKEND_SHIFT * bool(face.least)
        program = QuadraticProgram(start, start.multipliers, softness, shift)
        if step := context.qp.solve(program, context.using()):
            slacks = -start.values - start.jacobian @ step.direction
            is_pressed[rows[start.form.source]] = step.multipliers > slacks
        return is_pressed

    def _only_solution(self, at: Iterate, slopes: Vector, changes: Vector, cone: Cone) -> Minimizer:
        """Each local solution is the minimizer on some face of the cone."""
        loose, found = np.flatnonzero(cone.loose).tolist(), list[Minimizer]()
        if len(loose) > _MOST_LOOSE_ROWS:
            raise UnsolvedError("too many faces of the critical cone would have to be searched")
        for count in range(len(loose) + 1):
            for rows in combinations(loose, count):
                working = cone.held | np.isin(np.arange(cone.held.size), rows)
                found += filter(None, [self._on_face(at, slopes, changes, cone.held, working)])
        if not found:
            raise UnsolvedError("the linearized constraints are too ill-conditioned to solve")
        size = max(largest(changes), largest(slopes), largest(found[0].w))
        if any(largest(it.w - found[0].w) > 10 * _ACCURATE * size for it in found):
            raise UnsolvedError("the solution splits into several")
        return found[0]
