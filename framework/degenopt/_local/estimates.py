"""Multipliers for a point whose own do not fit, or have run away."""

import math
from collections.abc import Iterator

import numpy as np

from degenopt._arrays import EPSILON, Mask, largest, magnitudes
from degenopt._form.iterate import Iterate
from degenopt._form.quadratic import BOUND_SOFTNESS, QuadraticProgram
from degenopt._method.context import Context

_WEIGHTS = 1e-8, 1e-11, 1e-14, 1e-17  # beside the squares of the Jacobian's singular values
_LEAST_MISFIT = 1e-13  # relative; no estimate improves on it
_FITS = 1e-6  # a KKT error, a violation or a slack that another solver would have accepted
HUGE_MULTIPLIER = 1e6  # relative to ∇φ
_SMALLER_SHARE = 1e-3  # of its terms, that an estimate may have if it is to replace it
_DOUBTFUL = _FITS / EPSILON  # terms whose rounding could hide a KKT error that matters
_BALANCED = 1e-4  # the share of ∇φ that multipliers may leave at what passes for a solution


def scaled_error(iterate: Iterate, enough: float = math.inf) -> float:
    """The KKT error of the scaled problem, or a part of it above `enough`."""
    scale, e = iterate.slope_size, iterate.form.equalities
    if (error := iterate.stationarity / scale) > enough:
        return error
    rows = iterate.values / iterate.form.limit_sizes
    np.maximum(rows[e:], iterate.multipliers[e:] / -scale, out=rows[e:])
    error = max(error, largest(rows))
    return error if math.isfinite(error + iterate.objective) else math.inf


def estimates(
    iterate: Iterate, context: Context, is_inactive: Mask | bool = False
) -> Iterator[Iterate]:
    """The point with multipliers that fit ever better, and are no larger than that takes.

    With the identity for its Hessian and −slack² for g, the QP is the dual of minimizing
    ½‖L_z‖² + Σ λᵢ·slackᵢ² over λ ≥ 0. Its stabilization is relaxed step by step, so that nearly
    dependent gradients need not inflate the estimate. A row that `is_inactive` counts as far off.
    """
    form = iterate.form
    slacks = np.where(form.is_equality, 0.0, np.maximum(-iterate.values, 0.0))
    slacks = np.maximum(slacks, is_inactive)
    values = -slacks * np.minimum(slacks, 1.0)
    iterate = iterate.with_multipliers(np.zeros(form.rows))
    for weight in _WEIGHTS:
        softness = np.where(np.arange(form.rows) < form.general, weight, BOUND_SOFTNESS)
        program = QuadraticProgram(
            iterate, iterate.multipliers, softness, 1.0, hessian=form.zero_hessian, values=values
        )
        if step := context.qp.solve(program, context):
            iterate = iterate.with_multipliers(step.multipliers)
            if iterate.is_finite:
                yield iterate


def with_good_multipliers(iterate: Iterate, context: Context) -> Iterate:
    """The iterate, with estimated multipliers if those fit much better than its own."""
    if scaled_error(iterate) <= _FITS:
        return iterate
    best = iterate
    for estimate in estimates(iterate, context):
        if _misfit(estimate) < 0.5 * _misfit(best):
            best = estimate
        if _misfit(best) <= _LEAST_MISFIT * best.slope_size:
            break
    return best


def _misfit(iterate: Iterate) -> float:
    """The part of the KKT residual that the multipliers decide."""
    gaps = np.maximum(iterate.complementarity[iterate.form.equalities :], 0.0)
    return max(largest(iterate.lagrangian_gradient), largest(gaps))


def with_smaller_multipliers(solution: Iterate, context: Context, huge: float) -> Iterate | None:
    """The point with far smaller multipliers, if its own are over `huge` times ∇φ without need.

    That happens with opposed inequalities. L_z is then mere rounding error, which may be zero.
    """
    if largest(solution.multipliers) <= huge * solution.slope_size and _terms(solution) < _DOUBTFUL:
        return None
    for estimate in estimates(solution, context):
        if _terms(estimate) > _SMALLER_SHARE * _terms(solution):
            break
        if _misfit(estimate) <= _BALANCED * solution.slope_size:
            return estimate
    return None


def _terms(iterate: Iterate) -> float:
    """The largest sum of terms in L_z beside max(1, ‖∇f‖∞), in the user's units."""
    form = iterate.form
    terms = magnitudes(iterate.transposed).dot(np.abs(iterate.multipliers)) / form.units
    return largest(terms) / max(abs(form.objective_scale), largest(iterate.gradient / form.units))
