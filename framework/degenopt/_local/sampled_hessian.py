"""The Lagrangian's curvature along the active constraints, for a problem without a Hessian."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from degenopt._arrays import Matrix, Vector, generic, largest
from degenopt._form.iterate import Iterate
from degenopt._form.low_rank import SparsePlusLowRank
from degenopt._form.newton import NewtonSystem

_MOST_DIRECTIONS = 20  # from values alone they take 230 evaluations
_NEW = 1e-4  # the share of a vector that must be left to count as a further direction
_VALUE_STEP = 2.0**-14  # in units: a second difference's truncation is then about its rounding


def sampled_hessian(iterate: Iterate, softness: Vector, system: NewtonSystem) -> Matrix:
    """Differences along the null space of the rows that `softness` holds; 1 in other directions.

    They are taken a little inside the bounds, of gradients where those are the problem's own.
    """
    form, n = iterate.form, iterate.form.n
    identity = sparse.eye_array(n, format="csr")
    iterate.hessian = form.stored(identity)
    basis = _tangents(iterate, system) if system.factorize(iterate, softness) else np.zeros((0, n))
    if not basis.size:
        return iterate.hessian
    problem, reduced = form.problem, np.zeros((len(basis),) * 2)
    y = form.to_user(iterate.multipliers)[: problem.m] * abs(form.objective_scale)
    pieces: list[tuple[bool, Callable[[Vector], float], Callable[[Vector], Vector]]] = [
        (
            problem.accuracy.differenced_gradient,
            lambda x: form.objective_scale * problem.objective(x),
            lambda x: form.objective_scale * problem.gradient(x),
        ),
        (
            problem.accuracy.differenced_jacobian,
            lambda x: float(y.dot(problem.constraints(x))),
            lambda x: np.asarray(y @ problem.jacobian(x)),
        ),
    ]
    for is_differenced, value, gradient in pieces[: 1 + y.any()]:
        step = _VALUE_STEP if is_differenced else problem.accuracy.precision**0.5
        margins = np.minimum(
            2 * step * np.abs(basis).max(axis=0), (problem.upper - problem.lower) / 2
        )
        is_moved = margins > _NEW * step
        x = np.where(
            is_moved, iterate.x.clip(problem.lower + margins, problem.upper - margins), iterate.x
        )

        def moved(direction: Vector, x: Vector = x, step: float = step) -> Vector:
            return np.asarray((x + step * direction).clip(problem.lower, problem.upper))

        if is_differenced:
            reduced += _second_differences(lambda it: value(moved(it)), basis) / step**2  # noqa: B023
        else:
            here = gradient(x)
            reduced += np.array([gradient(moved(it)) - here for it in basis]).dot(basis.T) / step
    curvatures, rotation = np.linalg.eigh(
        np.nan_to_num(reduced + reduced.T, posinf=0, neginf=0) / 2
    )
    factors = np.sqrt(np.abs(curvatures - 1))[:, None] * rotation.T.dot(basis)
    return form.stored(SparsePlusLowRank(identity, factors, np.where(curvatures < 1, -1.0, 1.0)))


def _tangents(iterate: Iterate, system: NewtonSystem) -> Vector:
    """Orthonormal rows: the projection of the gradient, and then of generic vectors."""
    form = iterate.form
    basis = np.zeros((0, form.n))
    for seed in range(min(form.n, _MOST_DIRECTIONS) + 1):
        vector = generic(form.n, seed * form.n) if seed else iterate.gradient
        for _ in range(1 if seed else 2):  # the first leaves little of a gradient but its rounding
            vector = vector / (largest(vector) or 1.0)
            vector[form.fixed] = 0.0
            vector = system.solve(vector, np.zeros(form.rows))[0]
        vector -= basis.dot(vector).dot(basis)
        if (length := np.linalg.norm(vector)) > _NEW:
            basis = np.vstack((basis, vector / length))
        elif seed:
            break
        if len(basis) == _MOST_DIRECTIONS:
            break
    return basis


def _second_differences(function: Callable[[Vector], float], basis: Vector) -> Vector:
    here = function(0 * basis[0])
    ahead = np.array([function(it) for it in basis]) - here
    result = np.diag(ahead + [function(-it) - here for it in basis])
    for i, j in zip(*np.triu_indices(len(basis), 1), strict=True):
        result[i, j] = result[j, i] = function(basis[i] + basis[j]) - here - ahead[i] - ahead[j]
    return result
