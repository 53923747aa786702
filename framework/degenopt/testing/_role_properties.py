"""What each of the five roles must do, as functions of a known problem and a context."""

import math
from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import Literal

import numpy as np

from degenopt._arrays import EPSILON, Mask, Vector, dense, generic, largest
from degenopt._errors import InputError
from degenopt._form.iterate import Iterate
from degenopt._form.values import ActiveSets, Stabilization, Step
from degenopt._local.conditions import ULPS
from degenopt._method.context import Context
from degenopt._model.problem import Problem
from degenopt.testing._ladder import (
    NotApplicable,
    assert_bounded,
    assert_eventually,
    assert_superlinear,
    require,
)
from degenopt.testing._order import assert_order
from degenopt.testing._truth import Direction, KnownProblem

LADDER = (1e-4, 1e-5, 1e-7, 1e-9, 1e-11)  # the distances δ at which a claim is tested
STEP_LADDER = (1e-4, 1e-5, 1e-6, 1e-8, 1e-10)  # those from which a step is taken
ROUNDING = 1e-13  # an error that no property holds against a component
NARROW_GAP = 1e-6  # a slack that a fixed threshold of any use would call active
_ARRIVED = 1e-12  # a distance that counts as full accuracy
_MOST_STEPS = 80  # in which a method must get there
_SUPERLINEAR = 1.1  # an order that is clear of 1, whatever the next term of the error
_RUN_STARTS = (1e-3, -1e-3)  # two, since one quasi-Newton run in a hundred happens to slow down
_MOST_RAYS = 30  # one for each variable and active row; a larger problem gets only the usual ones
_RANK_TOLERANCE = 1e-10  # a relative singular value that is rounding error
_VANISHING_ETA = 1e-100  # an η at which any sensible power of it is small
_DIRECTIONS: tuple[Direction, ...] = ("generic", "dual", "stationary")


def vanishes_at_solutions(known: KnownProblem, context: Context) -> None:
    """The bound is zero, up to rounding, at every optimal multiplier."""
    nearby = context.eta(known.start(_ARRIVED))  # since a bound may have any factor
    for iterate in (known.start(0.0, "vertex"), known.start(0.0, "interior")):
        eta = context.eta(iterate)
        require(0 <= eta <= max(_ARRIVED, nearby / 10), f"it is {eta:.3g} at a solution")


def is_proportional_to_distance(known: KnownProblem, context: Context) -> None:
    """Theorem th:dlamz: both η/δ and δ/η stay bounded as δ → 0."""
    ladder = (*LADDER[:-1], _ARRIVED)
    rays = {f"a {it} ray": partial(known.start, direction=it) for it in _DIRECTIONS}
    for name, start in (rays | _rays_of_one_residual(known)).items():
        starts = {delta: start(delta) for delta in ladder}
        ratios = {
            d: context.eta(it) / max(known.distance(it), ROUNDING) for d, it in starts.items()
        }
        if known.distance(starts[_ARRIVED]) > ROUNDING:  # or the ray runs within the solution set
            inverses = {d: 1 / ratio if ratio else math.inf for d, ratio in ratios.items()}
            assert_bounded(f"η/δ along {name}", ratios.__getitem__, ladder)
            assert_bounded(f"δ/η along {name}", inverses.__getitem__, ladder)


def _rays_of_one_residual(known: KnownProblem) -> dict[str, Callable[[float], Iterate]]:
    """Along each, to first order, at most one entry of L_z or of the active g changes."""
    center, n, is_active = known.start(0.0, "interior"), known.problem.n, ~known.inactive
    gradients, count = known.gradients[is_active], int(is_active.sum())
    if n + count > _MOST_RAYS:
        return {}
    matrix = np.block([[dense(center.hessian), gradients.T], [gradients, np.zeros((count, count))]])
    left, values, right = np.linalg.svd(matrix)
    is_flat = values <= _RANK_TOLERANCE * values[0]
    inverse = (left[:, ~is_flat] / values[~is_flat]) @ right[~is_flat]

    def start(ray: Vector, delta: float) -> Iterate:
        step, multipliers = -delta * ray / np.linalg.norm(ray), center.multipliers.copy()
        multipliers[is_active] += step[n:]
        multipliers[known.weak] = np.maximum(multipliers[known.weak], 0.0)
        return center.moved(center.x + step[:n], multipliers)

    rays = {f"the ray of residual {at}": ray for at, ray in enumerate(inverse) if ray.any()}
    rays |= {f"flat ray {at}": ray for at, ray in enumerate(right[is_flat])}
    return {name: partial(start, ray) for name, ray in rays.items()}


def _same(what: str, found: Mask, true: Mask, delta: float) -> None:
    rows = [np.flatnonzero(mask).tolist() for mask in (found, true)]
    require(rows[0] == rows[1], f"at δ = {delta:g} it calls {rows[0]} {what}, not {rows[1]}")


def _estimate(iterate: Iterate, context: Context) -> ActiveSets:
    found = context.active_set.estimate(iterate, context)
    require(not (found.strong & found.weak).any(), "a row is both strongly and weakly active")
    return found


def finds_the_active_set(known: KnownProblem, context: Context) -> None:
    """Theorem th:Best: A = B near the solution."""

    def claim(delta: float) -> None:
        _same("active", _estimate(known.start(delta), context).active, ~known.inactive, delta)

    reach = assert_eventually(claim)
    if (
        reach < 1e-6
        and (~known.inactive & ~_estimate(known.start(10 * reach), context).active).any()
    ):
        _resolves(known, max(reach / 100, 1e-11), context)


def _resolves(known: KnownProblem, gap: float, context: Context) -> None:
    """A cut-off that is too low for some δ must fall further with δ, or it is a fixed one."""
    problem, there = known.problem, known.start(0.0)
    form, (lower, upper) = there.form, problem.limits
    for row in np.flatnonzero(known.inactive[: form.general]):
        limits, sign = (upper, 1) if form.factor[row] > 0 else (lower, -1)
        limits[form.source[row]] = there.stated.values[form.source[row]] + sign * gap
    problem = problem.within(lower, upper)
    found = _estimate(Iterate.at(problem, known.solution).with_multipliers(known.vertex), context)
    _same(f"active beside slacks of {gap:g}", found.active, ~known.inactive, 0.0)


def resolves_a_narrow_gap(known: KnownProblem, context: Context) -> None:
    """A constraint that is inactive by however little is found so, close enough to the solution."""
    if not known.inactive[: (there := known.start(0.0)).form.general].any():
        raise NotApplicable
    _same("active", _estimate(there, context).active, ~known.inactive, 0.0)
    _resolves(known, NARROW_GAP, context)  # in case the problem has none of its own


def _splits(known: KnownProblem, at: Literal["vertex", "interior"], context: Context) -> None:
    def claim(delta: float) -> None:
        if not (found := _estimate(known.start(delta, at), context)).is_split:
            raise NotApplicable
        _same("weakly active", found.weak, known.weak, delta)
        _same("strongly active", found.strong, known.strong | known.equalities, delta)

    assert_eventually(claim)


def splits_at_an_interior_multiplier(known: KnownProblem, context: Context) -> None:
    """A₀ = B₀ near a multiplier that is positive on all of B₊."""
    _splits(known, "interior", context)


def splits_at_a_vertex(known: KnownProblem, context: Context) -> None:
    """Theorem th:ID0.3: A₊ = B₊ and A₀ = B₀ even near a multiplier that is zero on part of B₊."""
    _splits(known, "vertex", context)


def adjusted(known: KnownProblem, delta: float, context: Context) -> Iterate:
    """A start at a vertex, adjusted with the true partition."""
    iterate, true = known.start(delta), ActiveSets(known.strong | known.equalities, known.weak)
    multipliers = context.adjuster.adjust(iterate, true, context)
    return iterate if multipliers is None else iterate.with_multipliers(multipliers)


def stays_near_the_multiplier_set(known: KnownProblem, context: Context) -> None:
    """The new multiplier has the right signs, and its distance is O(δ^¼) or less."""

    def ratio(delta: float) -> float:
        iterate = adjusted(known, delta, context)
        require((iterate.multipliers[~known.equalities] >= 0).all(), "a multiplier is negative")
        return float(known.distance(iterate) / delta**0.25)

    assert_bounded("δ(z, λ̂)/δ^¼", ratio, LADDER)


def leaves_the_boundary(known: KnownProblem, context: Context) -> None:
    """The new multiplier is at least ε_λ/100 on all of B₊, or 1/100 if ε_λ is infinite."""
    if not known.strong.any():
        raise NotApplicable
    wanted = (known.epsilon if known.epsilon < math.inf else 1.0) / 100

    def claim(delta: float) -> None:
        least = adjusted(known, delta, context).multipliers[known.strong].min(initial=math.inf)
        require(
            least >= wanted,
            f"at δ = {delta:g} its least on B₊ is {least:.3g}, and ε_λ is {known.epsilon:.3g}",
        )

    assert_eventually(claim)


def stabilization_vanishes(known: KnownProblem, context: Context) -> None:
    """μ ≥ 0 tends to 0 with η."""
    far, near = map(context.subproblem.stabilization, (1e-4, _VANISHING_ETA))
    require(0 <= near <= far / 10, f"μ is {far:.3g} at η = 1e-4, and {near:.3g} at η = 1e-100")


def _step(iterate: Iterate, context: Context, weight: float | None = None) -> Step:
    if weight is None:
        weight = context.subproblem.stabilization(context.eta(iterate))
    step = context.subproblem.step(iterate, Stabilization(weight, iterate.multipliers), context)
    if step is None:
        raise AssertionError(f"there is no step at η = {context.eta(iterate):.3g}")
    return step


def row_residuals(iterate: Iterate, step: Step, weight: float) -> Vector:
    """The error in the subproblem's complementarity conditions."""
    slacks = weight * (step.multipliers - iterate.multipliers)
    slacks -= iterate.values + iterate.jacobian @ step.direction
    signed = np.minimum(step.multipliers, slacks)
    return np.asarray(np.where(iterate.form.is_equality, slacks, signed))


def solves_its_constraints(known: KnownProblem, context: Context) -> None:
    """Without stabilization, the step meets the linearized constraints."""
    iterate = known.start(1e-4, "interior")
    step = _step(iterate, context, 1e-12)
    error = largest(row_residuals(iterate, step, 0.0))
    require(error <= 1e-7, f"the linearized constraints are off by {error:.3g} at δ = 1e-4")


def honours_the_stabilization(known: KnownProblem, context: Context) -> None:
    """g + g′Δz − μ(λ⁺ − λ) is ≤ 0 and complementary to λ⁺, which the hooks rely on."""
    iterate = known.start(1e-4, "interior")
    residuals = row_residuals(iterate, _step(iterate, context, 1e-2), 1e-2)
    error = largest(residuals[: iterate.form.general])  # bounds need not be stabilized
    require(error <= 1e-10, f"with μ = 0.01 the conditions are off by {error:.3g} at δ = 1e-4")


def converges_superlinearly(known: KnownProblem, context: Context) -> None:
    """From an interior multiplier, a step is O(δ), and its measured order is at least 1.1.

    A step that learns its Hessian cannot promise that order, so failing it, whole runs are judged.
    """

    def first_step(iterate: Iterate) -> Iterate:
        return _step(iterate, context.anew()).take(iterate)

    def length(delta: float) -> float:
        end = first_step(start := known.start(delta, "interior"))
        change = end.multipliers - start.multipliers
        # Within the multiplier set, the step is the rows' rounding error divided by μ, or about δ.
        within = known.null_space @ (change @ known.null_space)
        rounding = ULPS * EPSILON * largest(start.term_sizes) / delta
        others = largest(np.r_[end.x - start.x, change - within])
        return max(others, largest(within) - rounding) / delta

    assert_bounded("‖(Δz, λ⁺ − λ)‖/δ", length, STEP_LADDER)
    try:
        assert_order(first_step, known, _SUPERLINEAR)
    except (AssertionError, InputError) as of_one_step:
        faults = (_fault_of_a_run(known, delta, context.anew()) for delta in _RUN_STARTS)
        if (fault := next(faults)) and all(faults):
            raise AssertionError(f"{of_one_step}; and {fault}") from None


def _fault_of_a_run(known: KnownProblem, delta: float, context: Context) -> str | None:
    iterate = known.start(delta, "interior")
    errors = [known.distance(iterate)]
    try:
        while errors[-1] > _ARRIVED and len(errors) <= _MOST_STEPS:
            iterate = _step(iterate, context).take(iterate)
            errors.append(known.distance(iterate))
        assert_superlinear("δ", errors, _ARRIVED)
    except (AssertionError, InputError) as error:
        return str(error)
    return None


def _modelled(known: KnownProblem, deltas: tuple[float, ...], context: Context) -> list[Iterate]:
    """Points on one ray, as the iterates of one run."""
    starts = [known.start(delta, "interior") for delta in deltas]
    first = context.modelled(starts[0])
    return [first.moved(it.x, it.multipliers) for it in starts]


def is_symmetric_and_finite(known: KnownProblem, context: Context) -> None:
    """At each of several points the model gives a finite symmetric matrix, and leaves it alone."""
    points = _modelled(known, (0.1, 0.01, 0.01, 0.0), context)
    matrices = [dense(point.hessian).copy() for point in points]
    for point, matrix in zip(points, matrices, strict=True):
        require(matrix.shape == (point.x.size,) * 2, f"its matrix has the shape {matrix.shape}")
        error = largest((matrix - matrix.T).ravel()) / max(largest(matrix.ravel()), 1.0)
        require(error <= 1e-10, f"its matrix is off its transpose by {error:.3g}")
        require((dense(point.hessian) == matrix).all(), "it changed a matrix that it had returned")


def matches_the_curvature(known: KnownProblem, context: Context) -> None:
    """A faithful model returns L_zz, and any other has the curvature of the latest step."""
    first, second = _modelled(known, (2e-6, 1e-6), context)
    _, modelled = first.hessian, dense(second.hessian)
    true = dense(second.form.hessian(second.x, second.multipliers))
    if second.form.knows_curvature:
        error = largest((modelled - true).ravel()) / max(largest(true.ravel()), 1.0)
        require(error <= 1e-4, f"it is off the true Hessian by {error:.3g}")
    else:
        step = (second.x - first.x) / (np.linalg.norm(second.x - first.x) or 1.0)
        found, wanted = step @ modelled @ step, step @ true @ step
        is_damped = wanted < 0.25  # a model may keep a share of its first, positive curvature
        require(
            is_damped or abs(found / wanted - 1) <= 1e-2, f"it has {found:.3g}, not {wanted:.3g}"
        )


def flattened(known: KnownProblem, radius: float = math.inf) -> Problem:
    """A convex problem with the same solution set, undefined beyond a radius around it.

    The constraints are linearized, and the objective's curvature fades as that of √(1 + d²)
    does, which makes Newton's method overshoot.
    """
    source, center = known.problem, known.solution
    slope, values = known.start(0.0).gradient, source.constraints(center)
    away = source.x0 - center if (source.x0 != center).any() else generic(center.size)
    jacobian = dense(source.jacobian(center))

    def root(x: Vector) -> float:
        size = float(np.linalg.norm(x - center))
        return math.hypot(1.0, size) if size <= radius else math.nan

    return Problem(
        lambda x: slope @ (x - center) + root(x),
        center + 3 * away / np.linalg.norm(away),
        gradient=lambda x: slope + (x - center) / root(x),
        constraints=lambda x: values + jacobian @ (x - center),
        jacobian=lambda _: jacobian,
        hessian=lambda x, _: (
            (np.eye(x.size) - np.outer(x - center, x - center) / root(x) ** 2) / root(x)
        ),
        constraint_lower=source.constraint_lower,
        constraint_upper=source.constraint_upper,
        lower=source.lower,
        upper=source.upper,
    )


def yields_usable_iterates(known: KnownProblem, context: Context) -> None:
    """Each move is to a point where the functions are defined, and keeps λ ≥ 0."""
    for move in islice(context.globalization.moves(Iterate.at(flattened(known, 4.0)), context), 8):
        require(move.iterate.is_finite, "it moved to a point where the objective is NaN")
        require(
            (move.iterate.multipliers[~known.equalities] >= 0).all(), "a multiplier is negative"
        )


def _end_of_the_phase(start: Iterate, context: Context) -> Iterate:
    moves = list(islice(context.feasibility.moves(start, context), _MOST_STEPS + 1))
    require(len(moves) <= _MOST_STEPS, f"it has not ended after {_MOST_STEPS} moves")
    return moves[-1].iterate if moves else start


def finds_a_feasible_point(known: KnownProblem, context: Context) -> None:
    """From near the solution, the phase ends where the constraints hold."""
    violation = _end_of_the_phase(known.start(1e-2), context).infeasibility
    require(violation <= 100 * context.tol, f"it ended at a violation of {violation:.3g}")


def ends_at_the_least_violation(known: KnownProblem, context: Context) -> None:
    """Between two balls that do not meet, it ends halfway, whatever the objective."""
    n, middle = known.problem.n, known.solution
    centers = middle + np.outer([2.0, -2.0], np.eye(n)[0])
    problem = Problem(
        lambda z: 100 * z.sum(),
        middle + 3 * generic(n, known.seed),
        gradient=lambda z: np.full(n, 100.0),
        constraints=lambda z: ((z - centers) ** 2).sum(axis=1) - 1,
        jacobian=lambda z: 2 * (z - centers),
        hessian=lambda z, y: 2 * y.sum() * np.eye(n),
    )
    end = _end_of_the_phase(Iterate.at(problem), context)
    distance = largest(end.user_point - middle)
    require(end.is_locally_infeasible and distance <= 0.1, f"it ended {distance:.3g} from there")


def converges_from_afar(known: KnownProblem, context: Context) -> None:
    """From distance 3 on a convex problem, the moves come within 1e-4 of the solution."""
    least = math.inf
    for move in islice(context.globalization.moves(Iterate.at(flattened(known)), context), 300):
        least = min(least, largest(move.iterate.x - known.solution))
        if least <= 1e-4:
            return
    raise AssertionError(f"it came no nearer to the solution than {least:.3g}")
