"""The problem around one point, scaled by what that point alone shows."""

import numpy as np

from degenopt._arrays import (
    Matrix,
    Vector,
    entries,
    largest,
    magnitudes,
    nonzeros,
    row_sizes,
    scale_in_place,
)
from degenopt._form.iterate import Evaluation, Iterate
from degenopt._form.standard import StandardForm
from degenopt._model.rescaled import RescaledProblem
from degenopt._verdict.conditions import Conditions

_RESIDUE = 1e-15  # a value below this, in the user's units, says nothing of its variable's unit


def scaled_iterate(conditions: Conditions, hessian: Matrix | None) -> Iterate:
    """The point with each variable near 1, and each function's largest derivative near 1.

    `hessian` is that of ±f + y·c, and is overwritten. All factors are powers of two.
    """
    problem, at = conditions.problem, conditions.at
    units = _power_of_two(_units(conditions, hessian))
    inner = Evaluation(RescaledProblem(problem, units), at.x / units)
    inner.objective, inner.gradient = at.objective, at.gradient * units
    inner.values = np.concatenate((at.values[: problem.m], inner.x))
    inner.jacobian = scale_in_place(at.jacobian.copy(), units * (problem.lower < problem.upper))
    steepest = largest(inner.gradient[problem.lower < problem.upper])
    if hessian is not None:
        free = units * (problem.lower < problem.upper)
        steepest = max(steepest, largest(entries(scale_in_place(hessian, free, free))))
    sizes = _power_of_two(np.append(row_sizes(inner.jacobian), steepest))
    form = StandardForm(inner.problem, 1 / sizes.item(-1), 1 / sizes[:-1])
    stacked = conditions.multipliers.copy()
    stacked[problem.m :] *= units
    iterate = Iterate(form, inner, form.from_user(np.nan_to_num(stacked)))
    if hessian is not None:
        entries(hessian)[:] /= sizes[-1]
        iterate.hessian = form.stored(hessian)
    return iterate


def _units(conditions: Conditions, hessian: Matrix | None) -> Vector:
    """A variable's size; or, if that is small, the move that changes a function by its own terms.

    Differences have found a better one: the length over which the functions bend.
    """
    at, size = conditions.at, np.abs(conditions.at.x)
    if conditions.differences:
        return conditions.differences.lengths
    reach, solid = np.ones(size.size), size * (size > _RESIDUE)
    rows, columns, slopes = nonzeros(at.jacobian)
    misses = conditions.violations[: conditions.problem.m]
    terms = (magnitudes(at.jacobian).dot(solid) + misses * (misses > _RESIDUE))[rows]
    np.fmin.at(reach, columns, np.where(terms > 0, terms / np.abs(slopes), 1.0))
    variation = np.abs(at.gradient).dot(solid)
    if hessian is not None and (variation := variation + solid.dot(magnitudes(hessian).dot(solid))):
        reach = np.fmin(reach, np.sqrt(variation / np.abs(hessian.diagonal())))
    if variation:
        reach = np.fmin(reach, variation / np.abs(at.gradient))
    return np.asarray(np.maximum(size, reach))


def _power_of_two(sizes: Vector) -> Vector:
    """The next above each; 1 for a size that is 0 or not finite."""
    return np.asarray(np.ldexp(1.0, np.frexp(sizes)[1]))
