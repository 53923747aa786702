"""When a run asks for a verdict, and where it goes on from after one that is no success.

A verdict costs about as much as an iteration, so it is asked for only where it may be a success.
Nothing here has a say in the verdict itself.
"""

import math

import numpy as np
from attrs import define, evolve

from degenopt._arrays import Mask, largest
from degenopt._errors import InputError
from degenopt._form.iterate import Iterate
from degenopt._form.newton import NewtonSystem
from degenopt._form.transfer import carried
from degenopt._form.values import Move
from degenopt._lazy import once
from degenopt._local.branches import BranchConditions
from degenopt._local.conditions import DEFAULT_TOL, Conditions
from degenopt._local.cone import own_system
from degenopt._local.estimates import scaled_error, with_good_multipliers
from degenopt._local.given import AsGiven
from degenopt._method.context import Context
from degenopt._method.stagnation import Stagnation
from degenopt._model.noise import DEVIATIONS
from degenopt._run.progress import NEARLY, Incumbents, scaled_infeasibility
from degenopt._verdict.pairs import judge_any
from degenopt._verdict.refutation import Better, Search
from degenopt._verdict.verdict import Verdict

_PROMISING_ERROR = 1e-4  # a scaled error at which a point that stops improving may be a solution
_FAST_FALL = 0.1  # a fall in the error after which the next iterate is likely to be better still
_HALVED = 0.5  # of the least error so far, for an iteration not to be idle
_IDLE_BEFORE_NEWTON = 4  # iterations without progress, after which Newton's step is tried
_SAME_SOLUTION_DISTANCE = 1e-2  # a relative move after which a point is still the same solution
_CUT_SHORT = (
    "The point is unconfirmed: the limit came before the search for a better one had ended."
)


@define(slots=False)
class Judged:
    """An iterate with its verdict, and the move to go on with if it is no success."""

    iterate: Iterate
    conditions: Conditions
    verdict: Verdict
    onward: Move | None

    @once
    def unrounded_error(self) -> float:
        """The error with nothing allowed for rounding or for trace amounts; steps may cut it."""
        conditions = self.conditions
        if not conditions.problem.accuracy.is_exact:
            return conditions.slope_of_traces
        shares = conditions.relative_violations(DEFAULT_TOL, 0.0)
        return max(map(largest, (*conditions.residuals(is_exact=True), shares)))


class Examiner:
    """Watches the errors of one run's iterates."""

    def __init__(self, start: Iterate, context: Context, incumbents: Incumbents) -> None:
        self._problem, self._context, self._incumbents = start.form.original, context, incumbents
        self._has_hessian = start.form.knows_curvature
        model = getattr(context, "hessian_model", None)
        self._uses_hessian = self._has_hessian and not getattr(model, "is_differenced", False)
        # So it is without a Hessian, and once rounding has been seen to hide a way down.
        self._goes_by_values = not self._has_hessian
        self._is_exact = self._problem.accuracy.is_exact
        self._error = math.inf  # the scaled error of the latest iterate
        self._stagnation = Stagnation(_HALVED)
        self._latest: Judged | None = None
        self._is_paired: Mask | None = None
        if (stated := self._problem.stated_pairs).products.size and (pairs := self._problem.pairs):
            self._is_paired = np.isin(stated.products, pairs.products)

    @once
    def _system(self) -> NewtonSystem:
        return own_system(self._context.analysis)

    def begin_anew(self) -> None:
        """The search for a KKT point, because the last one was refuted."""
        self._stagnation = Stagnation(_HALVED)
        self._incumbents.forget_nearest()

    def at_start(self, start: Iterate) -> Judged | None:
        """A start that is merely close is the algorithm's to improve."""
        self._error, target = scaled_error(start), self._target(start)
        if self._error > max(_PROMISING_ERROR, target):
            self._stagnation.note(math.inf)
            return None
        judged = self.judge(start)
        self._note(start, max(self._error, judged.verdict.kkt_error))
        return judged if judged.verdict or self._error <= target else None

    def if_due(self, iterate: Iterate, move: Move, is_ours: bool) -> Judged | None:
        """A verdict once the errors are within `tol`, or have stopped falling; and after each
        of the driver's own moves, which go on for as long as Newton's steps gain.

        With pairs, a branch's `modified` iterate has multipliers that the products may lack.
        """
        tol, previous, priced, modified = self._context.tol, self._error, iterate, move.modified
        target = tol if self._is_exact else self._target(iterate)
        close = target if target > _PROMISING_ERROR else _PROMISING_ERROR
        if self._is_paired is not None and modified and modified.form.original.m == self._problem.m:
            priced = modified
        error = scaled_error(priced, close)
        if priced is not iterate:
            error = max(error, self._gap(iterate), scaled_infeasibility(iterate))
        self._error = error
        if is_ours and move.phase == "valley":
            self._goes_by_values = True
        if (
            not self._is_exact and priced is iterate and error > _PROMISING_ERROR
        ):  # noise excuses no violation
            close = (
                close if iterate.infeasibility <= max(_PROMISING_ERROR, tol) else _PROMISING_ERROR
            )
        is_far = error > close and not (is_ours and self._goes_by_values)
        if is_far or (target < error < _FAST_FALL * previous and not is_ours):
            self._stagnation.note(math.inf)
            return None

        conditions, is_within = None, error <= target
        if self._problem.accuracy.is_differenced:  # the conditions would cost evaluations
            self._note(iterate, error)
        else:
            conditions = self._conditions(priced)
            self._note(iterate, max(error, conditions.error))
            is_within |= not largest(iterate.gradient)  # the violations may be all rounding error
            is_within &= conditions.error <= tol
        if not (is_within or is_ours or self._has_levelled_off(error <= target)):
            return None
        judged = self.judge(iterate, conditions or self._conditions(priced))
        is_stuck = is_ours or self._stagnation.idle >= _IDLE_BEFORE_NEWTON
        return self._with_newton(judged) if is_stuck else judged

    def _note(self, iterate: Iterate, error: float) -> None:
        self._incumbents.note_error(iterate, error)
        self._stagnation.note(error)

    def _has_levelled_off(self, is_within_target: bool) -> bool:
        """After 2, 4, 8, … idle iterations, so that a long crawl is not judged at each step."""
        idle = self._stagnation.idle
        return is_within_target if idle == 1 else idle.bit_count() == 1

    def on_a_level(self) -> Judged | None:
        """After a long stretch without gain, the verdict on the best point if rounding holds it."""
        conditions = self._conditions(answer := self._incumbents.answer)
        holds = conditions.error_at(self._context.tol) <= self._context.tol
        return self.judge(answer, conditions) if holds and conditions.leans_on_rounding else None

    def at_a_standstill(self) -> Judged:
        """The verdict on the best point, with better multipliers if those are what it lacks."""
        answer = self._incumbents.answer
        judged = self.judge(answer)
        if not self._context.assisted:
            return judged
        if not (judged.verdict or judged.onward) and answer.infeasibility <= NEARLY:
            fitted = self.judge(with_good_multipliers(answer, self._context))
            if fitted.verdict.kkt_error < judged.verdict.kkt_error:
                judged = fitted
                self._incumbents.note_error(fitted.iterate, fitted.verdict.kkt_error)
        error = answer.infeasibility if self._goes_by_values else scaled_error(judged.iterate)
        return self._with_newton(judged) if error <= _PROMISING_ERROR else judged

    def judge(self, iterate: Iterate, conditions: Conditions | None = None) -> Judged:
        if self._latest is None or self._latest.iterate is not iterate:
            context, conditions = self._context, conditions or self._conditions(iterate)
            verdict, better = judge_any(conditions, context.tol, self._uses_hessian, self._system)
            if verdict and context.budget.is_spent:  # the search has then seen only NaN
                verdict = evolve(verdict, is_optimal=False, message=_CUT_SHORT, stationarity=None)
            self._latest = Judged(iterate, conditions, verdict, better and _move(better, iterate))
        return self._latest

    def _with_newton(self, judged: Judged) -> Judged:
        """From a point that misses the KKT conditions, the step in its own scaling, if that helps.

        Without a Hessian it is the only step that knows the curvature, so any gain will do.
        """
        context, conditions = self._context, judged.conditions
        if context.local or not context.assisted or not context.tol < conditions.error < math.inf:
            return judged
        model = AsGiven(conditions, self._uses_hessian, self._system)
        search, better, steps = Search(conditions, model, context.tol), None, [model.newton]
        if model.is_sampled and self._goes_by_values and search.errors.valley:
            better, steps = search.down_a_valley, [*steps, search.errors.valley[0]]
        for step in () if better else filter(None, steps):
            trial = model.here.moved(model.here.x + step.direction, step.multipliers)
            after = self._conditions(trial)
            # The error is relative to the objective's slope, which may be all that there is of it.
            shrinkage = min(after.slope_size / conditions.slope_size, 1.0)
            if shrinkage * after.error_at(context.tol) < _FAST_FALL * conditions.error:
                judged.onward = Move(trial, "newton", math.nan)
                return judged
        if not better and self._goes_by_values:
            better = search.better_point()
        judged.onward = _move(better, judged.iterate) if better else judged.onward
        return judged

    def _target(self, iterate: Iterate) -> float:
        """`tol`, or the scaled error that inexact derivatives can cause."""
        if self._is_exact:
            return self._context.tol
        errors = iterate.form.problem.uncertainty(iterate.x, iterate.user_multipliers[0])
        slope_error = DEVIATIONS * largest(errors) * abs(iterate.form.objective_scale)
        return max(self._context.tol, slope_error / iterate.slope_size)

    def _conditions(self, iterate: Iterate) -> Conditions:
        problem, form, at = self._problem, iterate.form, iterate.stated
        y = form.to_stated(iterate.multipliers)[: problem.m]
        if self._is_paired is None and form.original is problem:
            return Conditions(form.stated, at, y)
        if self._is_paired is None:
            return Conditions.of(problem, at.x, y)
        shared = at if problem.has_functions_of(form.original) else None
        return BranchConditions(problem, at.x, y, self._context.tol, at=shared)

    def _gap(self, iterate: Iterate) -> float:
        """The largest min(G, H), in the user's units."""
        assert self._is_paired is not None
        sides = self._problem.stated_pairs.chosen(self._is_paired).sides(iterate.stated.values)
        return float(sides.min(axis=0).max())


def _move(better: Better, origin: Iterate) -> Move:
    """With the old multipliers if those fit better, as they do where gradients vanish."""
    point = better.iterate
    point = min(
        point, point.with_multipliers(in_form_of(point, origin).multipliers), key=scaled_error
    )
    return Move(point, better.way, math.nan)


def in_form_of(model: Iterate, point: Iterate) -> Iterate:
    """The point, with its multipliers, as an iterate of the model's problem and scaling."""
    form, theirs = model.form, point.form.original
    if (theirs.n, theirs.m) != (form.n, form.original.m):
        raise InputError(
            f"the algorithm yielded a point of another problem, with {theirs.n} variables and "
            f"{theirs.m} constraints; it must yield points of the one that it was given, as "
            "`Context.run_on` does"
        )
    return carried(point, form)


def is_nearby(point: Iterate, other: Iterate) -> bool:
    move = point.stated.x / other.form.units - other.x
    return largest(move / np.maximum(np.abs(other.x), 1.0)) <= _SAME_SOLUTION_DISTANCE
