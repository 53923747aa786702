"""The Lagrangian's curvature by differences: where there is no Hessian, or rounding hides it."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from degenopt._arrays import EPSILON, Matrix, Vector, eigenpairs, generic, largest, row_sizes
from degenopt._form.iterate import HUGE, Iterate
from degenopt._form.low_rank import SparsePlusLowRank
from degenopt._form.newton import NewtonSystem
from degenopt._model.fitted import CENTRAL_STEP

_MOST_DIRECTIONS = 20  # from values alone they take 230 evaluations
_INDEPENDENT_SHARE = 1e-4  # the share of a vector that must be left to count as a further direction
_CURVATURE_OVER_NOISE = 1e5  # times the noise: a second difference that has five digits
_WELL_SCALED = 30.0  # the factor by which a step may differ from the one that gives such
_STRETCHING_ROUNDS = 6  # each resolves curvatures that are 10⁵ times less than the last one's
_VALUE_STEP = 2.0**-14  # in units: a second difference's truncation is then about its rounding
# With noise, the fitted steps are as long as the function allows. Twice this is one of them.
_NOISY_VALUE_STEP = CENTRAL_STEP / 4


def sampled_hessian(
    iterate: Iterate, softness: Vector, system: NewtonSystem, is_noisy: bool
) -> tuple[Matrix, Vector]:
    """Differences along the null space of the rows that `softness` holds; 1 in other directions.

    They are taken a little inside the bounds, of gradients where those are the problem's own.
    The directions that were sampled are returned too, as orthonormal rows.
    """
    form, n = iterate.form, iterate.form.n
    identity = sparse.eye_array(n, format="csr")
    iterate.hessian = form.stored(identity)
    basis = _tangents(iterate, system) if system.factorize(iterate, softness) else np.zeros((0, n))
    if not basis.size:
        return iterate.hessian, basis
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
        step = _NOISY_VALUE_STEP if is_noisy else _VALUE_STEP
        step = step if is_differenced else problem.accuracy.precision**0.5
        margins = np.minimum(
            2 * step * np.abs(basis).max(axis=0), (problem.upper - problem.lower) / 2
        )
        is_moved = margins > _INDEPENDENT_SHARE * step
        x = np.where(
            is_moved, iterate.x.clip(problem.lower + margins, problem.upper - margins), iterate.x
        )

        def moved(direction: Vector, x: Vector = x, step: float = step) -> Vector:
            return np.asarray((x + step * direction).clip(problem.lower, problem.upper))

        if is_differenced:
            middle = value(x)

            def rise(direction: Vector) -> float:
                return value(moved(direction)) - middle  # noqa: B023

            reduced += _second_differences(rise, basis, np.array([*map(rise, basis)])) / step**2
        else:
            here = gradient(x)
            reduced += np.array([gradient(moved(it)) - here for it in basis]).dot(basis.T) / step
    curvatures, rotation = eigenpairs(np.nan_to_num(reduced + reduced.T, posinf=0, neginf=0) / 2)
    factors = np.sqrt(np.abs(curvatures - 1))[:, None] * rotation.T.dot(basis)
    signs = np.where(curvatures < 1, -1.0, 1.0)
    return form.stored(SparsePlusLowRank(identity, factors, signs)), basis


def step_by_values(
    here: Iterate, basis: Vector, reach: Vector, noise: float
) -> tuple[Vector, float]:
    """Newton's step in the span of these rows, and its gain, with the curvature of L's values.

    Where large terms cancel, a Hessian loses a curvature of 10⁻¹⁶ of its largest, but values keep
    one of 10⁻³². So the basis is turned to the principal axes, and each is stretched until its
    second difference is clear of the `noise` or it has the `reach` (after Brent, 1973, chapter 7).
    """
    problem = here.form.problem
    ahead, behind = problem.upper - here.x, here.x - problem.lower

    def rise(move: Vector) -> float:
        trial = here.moved(here.x + move, here.multipliers)
        of_rows = float(here.multipliers.dot(trial.values - here.values))
        return trial.objective - here.objective + of_rows

    def longest(moves: Vector) -> Vector:
        """The multiple of each that goes halfway to its reach, or to a bound."""
        room = np.minimum(np.where(moves > 0, ahead, behind), reach)
        is_moved = np.abs(moves) > EPSILON**0.5 * row_sizes(moves)[:, None]
        return np.asarray(np.where(is_moved, room / np.abs(2 * moves), np.inf).min(axis=1))

    wanted, found = np.full(len(basis), _VALUE_STEP), (np.zeros(here.x.size), 0.0)
    for count in range(_STRETCHING_ROUNDS):
        basis = np.where((longest(basis) >= longest(-basis))[:, None], basis, -basis)
        factors = np.minimum(wanted, longest(basis))
        if count and largest(np.log(factors)) <= np.log(_WELL_SCALED):
            break
        basis = basis * factors[:, None]
        near = np.array([rise(it) for it in basis])
        if not largest((second := _second_differences(rise, basis, near)).ravel()) < HUGE:
            break  # an axis has left the functions' domain or overflowed, so the last step stands
        curvatures, rotation = eigenpairs(second)
        basis, slopes = rotation.T.dot(basis), (near - second.diagonal() / 2).dot(rotation)
        curvatures = np.maximum(np.abs(curvatures), noise + EPSILON * largest(curvatures) + 1e-300)
        is_known = np.abs(slopes) > noise
        if not problem.accuracy.is_differenced:  # the gradient is sharper, where the step is short
            is_sharp = curvatures > _CURVATURE_OVER_NOISE / _WELL_SCALED**2 * noise
            slopes = np.where(is_sharp, basis.dot(here.lagrangian_gradient), slopes)
            is_known |= is_sharp
        step = np.nan_to_num(-slopes / curvatures) * is_known
        found = step.dot(basis), float(-step.dot(slopes) / 2)
        wanted = np.sqrt(_CURVATURE_OVER_NOISE * (noise + 1e-300) / curvatures)
    return found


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
        if (length := np.linalg.norm(vector)) > _INDEPENDENT_SHARE:
            basis = np.vstack((basis, vector / length))
        elif seed:
            break
        if len(basis) == _MOST_DIRECTIONS:
            break
    return basis


def _second_differences(rise: Callable[[Vector], float], basis: Vector, near: Vector) -> Vector:
    """`near` has the `rise` along each row of the basis."""
    result = np.empty((near.size, near.size))
    for i, j in zip(*np.triu_indices(near.size), strict=True):
        result[i, j] = result[j, i] = rise(basis[i] + basis[j]) - near[i] - near[j]
    return result
