"""A stabilized primal-dual barrier method."""

import math
from collections.abc import Iterator

import numpy as np
from attrs import frozen

from degenopt.protocols import DROPPED, Context, Iterate, Move, NewtonSystem, largest, parameter
from degenopt_plugins.globalization._acceptance import Acceptance
from degenopt_plugins.globalization._barrier_step import BarrierStep, InteriorPoint
from degenopt_plugins.globalization._penalty import Penalty


@frozen
class Barrier:
    """Follow the central path with stabilized Newton steps of its own.

    The stabilization gives the barrier problem an interior and bounded multipliers even where
    the problem has neither, as with complementarity constraints or a repeated equality.

    Parameters
    ----------
    barrier
        The first barrier parameter τ. A large one smooths the problem, which tends to lead to
        better local solutions and, on large problems, to fewer steps cut short by a bound.
    stabilization
        The most that μ may be, as a multiple of τ.
    margin
        How far inside its bounds, relatively, the starting point is moved.
    """

    barrier: float = parameter(10.0, "(0, inf)")
    stabilization: float = parameter(3e-3, "(0, inf)")
    margin: float = parameter(1e-2, "(0, 0.5)")

    def moves(self, iterate: Iterate, context: Context) -> Iterator[Move]:
        point = _interior_start(iterate, self.margin, context.system)
        if point is None:
            return
        barrier, standstill = self.barrier, 0
        least_barrier = 1e-14 * min(1.0, abs(iterate.form.objective_scale))
        penalty = Penalty(point.iterate, self.stabilization * barrier)
        acceptance = Acceptance(point.violation)
        while standstill < 10:
            errors = _Errors(point)
            while errors.total(barrier) <= 20 * barrier and barrier > least_barrier:
                barrier = min(0.1 * barrier, barrier**1.5)
                acceptance.clear()
                penalty.center = point.iterate.multipliers
                penalty.limit(self.stabilization * penalty.size_factor * barrier)
            if (
                not penalty.recenter(point.iterate, point.violation, 0.1 * barrier)
                and errors.inner(barrier, penalty) <= max(errors.residual, barrier)
                and not penalty.tighten(point.iterate)
            ):
                return
            weight = penalty.weight
            found = _line_search(point, barrier, penalty, acceptance, context.system)
            if found is None:
                return
            previous, (point, length) = point.iterate, found
            standstill = standstill + 1 if point.iterate.is_beside(previous) else 0
            yield Move(point.iterate, "barrier", weight, length)


class _Errors:
    """How well a point solves the barrier problem; the dual parts relative to large multipliers."""

    def __init__(self, point: InteriorPoint) -> None:
        self._point, iterate = point, point.iterate
        multipliers = iterate.multipliers
        typical = math.sqrt(multipliers.dot(multipliers) / max(multipliers.size, 1))
        self._scale = max(1.0, typical / 100)
        self._stationarity = largest(iterate.lagrangian_gradient) / self._scale
        products = point.slacks * multipliers[iterate.form.equalities :]
        self._products = (
            (products.item(products.argmin()), products.item(products.argmax()))
            if products.size
            else None
        )
        self.residual = largest(point.residual)

    def _dual(self, barrier: float) -> float:
        least, most = self._products or (barrier, barrier)
        return max(self._stationarity, max(most - barrier, barrier - least) / self._scale)

    def total(self, barrier: float) -> float:
        return max(self._dual(barrier), self.residual)

    def inner(self, barrier: float, penalty: Penalty) -> float:
        """The error of the stabilized problem, whose constraints give way by μ(λ − center)."""
        residual = self._point.residual
        gaps = penalty.estimate(residual) - self._point.iterate.multipliers[: residual.size]
        return max(self._dual(barrier), penalty.weight * largest(gaps))


def _interior_start(iterate: Iterate, margin: float, system: NewtonSystem) -> InteriorPoint | None:
    form = iterate.form
    e, k = form.equalities, form.general
    multipliers = 1.0 - form.is_equality
    for gap in (margin, 1e-3 * margin, 1e-6 * margin):
        start = iterate.moved(iterate.inside(gap), multipliers)
        if start.is_finite:
            break
    else:
        return None
    slacks = np.maximum(-start.values[e:], 1e-100)
    slacks[: k - e] = np.maximum(slacks[: k - e], 1e-2 * form.limit_sizes[e:k])

    # With a large shift, Newton's multipliers for the equalities are the least-squares ones.
    if e:
        shift = 100 * max(1.0, float(abs(start.hessian).max()))
        if system.factorize(start, np.where(form.is_equality, 1e-8 / shift, DROPPED), shift):
            _, estimates = system.solve(-start.lagrangian_gradient, np.zeros(form.rows))
            other = start.with_multipliers(multipliers + estimates)
            if largest(estimates) <= 1e3 and other.is_finite:
                start = other
    return InteriorPoint(start, slacks)


def _line_search(
    point: InteriorPoint,
    barrier: float,
    penalty: Penalty,
    acceptance: Acceptance,
    system: NewtonSystem,
) -> tuple[InteriorPoint, float] | None:
    """Backtrack along the Newton step, with one second-order correction of its full length."""
    step = BarrierStep(point, barrier, penalty)
    shift = system.convexify(point.iterate, step.softness, penalty.damping)
    if shift is None:
        return None
    step.solve(system)
    here, slopes, length = point.measures(barrier, penalty), step.slopes(), step.longest

    def passes(trial: InteriorPoint) -> bool:
        measures = trial.measures(barrier, penalty)
        return acceptance.accepts(here, slopes, length, measures) and trial.iterate.is_finite

    for halvings in range(50):
        trial = step.point_at(length)
        accepted = passes(trial)
        if not accepted and not halvings and point.violation < trial.violation < math.inf:
            corrected = BarrierStep(point, barrier, penalty)
            corrected.solve(system, (trial.residual - point.residual) / length - step.residual_step)
            trial = corrected.point_at(corrected.longest)
            accepted = passes(trial)
        if accepted:
            if trial.violation > barrier:
                predicted = point.residual + step.residual_step
                lasting = min(math.sqrt(predicted.dot(predicted)), trial.violation)
                penalty.steer(trial.iterate, length, point.violation, lasting)
            penalty.damp(halvings, shift)
            return trial, length
        length /= 2
    return None
