"""The quadratic model at a point: its active rows, Newton's step, and its least curvature."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from degenopt._arrays import EPSILON, Mask, Vector, dense, entries, generic, largest, magnitudes
from degenopt._form.iterate import HUGE, is_level
from degenopt._form.kkt import Analysis
from degenopt._form.newton import DROPPED, NewtonSystem
from degenopt._lazy import once
from degenopt._method.registry import resolve
from degenopt._model.oracle import Derivatives
from degenopt._verdict.conditions import ULPS, Conditions
from degenopt._verdict.sampled_hessian import sampled_hessian
from degenopt._verdict.scaling import scaled_iterate

# These are sizes in the scaled problem, whose largest slope or curvature is about 1.
ZERO = 1e-7  # a slack, a multiplier or a rate that counts as none
_SOFTNESS = 1e-14  # of a row that is held active: dependent rows need some
_SOFTNESS_IF_SPARSE = 1e-10  # a factorization without pivoting needs more
_SOFTNESS_IF_DIFFERENCED = 1e-9  # and so do rows that differ only by their errors
_FLAT = 1e-7  # a curvature that the error in the multipliers can explain
_FLAT_IF_SAMPLED = 1e-4  # or the error of a difference
_LEAST_SHIFT = 1e-10  # keeps Newton's step finite along a flat direction
_STIFF = 1.0  # a shift that leaves no direction flat
_EXCHANGES = 4  # of active rows for Newton's step; more would be needed only far from a solution
_MOST_FACES = 8  # the least curvature on a cone is NP-hard to find, so the search is cut off
_INVERSE_ITERATIONS = 3  # for a flat direction; a negative one, with its larger shift, gets 30
_FEW_VARIABLES = 20  # up to so many are also tried one by one
_TANGENT = 0.1  # a rate of leaving the held rows that corrections can make up for
_VANISHING = 0.9  # the share of x that Newton's step leaves at a tenfold root


class Ray(NamedTuple):
    """A direction, the rows that are held along it, and their multipliers."""

    direction: Vector
    held: Mask
    multipliers: Vector


def own_system(analysis: Analysis) -> NewtonSystem:
    """A Newton system with the default linear solver, whichever a run has chosen."""
    return NewtonSystem(resolve("linear_solver", "by-size"), analysis)


class LocalModel:
    """All is in the point's own scaling, that of the iterate `here`.

    Attributes
    ----------
    rounding
        The error in each row's value.
    """

    def __init__(self, conditions: Conditions, use_hessian: bool, system: NewtonSystem) -> None:
        problem, self._system = conditions.problem, system
        curvatures = _curvatures(conditions) if use_hessian else None
        self.here = here = scaled_iterate(conditions, curvatures)
        form, slacks, self.is_sampled = here.form, -here.values, curvatures is None
        self.rounding: Vector = conditions.rounding[form.source] * form.user_factors
        self.slope_sizes = magnitudes(here.jacobian)

        self._unit, self._sizes = 1 / form.units, np.abs(here.x)
        self._finest, self._spacing = np.minimum(self._unit, 1.0), ULPS * EPSILON * self._sizes
        self._note_vanishing(self._sizes <= EPSILON * self._unit)
        is_touching = slacks <= self.slope_sizes.dot(self.resolution(ZERO))
        # Without the curvature, the gradient is scaled to 1 however small, and so is a multiplier.
        is_pressed = is_touching if self.is_sampled else here.multipliers > slacks
        self._strong = form.is_equality | (is_pressed & (here.multipliers > ZERO))
        self._weak = is_touching > self._strong

        self._softness = _SOFTNESS * form.stated.rows.ones
        if problem.accuracy.differenced_jacobian:
            self._softness[: form.general] = _SOFTNESS_IF_DIFFERENCED
        elif not form.small:
            self._softness[: form.general] = _SOFTNESS_IF_SPARSE
        self._flat = _FLAT
        if self.is_sampled:
            here.hessian = sampled_hessian(
                here, np.where(self._strong, self._softness, DROPPED), system
            )
            self._flat = _FLAT_IF_SAMPLED * max(1.0, largest(entries(here.hessian)))
        self._held = self._strong
        self._shift: float | None = None

    @once
    def is_convex(self) -> bool:
        """Whether the curvature is clearly positive along the strongly active rows."""
        is_convex = self._factorize(self._strong, -self._flat)
        if self.is_sampled:  # that shift is too large for Newton's step to keep
            self._shift = None
        return is_convex

    @once
    def newton(self) -> Ray | None:
        """The SQP step, unless none was found. It also shows which variables are vanishing."""
        _ = self.is_convex  # whose factors the step can often use
        if step := self._newton_step():
            after = np.abs(self.here.x + step.direction)
            self._note_vanishing(
                (after < _VANISHING * self._sizes) | (after <= EPSILON * self._unit)
            )
        return step

    def _note_vanishing(self, is_vanishing: Mask) -> None:
        self._scale = np.where(is_vanishing, self._unit, self._finest)

    def resolution(self, accuracy: float, is_finest: bool = False) -> Vector:
        """The move of each variable that is small at this accuracy.

        It is relative to the variable's size; or to the user's unit, if that is smaller or if
        Newton's step takes the variable towards zero. The finest is known without that step.
        """
        scale = self._finest if is_finest else self._scale
        return np.asarray(np.maximum(accuracy * scale, self._spacing))

    def correction(self, gaps: Vector, longest: float = math.inf) -> Vector:
        """The move that closes these gaps in the rows that the latest ray holds.

        It is the one of least curvature, which can run far along a flat direction. Once it exceeds
        `longest`, the Hessian is shifted so much that corrections are about the shortest moves.
        """
        move = self._system.solve(np.zeros(self.here.x.size), -gaps)[0]
        if largest(move) > longest and self._shift is not None and self._shift < _STIFF:
            self._factorize(self._held, self._shift + _STIFF)
            return self.correction(gaps)
        return move

    def projection(self, rows: Mask) -> Vector:
        """The move that brings these rows to zero."""
        is_factorized = self._convexified(rows) is not None
        return self.correction(self.here.values * rows) if is_factorized else 0 * self.here.x

    def is_tangent(self, direction: Vector, held: Mask) -> bool:
        """Whether a direction keeps to these rows. At a vertex, none does."""
        return largest(self.here.jacobian.dot(direction)[held]) < _TANGENT * largest(direction)

    def is_inconsistent(self) -> bool:
        """Whether no move would halve the violation of the linearized rows."""
        violation = self.here.violation
        left = violation + self.here.jacobian.dot(self.projection(self._strong | self._weak))
        return largest(left * (violation != 0)) > largest(violation) / 2

    def curved_rays(self) -> Iterator[Ray]:
        """Along the least curvature, either way, on some faces of the critical cone."""
        here, faces = self.here, [self._strong]
        inward = -np.sign(here.transposed.dot(1.0 * self._weak))
        for _ in range(_MOST_FACES):
            if not faces:
                break
            if (shift := self._convexified(held := faces.pop())) is None:
                continue
            direction = generic(here.x.size)
            direction = np.where(inward, inward * (1.5 + direction), direction)
            direction[here.form.fixed] = 0.0
            for _ in range(_INVERSE_ITERATIONS * (1 if shift <= self._flat else 10)):
                direction = self._system.solve(direction, np.zeros(held.size))[0]
                direction /= largest(direction) or 1.0
            for way in (direction, -direction) if self.is_tangent(direction, held) else ():
                yield Ray(way, held, here.multipliers)
                is_blocking = self._weak & ~held & (here.jacobian.dot(way) > ZERO)
                if is_blocking.any() and shift > self._flat:
                    faces.append(held | is_blocking)

    def axis_rays(self) -> Iterator[Ray]:
        """Along single variables without curvature, whose higher powers may differ in sign."""
        here, held = self.here, self._strong
        if here.x.size > _FEW_VARIABLES or self._convexified(held) is None:
            return
        is_flat = np.abs(dense(here.hessian)).max(axis=0) <= self._flat
        is_flat[here.form.fixed] = False
        for axis in np.eye(here.x.size)[is_flat]:
            if self.is_tangent(axis, held):
                yield from (Ray(way, held, here.multipliers) for way in (axis, -axis))

    def _newton_step(self) -> Ray | None:
        """Rows that come out with the wrong sign are exchanged. Rounding error draws no step."""
        here, held, step = self.here, self._strong | self._weak, None
        values = here.values * (np.abs(here.values) > self.rounding)
        floors, least = here.form.stated.rows.floors, -ZERO * largest(here.gradient)
        for _ in range(_EXCHANGES):
            if self._convexified(held) is None:
                return None
            slopes = here.gradient + here.transposed.dot(here.multipliers * held)
            direction, change = self._system.solve(-slopes, -values * held)
            if not largest(direction) < HUGE:
                return None
            multipliers = (here.multipliers + change) * held
            step = Ray(direction, held, np.maximum(multipliers, floors))
            signs = np.where(held, multipliers, -values - here.jacobian.dot(direction))
            is_wrong = signs - floors < least
            if not is_wrong.nonzero()[0].size:
                break
            held = held ^ is_wrong
        return step

    def _convexified(self, held: Mask) -> float | None:
        """Factorize with about the least shift that gives positive curvature along these rows."""
        is_ready = self._shift is not None and self._held.tobytes() == held.tobytes()
        if not (is_ready or self._factorize(held, _LEAST_SHIFT)):
            self._shift = self._system.reshift(self._flat * 4.0**it for it in range(20))
        return self._shift

    def _factorize(self, held: Mask, shift: float) -> bool:
        softness = np.where(held, self._softness, DROPPED)
        is_positive = self._system.factorize(self.here, softness, shift)
        self._held, self._shift = held, shift if is_positive else None
        return is_positive


def _curvatures(conditions: Conditions) -> Derivatives | None:
    """Those of the Lagrangian, which the run has usually evaluated already."""
    problem, at, y = conditions.problem, conditions.at, conditions.y
    is_flat = not (largest(y) or largest(at.gradient[conditions.stated.rows.is_free]))
    if is_flat and is_level(problem, at):  # so a system of equations never builds its Hessian
        return conditions.stated.rows.no_curvatures, np.zeros(0)
    if not problem.has_hessian:
        return None
    return at.curvatures(np.concatenate((0.0 - y if problem.maximize else y + 0.0, (1.0,))))
