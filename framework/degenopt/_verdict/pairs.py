"""The verdict for a problem with complementarity pairs.

The point must be optimal on its branch, by the rule for any problem. Where pairs are biactive,
other branches meet there, and none of them may lead down.
"""

import math

import numpy as np
from attrs import evolve

from degenopt._arrays import Vector, largest, row_sizes
from degenopt._form.iterate import Iterate
from degenopt._form.newton import NewtonSystem
from degenopt._model.pairs import NO_PAIRS
from degenopt._verdict.branches import BranchConditions
from degenopt._verdict.conditions import Conditions
from degenopt._verdict.local_model import LocalModel
from degenopt._verdict.lpcc import LPCC
from degenopt._verdict.refutation import Better
from degenopt._verdict.verdict import Verdict, judge

_LEAST_DESCENT = 1e-7  # beside the steepest on offer: what the inaccuracy of an LP can add up to
_CLOSING = 0.5  # a step leaves more of a side that is truly open
_FIRST_STEP = 1e-3  # along a descent, so that its terms of second order are negligible
_TO_A_LIMIT = 0.5  # the most of the way to an inactive limit that this step may go

Judgement = tuple[Verdict, Better | None]


def judge_any(
    conditions: Conditions, tol: float, use_hessian: bool, system: NewtonSystem
) -> Judgement:
    """The verdict, with pairs or without, and the iterate that refutes the point."""
    verdict, better = judge(conditions, tol, use_hessian, system)
    if not isinstance(conditions, BranchConditions):
        return verdict, better
    stated, x = conditions.paired, conditions.x
    if verdict and (better := _nearer_the_corner(conditions, tol, use_hessian, system)):
        message = "The KKT conditions hold, but Newton's step shows a pair to be biactive."
        verdict = evolve(
            verdict, is_optimal=False, message=message, better=better.iterate.user_point
        )
    if verdict and not _is_strong(conditions, tol):
        cone = _Cone(conditions, tol)
        if (strong := cone.strong_conditions()) is None:
            verdict, better = cone.judged(verdict)
            return _in_rows(verdict, conditions, tol), better
        verdict, better = judge(conditions := strong, tol, use_hessian, system)
    # A held side without a multiplier could rise for free, so that the curvature decides.
    is_free = conditions.is_biactive & (conditions.held & (conditions.pressures <= tol)).any(axis=0)
    if verdict and is_free.any():
        opposite = BranchConditions(stated, x, conditions.y, tol, conditions.held ^ is_free)
        if (found := judge(opposite, tol, use_hessian, system))[1]:
            verdict, better = found
    verdict = evolve(verdict, stationarity="strong" if verdict else None)
    return _in_rows(verdict, conditions, tol), better


class _Cone:
    """The directions that keep to the active limits, and what the objective does along them.

    If none descends, the products have multipliers, and the point is strongly stationary. If none
    descends that also keeps a side of each biactive pair at zero, it is B-stationary (Scheel and
    Scholtes, 2000).
    """

    def __init__(self, conditions: BranchConditions, tol: float) -> None:
        self._conditions, self._tol, values = conditions, tol, conditions.at.values
        self._open = conditions.pairs.chosen(conditions.is_biactive)
        is_held = conditions.held & ~conditions.is_biactive
        lower, upper = conditions.pairs.closed(*conditions.paired.limits, is_held)
        weights, reach = conditions.multipliers / conditions.slope_size, tol + conditions.rounding
        is_low = values - lower <= np.maximum(reach, -weights)
        is_high = upper - values <= np.maximum(reach, weights)
        limits = np.where(is_low, 0.0, -np.inf), np.where(is_high, 0.0, np.inf)
        self._program = LPCC(conditions.at.jacobian, *limits)

        # By stationarity ∇f·d = −Σ multiplier·(gradient·d). In this form the equalities drop out,
        # and so does the KKT error.
        is_right = np.where(weights > 0, is_high, is_low)
        is_priced = ~(is_low & is_high) & (is_right | (np.abs(weights) > tol))
        self._priced = conditions.multipliers * is_priced
        self._scale = largest((self._priced * ~is_right) @ self._program.gradients) or 1.0
        self._cost = -(self._priced @ self._program.gradients) / self._scale

    def strong_conditions(self) -> BranchConditions | None:
        """With multipliers that no biactive side has the wrong sign of, if there are such."""
        conditions, tol = self._conditions, self._tol
        found = self._program.solve(
            self._cost, NO_PAIRS, np.zeros((2, 0)), np.ones(self._cost.size)
        )
        if found.multipliers is None:
            return None
        stacked = conditions.multipliers - self._priced + self._scale * found.multipliers
        other = BranchConditions(conditions.paired, conditions.x, stacked[: conditions.y.size], tol)
        return other if other.error_at(tol) <= tol and _is_strong(other, tol) else None

    def judged(self, on_branch: Verdict) -> Judgement:
        conditions, tol, sides = self._conditions, self._tol, np.zeros((2, len(self._open)))
        step, is_proven, _ = self._program.solve(
            self._cost, self._open, sides, np.ones(self._cost.size)
        )
        if step is not None:
            explained = tol * conditions.slope_size * np.abs(step).sum() / self._scale
            if -self._cost.dot(step) > max(_LEAST_DESCENT, explained):
                better = _along(conditions, step, tol)
                message = "The point is optimal on its branch, but another leads down from it."
                x = better.iterate.user_point
                return evolve(on_branch, is_optimal=False, message=message, better=x), better
        if step is None or not is_proven:
            message = "The point is unconfirmed: too many branches meet there to rule out descent."
            return evolve(on_branch, is_optimal=False, message=message), None
        message = (
            f"The point is B-stationary to within {tol:.2g}: it is optimal on its branch and no "
            "other leads down, though no multipliers were found for the products."
        )
        return evolve(on_branch, message=message, stationarity="B"), None


def _nearer_the_corner(
    conditions: BranchConditions, tol: float, use_hessian: bool, system: NewtonSystem
) -> Better | None:
    """Newton's step, if it closes a side that is open only by the point's error, and matters."""
    pairs, at = conditions.pairs, conditions.at
    slopes = np.concatenate((row_sizes(at.jacobian), np.ones(at.x.size)))[pairs.entries]
    is_close = (sides := pairs.sides(at.values)) <= math.sqrt(tol) * np.maximum(slopes, 1.0)
    is_pulled = (conditions.held & (conditions.pressures < -tol)).any(axis=0)
    is_doubtful = is_close & (sides > tol) & ~conditions.held & is_pulled
    if not is_doubtful.any() or not (
        step := (model := LocalModel(conditions, use_hessian, system)).newton
    ):
        return None
    trial = model.here.moved(model.here.x + step.direction, step.multipliers)
    after = pairs.sides(trial.stated.values)
    return Better(trial, "newton") if (after < _CLOSING * sides)[is_doubtful].any() else None


def _is_strong(conditions: BranchConditions, tol: float) -> bool:
    return bool((conditions.pressures[:, conditions.is_biactive] >= -tol).all())


def _in_rows(verdict: Verdict, conditions: BranchConditions, tol: float) -> Verdict:
    """With the multipliers of the problem's own rows, among which are the products."""
    stacked = np.concatenate((verdict.constraint_multipliers, verdict.bound_multipliers))
    stacked = conditions.pairs.gathered(stacked, conditions.at.values, tol)
    y, z = np.split(stacked, [conditions.paired.m])
    return evolve(verdict, constraint_multipliers=y, bound_multipliers=z)


def _along(conditions: BranchConditions, direction: Vector, tol: float) -> Better:
    """A point on the branch that leads down, so near that no other pair has changed sides."""
    stated, pairs, at = conditions.paired, conditions.pairs, conditions.at
    rates = np.concatenate((at.jacobian.dot(direction), direction))
    lower, upper = pairs.closed(*stated.limits, conditions.held & False)
    room = np.where(rates > 0, upper - at.values, at.values - lower)
    is_inactive = (room > tol + conditions.rounding) & (rates != 0)
    length = min(
        _FIRST_STEP, _TO_A_LIMIT * np.min((room / np.abs(rates))[is_inactive], initial=np.inf)
    )
    y = pairs.gathered(conditions.multipliers, at.values, tol)[: stated.m]
    return Better(Iterate.at(stated, at.x + length * direction, y), "branch")
