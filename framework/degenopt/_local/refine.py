"""The KKT point near a given point, found in units that do not depend on the user's."""

from collections.abc import Iterator
from functools import cached_property
from itertools import islice

import numpy as np
from attrs import frozen
from scipy import sparse

from degenopt._arrays import (
    EPSILON,
    Matrix,
    Vector,
    entries,
    generic,
    largest,
    row_sizes,
    scale_in_place,
)
from degenopt._form.iterate import SLOPE_PROBE, Iterate
from degenopt._form.rank import shortest_move
from degenopt._form.scaler import in_units
from degenopt._form.standard import StandardForm
from degenopt._form.values import Stabilization, Step
from degenopt._local.conditions import Conditions
from degenopt._local.estimates import with_good_multipliers, with_smaller_multipliers
from degenopt._local.magnitudes import Magnitudes
from degenopt._local.model import LocalModel
from degenopt._method.context import Context
from degenopt._method.stagnation import Stagnation

RADIUS = 1e-2  # how far, in the variables' own units, a KKT point may be and still count as near
SLACK_EXPONENT = 0.6  # of η, for an active row; Facchinei, Fischer and Kanzow allow any below 1
MULTIPLIER_EXPONENT = 0.5  # of η, for a multiplier that is not zero
_LOOKS_SOLVED = 1e-5  # a point that another solver has accepted is followed however far it leads
_LEAST_RESIDUAL = 1e-15  # rounding error, in natural units
_SHARP_RESIDUAL = 1e-9  # one that is small enough to decide all five conditions
_REFINED = 1e-6  # a larger residual after refinement means that no KKT point is near
_MOST_IDLE_STEPS = 20  # steps without progress, after which refinement ends
_PATIENCE_WHEN_SHARP = 2  # the same once the residual is sharp
_PROGRESS_RATIO = 0.7  # the share of the best residual that a step must get under
_MOST_STEPS = 100  # enough to reach rounding error at a linear rate of 0.7
_ASTRAY = 10.0  # a multiple of the radius from which steps do not come back
# The factor by which new units may change a residual without calling for more steps.
_SAME_RESIDUAL_FACTOR = 10.0
_NEWTON_SOFTNESS = 1e-14  # a μ that only keeps dependent rows from making the system singular
_NEWTON_STEPS = 6  # from near a regular solution, Newton's method needs no more
_LARGE_MULTIPLIER = 1e3  # one that, unless it is needed, would distort the natural units
_PASSES = 4  # refining can show a zero to be a trace amount, which then needs refining itself


@frozen(slots=False)
class Measured:
    """A point in its natural units, and which of its small values are zeros."""

    iterate: Iterate
    magnitudes: Magnitudes

    @property
    def is_kkt_point(self) -> bool:
        return residual(self.iterate) <= _REFINED

    @cached_property
    def uncertainty(self) -> float:
        """The shortest move that would close the active rows' residuals and their rounding.

        It is about their square root where gradients vanish, or become dependent, in the limit.
        """
        iterate = self.iterate
        rows = np.flatnonzero(iterate.form.is_equality | (iterate.multipliers >= -iterate.values))
        values = iterate.values[rows]
        values *= np.abs(values) > _LEAST_RESIDUAL * iterate.term_sizes[rows]
        values += _LEAST_RESIDUAL * iterate.term_sizes[rows] * generic(rows.size)
        return largest(shortest_move(sparse.csr_array(iterate.jacobian)[rows], values))


def measured(iterate: Iterate, given: Vector, is_coarse: bool = False) -> Measured:
    """`given` is the user's point, from which this one may have been refined."""
    magnitudes = Magnitudes(iterate := _normalized(iterate), given, is_coarse)
    return Measured(
        _normalized(in_units(iterate, np.rint(np.log2(magnitudes.units())))), magnitudes
    )


def _normalized(iterate: Iterate) -> Iterate:
    """The point with each function divided by its gradient's size, or by its curvature if larger.

    Curvature gives a gradient that vanishes something to be small against.
    """
    problem, here = iterate.form.problem, iterate.evaluation
    there = iterate.moved(iterate.nudged(SLOPE_PROBE), iterate.multipliers).evaluation
    is_free = 1.0 * iterate.form.stated.rows.is_free  # a fixed variable has no natural unit

    def steepest(jacobian: Matrix, gradient: Vector) -> Vector:
        of_rows = row_sizes(scale_in_place(jacobian.copy(), is_free))
        return np.append(of_rows, largest(np.where(is_free, gradient, 0.0)))

    slopes = steepest(here.jacobian, here.gradient)
    curvatures = steepest(there.jacobian - here.jacobian, there.gradient - here.gradient)
    slopes, curvatures = np.nan_to_num([slopes, curvatures / SLOPE_PROBE], posinf=0.0)
    sizes = np.maximum(slopes, curvatures)
    constants = np.nan_to_num(np.abs(np.r_[here.values[: problem.m], 0.0]), posinf=0.0)
    sizes = np.where(sizes > 0, sizes, np.where(constants > 0, constants, 1.0))
    return iterate.in_form(StandardForm(problem, float(1 / sizes[-1]), 1 / sizes[:-1]))


def residual(iterate: Iterate) -> float:
    """η in the maximum norm, which does not grow with the size of the model."""
    return max(largest(iterate.lagrangian_gradient), largest(iterate.complementarity))


def distance(iterate: Iterate, given: Vector) -> float:
    """From a point in the user's units, in the iterate's.

    A fixed variable has no natural unit, and a zero's rounding error is no move.
    """
    form, x = iterate.form, iterate.user_point
    units = np.where(form.stated.rows.is_free, form.units, np.maximum(form.units, 1.0))
    is_residue = np.maximum(np.abs(x) / EPSILON, np.abs(given)) <= EPSILON * largest(given)
    return _distance(x / units, np.where(is_residue, x, given) / units)


def _distance(x: Vector, other: Vector) -> float:
    return largest((x - other) / np.maximum(1.0, np.abs(other)))


def refined(start: Iterate, context: Context) -> Measured:
    """The most accurate point that polishing reaches without leaving the neighbourhood."""
    given = start.user_point
    start = with_good_multipliers(_normalized(start), context)
    point = _settled(measured(start, given), given, _looks_solved(start), context)
    if point.is_kkt_point and point.uncertainty <= RADIUS:
        return point
    conditions = Conditions.of(start.form.original, given, start.user_multipliers[0])
    if not conditions.error_at(_LOOKS_SOLVED) <= _LOOKS_SOLVED:
        return point
    # Where no multiplier exists, as between two discs that touch, the error looks the same at
    # every scale. The solver's own check has passed the point, so its small values are zeros.
    coarse = measured(start, given, is_coarse=True).iterate
    best = _sharpest(with_good_multipliers(coarse, context), np.inf, context)
    return measured(best, given, is_coarse=True)


def _settled(point: Measured, given: Vector, is_accepted: bool, context: Context) -> Measured:
    """Polish and measure by turns, until the point is as sharp in its new units."""
    settled: Measured | None = None  # a KKT point, if only in the units of an earlier pass
    for _ in range(_PASSES):
        start = with_good_multipliers(point.iterate, context)
        start = with_smaller_multipliers(start, context, _LARGE_MULTIPLIER) or start
        is_accepted = is_accepted or _looks_solved(start)
        best = _sharpest(start, np.inf if is_accepted else RADIUS, context)
        point = measured(best, given)
        if residual(best) > _REFINED:
            return settled or point
        settled = Measured(best, point.magnitudes)
        if residual(point.iterate) <= max(
            _SAME_RESIDUAL_FACTOR * residual(best), _SAME_RESIDUAL_FACTOR * _LEAST_RESIDUAL
        ):
            return point
    return point if point.is_kkt_point or settled is None else settled


def _looks_solved(iterate: Iterate) -> bool:
    """By the measure of an interior-point solver, whose complementarity is a product."""
    products = iterate.multipliers * np.minimum(np.abs(iterate.values), 1.0)
    violations = iterate.violation / iterate.form.limit_sizes
    return largest(np.r_[iterate.lagrangian_gradient, violations, products]) <= _LOOKS_SOLVED


def _sharpest(start: Iterate, radius: float, context: Context) -> Iterate:
    """Stabilized steps suit dependent gradients, and Newton's own a flowsheet's tiny pivots."""
    start = _in_one_solve(start)
    best = _best_of((move.iterate for move in context.algorithm.run(start, context)), start, radius)
    if residual(best) > _SHARP_RESIDUAL:
        best = min(best, _best_of(_newton(start, context), start, radius), key=residual)
    if largest(best.violation) > _LEAST_RESIDUAL and residual(best) <= _SHARP_RESIDUAL:
        # Rounding in L_z may hide a trace amount that a few more steps would bring out.
        sharp = (it for it in _newton(best, context) if residual(it) <= _SHARP_RESIDUAL)
        return next((it for it in sharp if largest(it.violation) <= _LEAST_RESIDUAL), best)
    return best


def _in_one_solve(start: Iterate) -> Iterate:
    """Newton's step on the active rows, if that is all it takes. It spares a linear program's
    vertex the degenerate QP, which is slow."""
    if not _rounding(start) < (eta := residual(start)) <= _REFINED or entries(start.hessian).any():
        return start
    if not (step := LocalModel(start, eta**SLACK_EXPONENT, eta**MULTIPLIER_EXPONENT).newton_step()):
        return start
    trial = start.moved(start.x + step.direction, step.multipliers)
    is_done = residual(trial) <= _rounding(trial) and largest(step.direction) <= _REFINED
    return trial if is_done else start


def _rounding(iterate: Iterate) -> float:
    return _LEAST_RESIDUAL * max(1.0, largest(iterate.x), largest(iterate.multipliers))


def newton_step(iterate: Iterate, context: Context) -> Step | None:
    stabilization = Stabilization(_NEWTON_SOFTNESS, iterate.multipliers, _NEWTON_SOFTNESS)
    return context.subproblem.step(iterate, stabilization, context)


def _newton(iterate: Iterate, context: Context) -> Iterator[Iterate]:
    for _ in range(_NEWTON_STEPS):
        step = newton_step(iterate, context)
        if step is None or not (iterate := step.take(iterate)).is_finite:
            return
        yield iterate


def _best_of(steps: Iterator[Iterate], start: Iterate, radius: float) -> Iterate:
    best, stagnation = start, Stagnation(_PROGRESS_RATIO, residual(start))
    rounding = _rounding(start)
    for iterate in islice(steps, _MOST_STEPS if residual(start) > rounding else 0):
        moved = _distance(iterate.x, start.x)
        error = residual(iterate) if moved <= radius else np.inf
        stagnation.note(error)
        best = iterate if error < residual(best) else best
        patience = _PATIENCE_WHEN_SHARP if residual(best) <= _SHARP_RESIDUAL else _MOST_IDLE_STEPS
        if residual(best) <= rounding or moved > _ASTRAY * radius or stagnation.idle >= patience:
            break
    return best
