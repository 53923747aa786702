"""The one loop that runs every method: limits, history, and asking for the verdict.

A run passes through a few states. Each is a method that returns the next one, or the run's status.

============  ===============================================================================
state         entered when
============  ===============================================================================
start         the run begins
follow        the algorithm has the next move; this is the loop
own move      the verdict has found a better point, or the multipliers call for an estimate
standstill    the algorithm has no further move
feasibility   the standstill is short of the constraints; the feasibility phase has the moves
further out   that phase ends locally infeasible; an LP looks for a distant feasible point
other branch  the same, if the problem has pairs
far out       the objective falls without limit, along points that may only seem feasible
============  ===============================================================================

An unassisted run only follows the algorithm, and ends at its standstill or at a verdict.
"""

import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain, islice
from typing import TypeAlias

import numpy as np
from attrs import evolve

from degenopt._arrays import largest
from degenopt._form.iterate import Iterate, forget_derivatives
from degenopt._form.scaler import Scaler
from degenopt._form.values import Move
from degenopt._lazy import once
from degenopt._local.estimates import HUGE_MULTIPLIER, with_smaller_multipliers
from degenopt._method.context import Context
from degenopt._method.stagnation import Stagnation
from degenopt._model.tilted import tilted
from degenopt._run import rays
from degenopt._run.branches import on_another_branch
from degenopt._run.certificate import Blame
from degenopt._run.contradiction import (
    Contradiction,
    at_the_linearizations_least,
    seconds_for_an_lp,
)
from degenopt._run.examiner import Examiner, Judged, in_form_of, is_nearby
from degenopt._run.kinks import beyond_domain, kinked
from degenopt._run.messages import explain
from degenopt._run.nearness import with_multipliers_if_near
from degenopt._run.progress import (
    COMPARABLE_SHARE,
    NEARLY,
    Incumbents,
    is_no_better,
    minimized,
    scaled_infeasibility,
    total_violation,
)
from degenopt._run.result import Ending, Record, Result, Status

_STRETCH = 25  # iterations between two looks along the way that the iterates are taking
_TRAIL = 50  # iterates among which a kink is looked for
_RETURNS = 3  # of the algorithm, to a point that is no lower than one already refuted
_ESTIMATES = 4  # tries for smaller multipliers in one run
_LARGE = 10_000  # variables, from which earlier points' derivatives are not worth their memory
_HALVED = 0.5  # of the least violation so far, for an iteration not to be idle
_IDLE_BEFORE_PROOF = 8  # such iterations, after which an LP looks for a contradiction
_RESTORATIONS = 3  # of an algorithm that leaves the feasible set again
_TRIES_FOR_LUCK = 8  # iterations past a solution whose rounding error shows in its residuals

State: TypeAlias = "Callable[[], State] | Status"


class Driver:
    """One run. It asks the algorithm for moves, and believes nothing but the verdict."""

    def __init__(
        self,
        start: Iterate,
        context: Context,
        max_iterations: int,
        callback: Callable[[Record], object] | None = None,
        identify: bool = False,
    ) -> None:
        self._context, self._max_iterations = context, max_iterations
        self._callback, self._identify = callback, identify
        self._first = self._last = start
        self._problem = start.form.original
        self._incumbents = Incumbents(start, context.tol)
        self._nearly_feasible = math.sqrt(context.tol)
        self._history: list[Record] = []
        self._trail: deque[Iterate] = deque(maxlen=_TRAIL)
        self._examiner = Examiner(start, context, self._incumbents)
        self._solution: Judged | None = None
        self._violations = Stagnation(_HALVED)
        self._solved_at, self._has_been_feasible = 0, False
        self._lowest_refuted, self._returns, self._estimates = math.inf, 0, 0
        self._restorations = 0
        self.start = self._record(Move(start, "start", math.nan, math.nan), 0)

    @once
    def _contradiction(self) -> Contradiction:
        return Contradiction(self._first, self._context)

    def _is_contradictory(self, at_the_end: bool) -> bool:
        """If so, the least violated point that is known becomes the last."""
        if is_proved := self._contradiction.is_proved(self._last, at_the_end):
            points = self._incumbents.answer, self._contradiction.point
            self._last = min((it for it in points if it.is_finite), key=total_violation)
        return is_proved

    def run(self) -> Result:
        state: State = self._start
        try:
            while not isinstance(state, Status):
                state = state()
        except KeyboardInterrupt:
            state = Status.INTERRUPTED
        return self._result(state)

    def keep_start(self, discarded: Result) -> Result:
        """The starting point as the answer, after a run that found nothing better."""
        self._history = list(discarded.history)
        was_stopped = discarded.status is Status.INTERRUPTED
        return self._result(Status.INTERRUPTED if was_stopped else Status.STALLED)

    def _start(self) -> State:
        context, start = self._context, self._first
        if (judged := self._examiner.at_start(start)) and (state := self._after(judged)):
            return state
        wants_estimate = context.assisted and not context.warm and context.time_left
        if wants_estimate and (estimate := with_multipliers_if_near(start, context.system)):
            return partial(self._own_move, Move(estimate, "estimate", math.nan))
        return partial(self._follow, context.algorithm.run(start, context))

    def _follow(
        self, moves: Iterable[Move], is_ours: bool = False, then: "State | None" = None
    ) -> State:
        """One iteration after another. With `is_ours`, the first move is the driver's own.

        When the moves run out, the next state is `then`, or else the standstill.
        """
        examiner, history = self._examiner, self._history
        count, horizon = len(history), rays.horizon(self._first)
        is_large = self._problem.n > _LARGE and self._first.form.knows_curvature
        self._milestone = self._latest_record, self._incumbents.answer
        if state := self._before_a_move(count):
            return state
        for move in moves:
            if not move.iterate.is_finite:
                return Status.EVALUATION_ERROR
            count, previous = count + 1, self._last
            history.append(record := self._record(move, count))
            if is_large and previous is not self._last:
                forget_derivatives(previous)
            if self._callback is not None and _asks_to_stop(self._callback, record):
                return Status.INTERRUPTED
            if rays.has_diverged(self._last, horizon) and (
                rays.has_plunged(self._last, self._first)
                or self._runs_away_from((self.start, *history)[-2])
            ):
                return self._far_out
            judged = examiner.if_due(self._last, move, is_ours)
            if judged and (state := self._after(judged, is_ours)):
                return state
            if self._solution and count > self._solved_at + _TRIES_FOR_LUCK:
                return Status.OPTIMAL
            if state := self._before_a_move(count):
                return state
            is_ours = False
        return then or self._standstill

    def _own_move(self, move: Move) -> State:
        """Make the move, and run the algorithm as from a warm start there."""
        context, last = self._context, self._last
        point = in_form_of(last, move.iterate)
        if not is_nearby(point, last):
            if end := rays.along_a_ray(point, point.x - last.x, self._first):
                self._last = end
                return self._far_out
            point = context.rescaled(point)
        self._examiner.begin_anew()
        context.warm = True
        ours = evolve(move, iterate=point, modified=move.iterate)
        return partial(self._follow, chain([ours], context.algorithm.run(point, context)), True)

    def _standstill(self) -> State:
        if self._solution:
            return Status.OPTIMAL
        if not self._context.time_left:
            return Status.TIME_LIMIT
        if state := self._after(self._examiner.at_a_standstill()):
            return state
        if self._incumbents.is_violated and (state := self._feasibility()):
            return state
        if self._runs_away_from(self.start):
            return self._far_out
        ends = self._last, self._incumbents.answer
        if not self._incumbents.is_nearly_solved and any(map(beyond_domain, ends)):
            return Status.EVALUATION_ERROR
        return Status.STALLED

    def _feasibility(self) -> "State | None":
        """The only way to `infeasible`: by a proof, or where the feasibility phase has ended."""
        context, incumbents = self._context, self._incumbents
        if self._is_contradictory(at_the_end=True):
            return Status.INFEASIBLE
        evidence = incumbents.evidence_of_infeasibility
        may_ask = context.assisted and (evidence or not context.local)  # there it does not move
        if not may_ask or self._restorations >= _RESTORATIONS:
            return None
        self._restorations += 1
        self._last = point = evidence or incumbents.answer
        # No first-order evidence stands against an LP that has met the rows in question.
        found, violation = self._contradiction.point, np.abs(point.violation)
        is_linear = point.form.is_linear[violation.argmax()] and not context.local
        lead: list[Move] = []
        if is_linear and self._restorations == 1 and found is not self._first and found.is_finite:
            point, lead = found, [Move(found, "feasibility", 0.0)]
        moves = chain(lead, context.feasibility.moves(point, context))
        return partial(self._follow, moves, then=self._after_the_phase)

    def _after_the_phase(self) -> State:
        context, end = self._context, self._last
        self._incumbents.note(end, may_be_stationary=True)  # it may not have moved
        if end.is_locally_infeasible and (evidence := self._incumbents.evidence_of_infeasibility):
            self._last = evidence
            return self._other_branch if self._problem.pairs else self._further_out
        if end.infeasibility <= NEARLY and self._latest_record.phase == "feasibility":
            context.warm, start = True, context.rescaled(end.with_multipliers(0 * end.multipliers))
            return partial(self._follow, context.algorithm.run(start, context))
        self._restorations += self._restorations > 1  # the first may have begun at the LP's point
        return self._standstill

    def _further_out(self) -> State:
        """The violation is stationary. Go on only if the linearization shows a far smaller one."""
        context, evidence = self._context, self._last
        if context.local:
            return Status.INFEASIBLE
        point = at_the_linearizations_least(
            evidence, context.lp, seconds_for_an_lp(self._context, at_the_end=False)
        )
        if scaled_infeasibility(point) >= COMPARABLE_SHARE * scaled_infeasibility(evidence):
            return Status.INFEASIBLE
        moves = chain([Move(point, "feasibility", 0.0)], context.feasibility.moves(point, context))
        return partial(self._follow, moves, then=self._after_the_phase)

    def _other_branch(self) -> State:
        other, is_infeasible = on_another_branch(
            self._last, seconds_for_an_lp(self._context, at_the_end=True)
        )
        self._returns += 1
        may_leave = self._context.assisted and not self._context.local
        if other is not None and self._returns <= _RETURNS and may_leave:
            return partial(self._own_move, Move(other, "branch", math.nan))
        if is_infeasible:
            return Status.INFEASIBLE
        return Status.STALLED if self._context.time_left else Status.TIME_LIMIT

    def _far_out(self) -> Status:
        """There rounding hides any contradiction. So some nearer point must be feasible."""
        if self._has_been_feasible:
            return Status.UNBOUNDED
        if not self._context.assisted:
            return Status.STALLED
        context, end, first = self._context.anew(), self._last, self._first
        plain = Iterate.at(tilted(self._problem, first.user_point, 0 * first.x, False))
        plain = context.scaled(context.modelled(plain), Scaler(plain.form.problem))
        self._incumbents, context.warm = Incumbents(first, context.tol), False

        def moves() -> Iterator[Move]:
            yield from context.algorithm.run(plain, context)
            if not self._incumbents.evidence_of_infeasibility:
                yield from context.feasibility.moves(self._incumbents.answer, context)

        self._incumbents.note(first, may_be_stationary=True)
        for move in islice(moves(), self._max_iterations - len(self._history)):
            self._history.append(record := self._record(move, len(self._history) + 1))
            if self._has_been_feasible:
                self._last = end
                return Status.UNBOUNDED
            if not context.time_left or (self._callback and _asks_to_stop(self._callback, record)):
                return Status.INTERRUPTED if context.time_left else Status.TIME_LIMIT
        self._last = (evidence := self._incumbents.evidence_of_infeasibility) or self._last
        return Status.INFEASIBLE if evidence else Status.STALLED

    def _before_a_move(self, count: int) -> "State | None":
        """The limits; and after each stretch, whether it has run away, or has gained nothing."""
        if count >= self._max_iterations:
            return Status.ITERATION_LIMIT
        if not self._context.time_left:
            return Status.TIME_LIMIT
        idle = self._violations.idle
        has_doubled = idle.bit_count() == 1  # so the LP is due after 8, 16, 32, … idle iterations
        if idle >= _IDLE_BEFORE_PROOF and has_doubled and self._is_contradictory(False):
            return Status.INFEASIBLE
        if count % _STRETCH == _STRETCH - 1 and self._milestone[0] is not self._latest_record:
            record, answer = self._milestone
            if self._runs_away_from(record):
                return self._far_out
            if is_no_better(self._incumbents.answer, answer):
                # Iterates that close in on a kink from outside may be lower than any feasible one.
                is_near = self._last.infeasibility <= self._nearly_feasible
                if (not is_near or is_no_better(self._last, answer)) and kinked(self._trail):
                    return Status.STALLED
                if (judged := self._examiner.on_a_level()) and (state := self._after(judged)):
                    return state
            self._milestone = self._latest_record, self._incumbents.answer
        return None

    def _after(self, judged: Judged, is_ours: bool = False) -> "State | None":
        """What a verdict means for the run. None leaves the next move to the algorithm."""
        if judged.verdict.is_optimal:
            return self._after_success(judged)
        if (onward := judged.onward) is None:
            # The rounding of huge multipliers may be all that leaves the point unconfirmed.
            is_unconfirmed = judged.conditions.error <= self._context.tol
            return self._if_estimated(judged, 0.0) if is_unconfirmed else None
        is_far = not is_nearby(onward.iterate, judged.iterate)
        is_elsewhere = onward.phase == "branch"  # its first step is short, but not its last
        if self._context.local and (is_far or is_elsewhere):
            return Status.STALLED
        if not self._context.assisted:  # what Newton's step would gain, the algorithm may too
            is_trapped = is_elsewhere or (is_far and onward.phase != "newton")
            return Status.STALLED if is_trapped else None
        if not is_ours:
            self._returns += minimized(judged.iterate) >= self._lowest_refuted
            self._lowest_refuted = min(self._lowest_refuted, minimized(judged.iterate))
        if judged.verdict.better is not None and is_far:
            self._solution = None  # other multipliers have shown what the first ones hid
        return partial(self._own_move, onward) if self._returns < _RETURNS else Status.STALLED

    def _after_success(self, judged: Judged) -> "State | None":
        """Go on only for multipliers that are not huge, or for a smaller rounding error."""
        earlier, shortfall = self._solution, self._shortfall(judged)
        if earlier is None or shortfall <= max(self._shortfall(earlier), 1.0):
            self._solution = judged
        if earlier is None:
            self._solved_at = len(self._history)
            if state := self._if_estimated(judged, HUGE_MULTIPLIER):
                return state
        return Status.OPTIMAL if shortfall <= 1 else None

    def _if_estimated(self, judged: Judged, huge: float) -> "State | None":
        """Go on with far smaller multipliers if such will do. Products need huge ones."""
        if self._problem.pairs or self._estimates >= _ESTIMATES or not self._context.assisted:
            return None
        self._estimates += 1
        smaller = with_smaller_multipliers(judged.iterate, self._context, huge)
        return partial(self._own_move, Move(smaller, "estimate", math.nan)) if smaller else None

    def _shortfall(self, solution: Judged) -> float:
        """The factor by which a solution's errors, with no allowance, are still too large."""
        tol, thresholds = self._context.tol, self._problem.thresholds
        factor = solution.unrounded_error / max(NEARLY, tol)
        if thresholds:
            return max(factor, *solution.conditions.absolute_residuals(tol).over(thresholds))
        return factor

    def _runs_away_from(self, earlier: Record) -> bool:
        """Extend the way from an earlier point, and keep its end if the objective is unbounded."""
        if not self._context.assisted:
            return False
        last = self._last
        if minimized(last) >= (-earlier.objective if self._problem.maximize else earlier.objective):
            return False
        end = rays.along_a_ray(last, last.x - earlier.x / last.form.units, self._first)
        self._last = end or last
        return end is not None

    @property
    def _latest_record(self) -> Record:
        return self._history[-1] if self._history else self.start

    def _record(self, move: Move, iteration: int) -> Record:
        context, iterate = self._context, move.iterate
        if iterate.form.original is not self._problem:
            iterate = in_form_of(self._last, iterate)
        may_mend = context.assisted and iterate.infeasibility <= self._nearly_feasible
        if may_mend and not largest(iterate.gradient) and largest(iterate.multipliers):
            iterate = iterate.with_multipliers(0 * iterate.multipliers)  # none is needed
        self._last = iterate
        self._incumbents.note(iterate, move.phase == "feasibility")
        if not self._has_been_feasible:
            self._has_been_feasible = rays.is_plainly_feasible(iterate, context.tol)
            self._violations.note(iterate.infeasibility, self._has_been_feasible)
        if not iterate.form.knows_curvature:
            self._trail.append(iterate)
        return Record(
            iteration,
            move.phase,
            iterate.user_point,
            iterate.stated.objective,
            context.eta(iterate),
            scaled_infeasibility(iterate),
            move.stabilization,
            move.step_length,
            context.active_set.estimate(iterate, context) if self._identify else move.active,
            move.adjusted,
            None if self._callback is None else iterate.user_multipliers,
            iterate.stationarity,
        )

    def _result(self, status: Status) -> Result:
        context, is_evidence = self._context, status in (Status.INFEASIBLE, Status.UNBOUNDED)
        point = self._last if is_evidence else self._incumbents.answer
        judged = self._solution or self._examiner.judge(point)
        iterate, verdict = judged.iterate, judged.verdict
        if verdict:
            status = Status.OPTIMAL
        elif context.budget.is_spent:  # the functions have turned NaN
            is_late = time.monotonic() > context.budget.deadline
            status = Status.TIME_LIMIT if is_late else Status.ITERATION_LIMIT
        y, z = verdict.constraint_multipliers, verdict.bound_multipliers
        if not verdict:
            z = iterate.user_multipliers[1]
        accuracy = self._problem.accuracy
        if accuracy.differenced_gradient or (accuracy.differenced_jacobian and y.any()):
            z[iterate.form.fixed] = math.nan  # no difference can be taken within such bounds
        residuals = self._problem.thresholds and judged.conditions.absolute_residuals(context.tol)
        conflict = self._contradiction.blame(iterate) if status is Status.INFEASIBLE else Blame()
        if status is Status.INFEASIBLE and not conflict.members and iterate.form.is_linear.all():
            status = Status.STALLED  # linear constraints that cannot hold would have a conflict
        return Result(
            status,
            explain(status, iterate, verdict, conflict, self._trail, context),
            iterate.stated.objective,
            iterate.user_point,
            y,
            z,
            verdict.kkt_error,
            context.eta(iterate),
            time.perf_counter() - context.began,
            self.start,
            tuple(self._history),
            iterate.form.names,
            context.usage,
            conflict=conflict,
            ending=Ending(iterate.stated.values[: y.size], residuals),
            stationarity=verdict.stationarity,
        )


def _asks_to_stop(callback: Callable[[Record], object], record: Record) -> bool:
    try:
        answer = callback(record)
    except StopIteration:
        return True
    return answer is True or answer is np.True_
