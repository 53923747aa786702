"""The problem around one point, scaled by what that point alone shows."""

import numpy as np

from degenopt._arrays import Vector, largest
from degenopt._form.iterate import Iterate
from degenopt._form.standard import StandardForm
from degenopt._model.oracle import Derivatives
from degenopt._patterns import Pattern
from degenopt._verdict.conditions import Conditions

_RESIDUE = 1e-15  # a value below this, in the user's units, says nothing of its variable's unit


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

    `hessian` has the sizes of its entries. Differences have found a better unit: the length over
    which the functions bend.
    """
    if conditions.differences:
        return conditions.differences.lengths
    at, size = conditions.at, np.abs(conditions.at.x)
    solid, misses = size * (size > _RESIDUE), conditions.violations[: conditions.problem.m]
    terms = at.pattern.matrix(at.slope_sizes).dot(solid)  # of each constraint, and the objective
    terms[:-1] += misses * (misses > _RESIDUE)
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
