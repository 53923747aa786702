"""When a run asks for a verdict, and where it goes on from after one that is no success.

A verdict costs about as much as an iteration, so it is asked for only where it may be a success.
Nothing here has a say in the verdict itself.
"""

import math
from functools import cached_property

import numpy as np
from attrs import define

from degenopt._arrays import largest
from degenopt._errors import InputError
from degenopt._form.iterate import Iterate
from degenopt._form.transfer import carried
from degenopt._form.values import Move
from degenopt._method.context import Context
from degenopt._model.noise import DEVIATIONS
from degenopt._run.multipliers import with_good_multipliers
from degenopt._run.progress import NEARLY, Progress, scaled_error, scaled_infeasibility
from degenopt._verdict.branches import conditions_at
from degenopt._verdict.conditions import DEFAULT_TOL, Conditions
from degenopt._verdict.local_model import LocalModel, own_system
from degenopt._verdict.pairs import judge_any
from degenopt._verdict.refutation import Better, Search
from degenopt._verdict.verdict import Verdict

_CLOSE = 1e-4  # a scaled error at which a point that stops improving may be a solution
_FAST = 0.1  # a fall in the error after which the next iterate is likely to be better still
_IDLE_BEFORE_NEWTON = 4  # iterations without progress, after which Newton's step is tried
_NEARBY = 1e-2  # a relative move after which a point is still the same solution


@define(slots=False)
class Judged:
    """An iterate with its verdict, and the move to go on with if it is no success."""

    iterate: Iterate
    conditions: Conditions
    verdict: Verdict
    onward: Move | None

    @cached_property
    def unrounded_error(self) -> float:
        """The error with nothing allowed for rounding or for trace amounts; steps may cut it."""
        conditions = self.conditions
        if not conditions.problem.accuracy.is_exact:
            return conditions.slope_of_traces
        shares = conditions.relative_violations(DEFAULT_TOL, 0.0)
        return largest(np.concatenate((*conditions.residuals(is_exact=True), shares)))


class Examiner:
    """Watches the errors of one run's iterates."""

    def __init__(self, start: Iterate, context: Context, progress: Progress) -> None:
        self._problem, self._context, self._progress = start.form.original, context, progress
        self._has_hessian = start.form.knows_curvature
        model = getattr(context, "hessian_model", None)
        self._uses_hessian = self._has_hessian and not getattr(model, "is_differenced", False)
        self._system = own_system(context.analysis)
        self._error = math.inf  # the scaled error of the latest iterate
        self._latest: Judged | None = None
        self._is_paired = np.isin(self._problem.stated_pairs.products, self._problem.pairs.products)
        self._has_pairs = bool(self._is_paired.any())

    def at_start(self, start: Iterate) -> Judged | None:
        """A start that is merely close is the algorithm's to improve."""
        self._error, target = scaled_error(start), self._target(start)
        if self._error > max(_CLOSE, target):
            return None
        judged = self.judge(start)
        self._progress.note_error(start, max(self._error, judged.verdict.kkt_error))
        return judged if judged.verdict or self._error <= target else None

    def if_due(self, iterate: Iterate, modified: Iterate | None, is_ours: bool) -> Judged | None:
        """A verdict once the errors are within `tol`, or have stopped falling; and after each
        of the driver's own moves, which go on for as long as Newton's steps gain.

        With pairs, the `modified` iterate of a branch has multipliers that the products may lack.
        """
        progress, target, previous = self._progress, self._target(iterate), self._error
        is_branch = self._has_pairs and modified and modified.form.problem.m == self._problem.m
        priced = modified if modified and is_branch else iterate
        error = scaled_error(priced, max(_CLOSE, target))
        if priced is not iterate:
            error = max(error, self._gap(iterate), scaled_infeasibility(iterate))
        self._error = error
        if error > max(_CLOSE, target) and (self._has_hessian or not is_ours):
            return None
        if target < error < _FAST * previous and not is_ours:
            return None
        conditions, is_within = None, error <= target
        if self._problem.accuracy.is_differenced:  # the conditions would cost evaluations
            progress.note_error(iterate, error)
        else:
            conditions = self._conditions(priced)
            progress.note_error(iterate, max(error, conditions.error))
            is_within |= not iterate.gradient.any()  # the violations may be all rounding error
            is_within &= conditions.error <= self._context.tol
        # After 1, 2, 4, ... idle iterations, so that a long crawl is not judged at each step.
        has_levelled_off = progress.idle.bit_count() == 1 and (progress.idle > 1 or error <= target)
        if not (is_within or has_levelled_off or is_ours):
            return None
        judged = self.judge(iterate, conditions or self._conditions(priced))
        return (
            self._with_newton(judged) if is_ours or progress.idle >= _IDLE_BEFORE_NEWTON else judged
        )

    def at_a_standstill(self) -> Judged:
        """The verdict on the best point, with better multipliers if those are what it lacks."""
        answer = self._progress.answer
        judged = self.judge(answer)
        if not (judged.verdict or judged.onward) and answer.infeasibility <= NEARLY:
            fitted = self.judge(with_good_multipliers(answer, self._context))
            if fitted.verdict.kkt_error < judged.verdict.kkt_error:
                judged = fitted
                self._progress.note_error(fitted.iterate, fitted.verdict.kkt_error)
        error = scaled_error(judged.iterate) if self._has_hessian else answer.infeasibility
        return self._with_newton(judged) if error <= _CLOSE else judged

    def judge(self, iterate: Iterate, conditions: Conditions | None = None) -> Judged:
        if self._latest is None or self._latest.iterate is not iterate:
            context, conditions = self._context, conditions or self._conditions(iterate)
            verdict, better = judge_any(conditions, context.tol, self._uses_hessian, self._system)
            self._latest = Judged(iterate, conditions, verdict, better and _move(better, iterate))
        return self._latest

    def _with_newton(self, judged: Judged) -> Judged:
        """From a point that misses the KKT conditions, the step in its own scaling, if that helps.

        Without a Hessian it is the only step that knows the curvature, so any gain will do.
        """
        context, conditions = self._context, judged.conditions
        if context.local or not context.tol < conditions.error < math.inf:
            return judged
        model = LocalModel(conditions, self._uses_hessian, self._system)
        if step := model.newton:
            trial = model.here.moved(model.here.x + step.direction, step.multipliers)
            if self._conditions(trial).error_at(context.tol) < _FAST * conditions.error:
                judged.onward = Move(trial, "newton", math.nan)
        if not (judged.onward or self._has_hessian):
            better = Search(conditions, model, context.tol).better_point()
            judged.onward = better and _move(better, judged.iterate)
        return judged

    def _target(self, iterate: Iterate) -> float:
        """`tol`, or the scaled error that inexact derivatives can cause."""
        if self._problem.accuracy.is_exact:
            return self._context.tol
        errors = iterate.form.problem.uncertainty(iterate.x, iterate.user_multipliers[0])
        doubt = DEVIATIONS * largest(errors) * abs(iterate.form.objective_scale)
        return max(self._context.tol, doubt / iterate.slope_size)

    def _conditions(self, iterate: Iterate) -> Conditions:
        y = iterate.form.to_user(iterate.multipliers)[: self._problem.m]
        return conditions_at(self._problem, iterate.user_point, y, self._context.tol)

    def _gap(self, iterate: Iterate) -> float:
        """The largest min(G, H), in the user's units."""
        sides = iterate.form.problem.stated_pairs.chosen(self._is_paired).sides(
            iterate.evaluation.values
        )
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
    form, theirs = model.form, point.form.problem
    if (theirs.n, theirs.m) != (form.n, form.problem.m):
        raise InputError(
            f"the algorithm yielded a point of another problem, with {theirs.n} variables and "
            f"{theirs.m} constraints; it must yield points of the one that it was given, as "
            "`Context.run_on` does"
        )
    return carried(point, form)


def is_nearby(point: Iterate, other: Iterate) -> bool:
    move = point.user_point / other.form.units - other.x
    return largest(move / np.maximum(np.abs(other.x), 1.0)) <= _NEARBY
