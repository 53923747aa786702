"""The search for a better point beside one that meets the KKT conditions.

Derivatives only propose the directions. What counts is the functions' own values along them.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from degenopt._arrays import EPSILON, Mask, Vector, generic, largest, magnitudes
from degenopt._form.iterate import Iterate
from degenopt._form.newton import DROPPED, Analysis, NewtonSystem
from degenopt._method.registry import resolve
from degenopt._model.noise import DEVIATIONS, noise, probe_direction
from degenopt._verdict.conditions import SPACINGS, ULPS, Conditions
from degenopt._verdict.local_model import scaled_iterate
from degenopt._verdict.sampled_hessian import sampled_hessian

# These are sizes in the scaled problem, whose largest slope or curvature is about 1.
_SOFTNESS = 1e-14  # of a row that is held active: dependent rows need some
_SOFTNESS_IF_DIFFERENCED = 1e-9
_ZERO = 1e-7  # a slack, a multiplier or a rate that counts as none
_FLAT = 1e-7  # a curvature that the error in the multipliers can explain
_FLAT_IF_SAMPLED = 1e-4  # or the error of a difference
_LEAST_SHIFT = 1e-10  # keeps Newton's step finite along a flat direction
_EXCHANGES = 4  # of active rows for Newton's step; more would be needed only far from a solution
_MOST_FACES = 8  # the least curvature on a cone is NP-hard to find, so the search is cut off
_INVERSE_ITERATIONS = 3  # each multiplies the share of the least curvature by 100 or more, if flat
_VANISHING = 0.9  # the share of x that Newton's step leaves at a tenfold root
_DIFFERENCED_ACCURACY = 20.0  # times tol: about how finely differences place x
_TANGENT = 0.1  # a rate of leaving the active rows that the corrections can make up for
_GROWTH = 4.0  # from one trial length to the next
_FARTHEST = 10.0  # times a variable's size: where a search ends that has found everything level
_CORRECTIONS = 8  # of a trial point, back to the active rows
_PRICE_MARGIN = 1e3  # on a new violation: where rows are dependent, their multipliers underprice it
_CONTRACTION = 0.1  # of the violation in one Newton step; at a double root it is 0.25


class Better(NamedTuple):
    """A point that refutes another, and whether Newton's step led there or the curvature did."""

    iterate: Iterate
    is_newtons: bool


def own_system(analysis: Analysis | None = None) -> NewtonSystem:
    """A Newton system with the default linear solver, whichever a run has chosen."""
    return NewtonSystem(resolve("linear_solver", "by-size"), analysis)


class Neighbourhood:
    """The directions from a point that may lead down, and the test of each."""

    def __init__(
        self, conditions: Conditions, tol: float, use_hessian: bool, system: NewtonSystem
    ) -> None:
        problem, y, hessian = conditions.problem, conditions.y, None
        self._conditions, self._tol = conditions, tol
        self._system = system
        if use_hessian and problem.has_hessian:
            hessian = problem.hessian(conditions.at.x, -y if problem.maximize else y)
            hessian = -hessian if problem.maximize else hessian
        self.here = here = scaled_iterate(conditions, hessian)
        form, slacks = here.form, -here.values
        self._is_vanishing = np.abs(here.user_point) <= EPSILON
        is_touching = slacks <= magnitudes(here.jacobian).dot(self._resolution(_ZERO))
        # Without the curvature, the gradient is scaled to 1 however small, and so is a multiplier.
        is_pressed = is_touching if hessian is None else here.multipliers > slacks
        self._strong = form.is_equality | (is_pressed & (here.multipliers > _ZERO))
        self._weak = ~self._strong & is_touching
        self._held_softness = np.full(form.rows, _SOFTNESS)
        if problem.accuracy.differenced_jacobian:  # rows that differ by their errors are dependent
            self._held_softness[: form.general] = _SOFTNESS_IF_DIFFERENCED
        self._flat = _FLAT if hessian is not None else _FLAT_IF_SAMPLED
        if hessian is None:
            here.hessian = sampled_hessian(here, self._softness(self._strong), self._system)

        scales = np.concatenate((np.ones(problem.m), 1 / form.units))[form.source]
        self._rounding = conditions.rounding[form.source] * scales * np.abs(form.factor)
        self._tolerated = np.abs(here.violation) + self._rounding
        self._prices = np.abs(here.multipliers)
        slope_terms = conditions.slope_terms * form.units * abs(form.objective_scale)
        self._slope_terms = np.minimum(slope_terms, 1.0)  # large multipliers only cancel each other
        terms = abs(here.objective) + np.abs(here.gradient).dot(np.abs(here.x))
        self._blur = ULPS * problem.accuracy.precision * terms + self._prices.dot(self._rounding)
        if conditions.differences:
            self._blur += DEVIATIONS * conditions.differences.noise[-1] * abs(form.objective_scale)

    def better_point(self) -> Better | None:
        """A point that is better beyond `tol` and beyond rounding, if one is found."""
        here = self.here
        is_convex = self._system.factorize(here, self._softness(self._strong), -self._flat)
        if step := self.newton_step(is_factorized=is_convex and not self._weak.any()):
            direction, multipliers, held = step
            full = here.moved(here.x + direction, multipliers)
            self._is_vanishing = (np.abs(full.x) < _VANISHING * np.abs(here.x)) | (np.abs(full.user_point) <= EPSILON)
            if self._is_more_feasible(full) and (found := self._if_solution(full)):
                return Better(found, True)
            length = self._first_length(direction)
            is_worth_trying = self._has_objective and (
                length <= 1 or self._is_along(direction, held)
            )
            if found := is_worth_trying and self._search(direction, length, held, multipliers):
                if self._exceeds(found, math.sqrt(self._tol)):
                    return Better(found, True)
                if found := self._if_solution(found):
                    return Better(found, True)
        if is_convex or not self._has_objective:
            return None
        for direction, held in self._curved_directions():
            length = 2 / largest(direction / self._resolution(math.sqrt(self._tol)))
            if found := self._search(direction, length, held, here.multipliers, is_newtons=False):
                return Better(found, False)
        return None

    @cached_property
    def _has_objective(self) -> bool:
        here = self.here
        return bool(here.gradient.any()) or (
            here.moved(here.nudged(0.1), here.multipliers).objective != here.objective
        )

    def newton_step(self, is_factorized: bool = False) -> tuple[Vector, Vector, Mask] | None:
        """The SQP step, its multipliers and its active rows. Rounding error draws no step."""
        here, system, held = self.here, self._system, self._strong | self._weak
        values, step = here.values * (np.abs(here.values) > self._rounding), None
        for _ in range(_EXCHANGES):
            if (
                not is_factorized
                and system.convexify(here, self._softness(held), _LEAST_SHIFT) is None
            ):
                break
            multipliers, is_factorized = here.multipliers * held, False
            slopes = here.gradient + here.transposed.dot(multipliers)
            direction, change = system.solve(-slopes, -values * held)
            multipliers = (multipliers + change) * held
            signs = np.where(held, multipliers, -values - here.jacobian.dot(direction))
            is_wrong = ~here.form.is_equality & (signs < -self._tol * largest(here.gradient))
            multipliers[here.form.equalities :].clip(0.0, out=multipliers[here.form.equalities :])
            step = (
                (direction, multipliers, held) if math.isfinite(direction.dot(direction)) else step
            )
            if not is_wrong.any():
                break
            held = held ^ is_wrong
        return step

    def _curved_directions(self) -> Iterator[tuple[Vector, Mask]]:
        """Those of least curvature, either way, on some faces of the critical cone."""
        here, system, faces = self.here, self._system, [self._strong]
        inward = -np.sign(here.transposed.dot(1.0 * self._weak))
        for _ in range(_MOST_FACES):
            if not faces:
                return
            held = faces.pop()
            shifts = self._flat * _GROWTH ** np.arange(20)
            shift = next(
                (it for it in shifts if system.factorize(here, self._softness(held), it)), None
            )
            if shift is None:
                continue
            direction = generic(here.x.size)
            direction = np.where(inward, inward * (1.5 + direction), direction)
            direction[here.form.fixed] = 0.0
            for _ in range(_INVERSE_ITERATIONS * (1 if shift == self._flat else 4)):
                direction = system.solve(direction, np.zeros(held.size))[0]
                direction /= largest(direction) or 1.0
            rates = here.jacobian.dot(direction)
            if not self._is_along(direction, held):
                continue
            for sign in (1.0, -1.0):
                yield sign * direction, held
                is_blocking = self._weak & ~held & (sign * rates > _ZERO)
                if is_blocking.any() and shift > self._flat:
                    faces.append(held | is_blocking)

    def _is_along(self, direction: Vector, held: Mask) -> bool:
        """Whether a direction keeps to these rows. At a vertex, none does."""
        return largest(self.here.jacobian.dot(direction)[held]) < _TANGENT * largest(direction)

    def _first_length(self, direction: Vector) -> float:
        """1, or a power of four at which the move is small, but not below `tol`."""
        fine, coarse = (
            largest(direction / self._resolution(it)) or 1.0
            for it in (self._tol, math.sqrt(self._tol))
        )
        return max(1 / fine, _GROWTH ** -max(math.floor(math.log(coarse, _GROWTH)), 0))

    def _resolution(self, accuracy: float) -> Vector:
        """The move of each variable that is small at this accuracy.

        It is relative to the variable's size; or to the user's unit, if that is smaller or if
        Newton's step takes the variable towards zero.
        """
        unit = 1 / self.here.form.units
        scale = np.where(self._is_vanishing, unit, np.minimum(unit, 1.0))
        return np.asarray(np.maximum(accuracy * scale, ULPS * EPSILON * np.abs(self.here.x)))

    def _exceeds(self, trial: Iterate, accuracy: float) -> bool:
        return bool((np.abs(trial.x - self.here.x) > self._resolution(accuracy)).any())

    def _is_more_feasible(self, trial: Iterate) -> bool:
        """Whether x is further than `tol` from a constraint, and Newton's step all but ends that."""
        reach = magnitudes(self.here.jacobian).dot(self._resolution(self._tol))
        before, after = (np.abs(it.violation) - self._rounding for it in (self.here, trial))
        return bool((before > reach).any()) and after.max() < _CONTRACTION * before.max()

    def _if_solution(self, trial: Iterate) -> Iterate | None:
        """The point, if the KKT conditions hold there with its multipliers or with the old ones.

        Where a problem is degenerate they may not, and then Newton's step is no guide.
        """
        problem = self._conditions.problem
        if self._conditions.differences:  # the test would cost a gradient, and be less sharp
            return trial if self._exceeds(trial, _DIFFERENCED_ACCURACY * self._tol) else None
        for point in (trial, trial.with_multipliers(self.here.multipliers)):
            if Conditions(problem, point.user_point, point.user_multipliers[0]).error <= self._tol:
                return point
        return None

    def _search(
        self,
        direction: Vector,
        length: float,
        held: Mask,
        multipliers: Vector,
        is_newtons: bool = True,
    ) -> Iterate | None:
        """The lowest of ever farther points, up to the first rise, if it gains.

        The held rows keep their values; along Newton's step, these fall to zero at length 1.
        """
        here, best, most, lowest, last = self.here, None, 0.0, 0.0, self.here.x
        reach = _FARTHEST * np.maximum(np.abs(here.x), np.maximum(1 / here.form.units, 1.0))
        while ((trial := here.moved(here.x + length * direction, multipliers)).x != last).any():
            wanted = here.values * max(1 - length * is_newtons, 0.0)
            rise = (
                trial.objective - here.objective + (multipliers * held).dot(trial.values - wanted)
            )
            if not rise <= lowest + self._blur:  # as it would be after the corrections
                if is_newtons and last is here.x and self._exceeds(trial, _GROWTH * self._tol):
                    length /= _GROWTH  # the step may only have been too long
                    continue
                break
            is_level = rise >= -self._blur and not 1 / _GROWTH**2 < length < 1
            lowest, last = min(lowest, rise), trial.x
            length *= _GROWTH**2 if is_level else _GROWTH
            gain = self._gain(trial := self._corrected(trial, held, wanted))
            is_far = largest((last - here.x) / reach) > (1.0 if gain <= most else 1 / self._tol)
            if gain > most:
                best, most = trial, gain
            elif best or not (np.abs(trial.violation) <= self._tolerated + _ZERO).all():
                break
            if is_far:
                break
        is_refuted = best and self._exceeds(best, self._tol) and most > self._objective_noise
        return best if is_refuted else None

    def _corrected(self, trial: Iterate, held: Mask, wanted: Vector) -> Iterate:
        """The point with the held rows brought back to these values, by the factorization at hand."""
        previous = math.inf
        for _ in range(_CORRECTIONS):
            gaps = np.where(held, trial.values - wanted, 0.0)
            if (np.abs(gaps) <= self._rounding).all() or not (size := largest(gaps)) < previous / 2:
                break
            move = self._system.solve(np.zeros(trial.x.size), -gaps)[0]
            trial, previous = trial.moved(trial.x + move, trial.multipliers), size
        return trial

    def _gain(self, trial: Iterate) -> float:
        """The fall in the objective, less what violation, rounding and `tol` can account for."""
        here, move = self.here, trial.x - self.here.x
        violations, distance = np.abs(trial.violation), np.abs(move)
        cost = self._prices.dot(np.maximum(violations - np.abs(here.violation), 0.0))
        cost += _PRICE_MARGIN * (self._prices + 1).dot(np.maximum(violations - self._tolerated, 0))
        small = np.minimum(distance, self._resolution(self._tol)) + self._tol * distance
        cost += self._slope_terms.dot(small) + self._blur
        return float(here.objective - trial.objective - cost)

    @cached_property
    def _objective_noise(self) -> float:
        """What cancels inside the functions, in the units of a gain."""
        here, problem = self.here, self.here.form.problem
        direction = probe_direction(here.x, problem.lower, problem.upper, np.abs(here.x))

        def batch(points: list[Vector]) -> list[Vector]:
            moved = (here.moved(it, here.multipliers) for it in points)
            return [np.array([it.objective + it.multipliers.dot(it.values)]) for it in moved]

        return DEVIATIONS * noise(batch, here.x, direction, SPACINGS).item()

    def stays_violated(self) -> bool:
        """Whether the linearized constraints contradict each other, beyond their own noise."""
        here, held = self.here, self._strong | self._weak
        if self._system.convexify(here, self._softness(held), _LEAST_SHIFT) is None:
            return False
        move = self._system.solve(np.zeros(here.x.size), -here.violation)[0]
        left = np.abs(here.violation + here.jacobian.dot(move)) * (here.violation != 0)
        return bool(largest(left) > largest(here.violation) / 2)

    def _softness(self, held: Mask) -> Vector:
        return np.where(held, self._held_softness, DROPPED)
