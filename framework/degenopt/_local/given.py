"""The local model of a point as it stands, scaled by what that point alone shows."""

from collections.abc import Iterator

import numpy as np

from degenopt._arrays import (
    EPSILON,
    Mask,
    Vector,
    dense,
    entries,
    generic,
    largest,
    magnitudes,
    nonzeros,
)
from degenopt._form.iterate import Iterate
from degenopt._form.newton import DROPPED, NewtonSystem
from degenopt._form.standard import StandardForm
from degenopt._lazy import once
from degenopt._local.conditions import ULPS, Conditions
from degenopt._local.cone import ZERO, Ray
from degenopt._local.model import FLAT, LocalModel
from degenopt._local.sampled_hessian import sampled_hessian
from degenopt._model.oracle import Derivatives
from degenopt._model.pairs import Pairs
from degenopt._patterns import Pattern

_FLAT_IF_SAMPLED = 1e-4  # a curvature that the error of a difference can explain
FEW_VARIABLES = 20  # up to so many, flat directions are cheap enough to try without a suspicion
_MIXTURES = 12  # of the flat variables, that are tried where the objective has no slope either
_MOST_UNRESOLVED = 6  # directions; measuring k of them takes k²/2 evaluations in each round
_CORRECTABLE = 0.1  # a rate of leaving the held rows that corrections can make up for
_MULTIPLE_ROOT_SHARE = 0.9  # the share of x that Newton's step leaves at a tenfold root
# A value below this, in the user's units, says nothing of its variable's unit.
_UNINFORMATIVE_VALUE = 1e-15


class AsGiven(LocalModel):
    """At a regular point it costs one Hessian and one factorization.

    Attributes
    ----------
    rounding
        The error in each row's value.
    """

    def __init__(
        self,
        conditions: Conditions,
        use_hessian: bool,
        system: NewtonSystem,
        biactive: Pairs | None = None,
    ) -> None:
        curvatures = _curvatures(conditions) if use_hessian else None
        here = scaled_iterate(conditions, curvatures)
        self.rounding: Vector = conditions.rounding[here.form.source] * here.form.user_factors
        self.slope_sizes, self.is_sampled = magnitudes(here.jacobian), curvatures is None
        self._unit, self._sizes = 1 / here.form.units, np.abs(here.x)
        self._finest, self._spacing = np.minimum(self._unit, 1.0), ULPS * EPSILON * self._sizes
        self._note_vanishing(self._sizes <= EPSILON * self._unit)

        least_slack, flat = self.slope_sizes.dot(self.resolution(ZERO)), FLAT
        if not self.is_sampled:
            super().__init__(here, least_slack, ZERO, biactive)
        else:  # the gradient is then scaled to 1 however small, and so is any multiplier
            least_multiplier = np.where(-here.values <= least_slack, ZERO, np.inf)
            super().__init__(here, least_slack, least_multiplier, biactive)
            softness = np.where(self.pressed, self.softness, DROPPED)
            fitted = conditions.differences
            is_noisy = bool(fitted and fitted.noise.any() and not np.any(fitted.given_steps))
            here.hessian, self._tangents = sampled_hessian(here, softness, system, is_noisy)
            flat = _FLAT_IF_SAMPLED * max(1.0, largest(entries(here.hessian)))
        self.cone = self._cone(here, self.pressed, flat, system)

    @once
    def is_convex(self) -> bool:
        """Whether the curvature is clearly positive along the pressed rows."""
        is_convex = self.cone.is_clearly_convex()
        if is_convex and self.is_sampled:  # that shift is too large for Newton's step to keep
            self.cone.convexify(self.pressed, anew=True)
        return is_convex

    @once
    def newton(self) -> Ray | None:
        """Newton's step. It also shows which variables are vanishing."""
        _ = self.is_convex  # whose factors the step can often use
        if step := self.newton_step(self.rounding):
            after = np.abs(self.here.x + step.direction)
            self._note_vanishing(
                (after < _MULTIPLE_ROOT_SHARE * self._sizes) | (after <= EPSILON * self._unit)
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

    def keeps_to(self, direction: Vector, held: Mask) -> bool:
        """Whether a direction roughly keeps to these rows. At a vertex, none does."""
        return largest(self.here.jacobian.dot(direction)[held]) < _CORRECTABLE * largest(direction)

    def is_inconsistent(self) -> bool:
        """Whether no move would halve the violation of the linearized rows."""
        violation = self.here.violation
        left = violation + self.here.jacobian.dot(self.cone.projection(self.active))
        return largest(left * (violation != 0)) > largest(violation) / 2

    def unresolved_directions(self) -> Vector:
        """Orthonormal rows, along the active constraints, whose curvature rounding may hide.

        A Hessian's entries must cancel for that. Where they are all zero, nothing is hidden.
        """
        here = self.here
        if self.is_sampled:
            return self._tangents
        if largest(entries(here.hessian)) <= FLAT:
            return np.zeros((0, here.x.size))
        found = self.cone.flat_directions(self.active, _MOST_UNRESOLVED)
        terms = (np.abs(found) * (np.abs(found) @ magnitudes(here.hessian))).sum(axis=1)
        return found[terms > 0] if (terms > FLAT).any() else found[:0]

    @property
    def data_size(self) -> float:
        """The largest size, in the user's units, that the model's own data give to a variable.

        The data are the constant terms of the linearized active rows, as far as they exceed
        their rounding error. A strict minimum has the size that the model gives it, however large.
        """
        if self.is_convex and not self.here.has_no_objective:
            return np.inf
        here = self.here
        rows, columns, slopes = nonzeros(here.jacobian)
        constants = np.abs(here.values - here.jacobian.dot(here.x))
        constants = np.maximum(constants - ULPS * EPSILON * here.term_sizes, 0.0) * self.active
        sizes = np.minimum(constants[rows] / np.abs(slopes), self._sizes[columns])
        return largest(sizes / self._unit[columns])

    def rays(self) -> Iterator[Ray]:
        """Along flat or negative curvature; then along single variables without any, since
        their higher powers may differ in sign."""
        if self.is_convex:
            return
        here, cone, held = self.here, self.cone, self.pressed
        for ray, is_inside in cone.rays(through_flat_faces=False):
            if is_inside or not ray.is_negative:  # the bounds may clip it to a way down
                yield ray
        if here.x.size > FEW_VARIABLES or self.sides.size or not cone.convexify(held):
            return
        is_flat = np.abs(dense(here.hessian)).max(axis=0) <= cone.flat
        is_flat[here.form.fixed] = False
        directions = list(np.eye(here.x.size)[is_flat])
        if not largest(here.gradient):  # as at a start of 0, where the terms are products
            directions += [
                generic(is_flat.size, k * is_flat.size) * is_flat for k in range(_MIXTURES)
            ]
        for direction in directions:
            if self.keeps_to(direction, held):
                yield from (Ray(way, held, here.multipliers) for way in (direction, -direction))


def _curvatures(conditions: Conditions) -> Derivatives | None:
    """Those of the Lagrangian, which the run has usually evaluated already."""
    problem, at, y = conditions.problem, conditions.at, conditions.y
    if not largest(y) and conditions.has_no_objective:  # so equations never build their Hessian
        return conditions.stated.rows.no_curvatures, np.zeros(0)
    if not problem.has_hessian:
        return None
    return at.curvatures(np.concatenate((0.0 - y if problem.maximize else y + 0.0, (1.0,))))


def scaled_iterate(conditions: Conditions, curvatures: Derivatives | None) -> Iterate:
    """The point with each variable near 1, and each function's largest derivative near 1.

    `curvatures` are those of the Lagrangian, if it has any. All factors are powers of two.
    """
    stated, at, hessian = conditions.stated, conditions.at, None
    if curvatures is not None:
        pattern, entries = curvatures[0].analysed
        hessian = pattern, np.abs(entries(curvatures[1]))
    free = units = _power_of_two(_units(conditions, hessian))
    slopes = at.slope_sizes * units[at.pattern.columns]
    if stated.rows.fixed.size:
        free = units * stated.rows.is_free
        slopes[~stated.rows.is_free[at.pattern.columns]] = 0.0
    sizes = at.pattern.row_maxima(slopes)
    if hessian is not None:
        sizes[-1] = max(sizes[-1], largest(hessian[1] * hessian[0].outer(free, free)))
    scales = 1 / _power_of_two(sizes)

    form = StandardForm.of(stated, units, float(scales[-1]), scales[:-1])
    multipliers = conditions.multipliers
    if not largest(multipliers) < np.inf:
        multipliers = np.nan_to_num(multipliers)
    iterate = Iterate(form, at, form.from_stated(multipliers))
    if curvatures is not None:
        iterate.hessian = form.hessian_from(curvatures)
    return iterate


def _units(conditions: Conditions, hessian: tuple[Pattern, Vector] | None) -> Vector:
    """A variable's size; or, if that is small, the move that changes a function by its own terms.

    A constraint's terms include the gap to its nearest limit: x ≤ 4 does not make a small x its
    own unit. `hessian` has the sizes of its entries. Differences have found a better unit: the
    length over which the functions bend.
    """
    if conditions.differences:
        return conditions.differences.lengths
    at, size, stated = conditions.at, np.abs(conditions.at.x), conditions.stated
    solid = size * (size > _UNINFORMATIVE_VALUE)
    terms = at.pattern.matrix(at.slope_sizes).dot(solid)  # of each constraint, and the objective
    gaps = np.minimum(np.abs(at.values - stated.lower), np.abs(stated.upper - at.values))
    gaps = gaps[: conditions.problem.m]
    terms[:-1] += gaps * (gaps > _UNINFORMATIVE_VALUE)
    if hessian is not None:
        terms[-1] += solid.dot(hessian[0].matrix(hessian[1]).dot(solid))
    terms[~(terms > 0)] = np.inf
    rates = at.pattern.column_maxima(at.slope_sizes / terms[at.pattern.rows])
    if hessian is not None:
        rates = np.fmax(rates, np.sqrt(hessian[0].diagonal(hessian[1]) / terms[-1]))
    return np.asarray(np.maximum(size, 1 / np.fmax(rates, 1.0)))


def _power_of_two(sizes: Vector) -> Vector:
    """The next above each; 1 for a size that is 0 or not finite."""
    return np.asarray(np.ldexp(1.0, np.frexp(sizes)[1]))
