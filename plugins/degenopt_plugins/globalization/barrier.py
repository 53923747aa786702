"""A stabilized primal-dual barrier method."""

import inspect
import math
from collections.abc import Callable, Iterator

import numpy as np
from attrs import field, frozen

from degenopt.protocols import Context, Iterate, Move, Vector, largest, parameter
from degenopt_plugins._validators import is_a_rule, makes_a_part
from degenopt_plugins._vectors import inner
from degenopt_plugins.globalization._informed import Informed
from degenopt_plugins.globalization.parts import (
    LEAST_WEIGHT,
    STANDSTILL,
    Armijo,
    BarrierRule,
    BarrierStep,
    Filter,
    InteriorPoint,
    Monotone,
    Penalty,
)

_WARM_BARRIER = 1e-3  # the most that τ is at a warm start, which is not to be smoothed away
_WARM_MARGIN = 1e-4  # and the most that it is moved inside its bounds
_RESTORED_BARRIER = 0.1  # the most that τ is at a restored point, which is not to be left far
_ROOM = 10.0  # beside the violation that the margin causes, so that the funnel allows a step
_SLIGHT_VIOLATION = 1e-4  # that only an ill-conditioned problem makes worth much
_RELIEF = 0.1  # the factor on μ then
_NEWTON_STEP = 0.5  # the least length of an unstabilized step that is preferred
_NEWTON_RATE = 0.7  # the most of the violation that it may leave
_CONSISTENT = 1e-3  # and the most that it may leave to first order
_ETA_ON_PATH = 100.0  # as a multiple of τ, at a point that is only roughly centered
_LONG_STEP = 0.6  # the least length after which τ may fall
_BLOCKED_STEP = 0.25  # a step that a bound stops so early shows a point far from the central path
_BLOCKED_STEPS = 3  # after so many in a row τ rises, and it then stays for as many steps
_RISE = 10.0  # the factor by which it rises
_BELOW_ROUNDING = 1e-3  # the least τ that any rule may choose, beside what rounding lets matter
_ON_PATH_VIOLATION = 0.1  # as a multiple of τ: one so small that the center may always move
_ROUNDING_SHARE = 1e-15  # of a row's terms, that is rounding error
_MOST_HALVINGS = 50  # down to rounding error
_FUTILE_SHARE = 1e-8  # √ε: a move this short, beside its step and x, passes only by rounding error
# The watchdog of Chamberlain, Powell, Lemaréchal and Pedersen (1982), against the Maratos effect.
_MANY_HALVINGS = 3  # a line search that leaves little of its step
_CRAWL = 2  # after so many in a row, the next step is taken untested
_MODEST_VIOLATION = 0.1  # if it stays below this, or below the present one
_ELASTIC_GROWTH = 2.0  # of the multipliers that are allowed, so that jams cannot recur for ever


@frozen
class Barrier:
    """Follow the central path with Newton steps that are stabilized as far as they need it.

    The stabilization gives the barrier problem an interior and bounded multipliers even where
    the problem has neither, as with complementarity constraints or a repeated equality. But it
    holds back the steps of an ill-conditioned problem. So the method begins without it, for as
    long as the steps are long and reduce the violation. Where bounds block them, τ rises again.

    Parameters
    ----------
    barrier
        The first barrier parameter τ. A large one smooths the problem, which tends to lead to
        better local solutions and, on large problems, to fewer steps cut short by a bound.
    stabilization
        The most that μ may be, as a multiple of τ. Nor does it exceed the subproblem's choice.
    margin
        How far inside its limits, relatively, the starting point is moved. For a warm start this
        and `barrier` are only upper limits.
    elastic
        Whether to soften the constraints where bounds block the steps, so that the multipliers
        become small again. That suits constraints whose linearizations are often inconsistent.
    continues
        Whether to keep the iterate's multipliers and nearly its place, instead of `margin`.
    rule, acceptance, penalty, step
        The parts: how τ falls, which points pass, how μ and its center change, and the step.
    """

    barrier: float = parameter(10.0, "(0, inf)")
    stabilization: float = parameter(3e-3, "(0, inf)")
    margin: float = parameter(1e-2, "(0, 0.5)")
    elastic: bool = field(default=False, kw_only=True)
    continues: bool = field(default=False, kw_only=True)
    rule: BarrierRule = field(factory=Monotone, kw_only=True, validator=is_a_rule)
    acceptance: Callable[[float], Armijo] = field(
        default=Filter, kw_only=True, validator=makes_a_part
    )
    penalty: Callable[[Iterate, float], Penalty] = field(
        default=Penalty, kw_only=True, validator=makes_a_part
    )
    step: Callable[[InteriorPoint, float, Penalty], BarrierStep] = field(
        default=BarrierStep, kw_only=True, validator=makes_a_part
    )

    def moves(self, iterate: Iterate, context: Context) -> Iterator[Move]:
        if not (path := _CentralPath.starting_near(iterate, self, context)):
            return
        tries_newton = iterate.form.equalities > 0
        standstill = 0
        while standstill < STANDSTILL:
            path.update_barrier()
            if not path.update_penalty():
                return
            reached = path.newton_step() if tries_newton else None
            tries_newton = reached is not None
            if (reached := reached or path.line_search()) is None:
                return
            point, weight, path.length, is_blocked = reached
            standstill = standstill + 1 if point.iterate.is_beside(path.point.iterate) else 0
            path.point, path.blocked = point, path.blocked + 1 if is_blocked else 0
            yield Move(point.iterate, "barrier", weight, path.length)


# The new point, the step's μ and length, and whether a bound stopped it early.
_Reached = tuple[InteriorPoint, float, float, bool]


class _CentralPath:
    """The state of one run along the central path."""

    def __init__(
        self, hook: Barrier, point: InteriorPoint, barrier: float, context: Context
    ) -> None:
        self._hook, self._context = hook, context
        self.point, self._barrier = point, barrier
        self._penalty = hook.penalty(point.iterate, hook.stabilization * barrier)
        funnel = max(context.most_violation, _ROOM * point.violation)
        self._acceptance = Informed(hook.acceptance(point.violation), self._penalty, funnel)
        self._rule_arguments = {"context": context} if _takes_context(hook.rule) else {}
        self.blocked = self._held = self._crawling = 0  # steps in a row
        self._most_multiplier = self.length = 1.0  # the latter is that of the last step
        self._limit_by_subproblem()

    @classmethod
    def starting_near(
        cls, iterate: Iterate, hook: Barrier, context: Context
    ) -> "_CentralPath | None":
        barrier, margin = hook.barrier, hook.margin
        if context.warm:
            barrier, margin = min(barrier, _WARM_BARRIER), min(margin, _WARM_MARGIN)
        if context.most_violation < math.inf:
            barrier, margin = min(barrier, _RESTORED_BARRIER), min(margin, _WARM_MARGIN)
        start = InteriorPoint.continuing(iterate, barrier) if hook.continues else None
        start = start or InteriorPoint.near(iterate, margin, context.system)
        return cls(hook, start, barrier, context) if start else None

    def update_barrier(self) -> None:
        """By the rule; but after a jam τ rises, and then stays for some steps.

        Nor does it fall after a short step, whose point is far from the path whatever its errors.
        """
        point, penalty = self.point, self._penalty
        if self.blocked >= _BLOCKED_STEPS and _RISE * self._barrier <= self._hook.barrier:
            self._barrier, self.blocked, self._held = _RISE * self._barrier, 0, _BLOCKED_STEPS
            self._acceptance.clear()
        if self._held:
            self._held -= 1
            return
        if self.length < _LONG_STEP:
            return
        barrier = self._hook.rule.update(point, self._barrier, **self._rule_arguments)
        barrier = max(barrier, _BELOW_ROUNDING * point.least_barrier)
        if barrier != self._barrier:
            self._barrier, penalty.center = barrier, point.iterate.multipliers
            self._acceptance.clear()
            penalty.limit(self._hook.stabilization * penalty.size_factor * barrier)
            self._limit_by_subproblem()

    def _limit_by_subproblem(self) -> None:
        """A point may be nearer to the solution than the path is, so η is not let below τ's."""
        eta = max(self._context.eta(self.point.iterate), _ETA_ON_PATH * self._barrier)
        self._penalty.limit(self._context.subproblem.stabilization(eta))

    def update_penalty(self) -> bool:
        """Move the center, or else cut μ once the stabilized problem is solved. False if stuck."""
        point, penalty, barrier = self.point, self._penalty, self._barrier
        if not penalty.recenter(point.iterate, point.violation, _ON_PATH_VIOLATION * barrier):
            residual, solved = point.residual, max(point.largest_residual, barrier)
            if not point.dual_error(barrier) > solved:
                gaps = penalty.estimate(residual) - point.iterate.multipliers[: residual.size]
                if not (penalty.weight * largest(gaps) > solved or penalty.tighten(point.iterate)):
                    return False
        if self._hook.elastic and self.blocked >= _BLOCKED_STEPS:
            self._soften()
        return True

    def _soften(self) -> None:
        """Change to a plain quadratic penalty, so soft that its multipliers r/μ are moderate."""
        point, penalty, most = self.point, self._penalty, self._most_multiplier
        if penalty.weight < (weight := point.largest_residual / most):
            iterate = point.iterate.with_multipliers(point.iterate.multipliers.clip(-most, most))
            self.point = InteriorPoint(iterate, point.slacks, point.outputs)
            penalty.weight, penalty.center = weight, 0 * iterate.multipliers
            self._most_multiplier *= _ELASTIC_GROWTH
            self._acceptance.clear()

    def newton_step(self) -> _Reached | None:
        """The step without stabilization or shift, if it is long and does what it promises."""
        point, barrier, system = self.point, self._barrier, self._context.system
        step = self._hook.step(point, barrier, self._hook.penalty(point.iterate, LEAST_WEIGHT))
        if not system.factorize(point.iterate, step.softness):
            return None
        step.solve(system)
        if not (step.longest >= _NEWTON_STEP and _is_consistent(point, step)):
            return None
        trial = step.point_at(step.longest)
        has_gained = trial.violation <= _NEWTON_RATE * point.violation
        if not (has_gained or _is_noise(point, trial.residual)):
            return None
        here, there = point.measures(barrier, self._penalty), trial.measures(barrier, self._penalty)
        is_accepted = self._acceptance.accepts(here, step.slopes(), step.longest, there)
        if is_accepted and trial.iterate.is_finite:
            return trial, LEAST_WEIGHT, step.longest, False
        return None

    def line_search(self) -> _Reached | None:
        """Backtrack along the step, with one second-order correction of its full length."""
        point, barrier, penalty = self.point, self._barrier, self._penalty
        system = self._context.system
        step, weight = self._hook.step(point, barrier, penalty), penalty.weight
        if system.convexify(point.iterate, step.softness, penalty.damping, sparing=True) is None:
            return None
        step.solve(system)
        here, slopes, length = point.measures(barrier, penalty), step.slopes(), step.longest

        def passes(trial: InteriorPoint) -> bool:
            there = trial.measures(barrier, penalty)
            is_accepted = self._acceptance.accepts(here, slopes, length, there)
            if not is_accepted and length == step.longest:  # the merit may be mere rounding error
                blur = penalty.blur(point.residual, _noise(point))
                is_accepted = abs(there.merit - here.merit) <= blur
            return is_accepted and trial.iterate.is_finite

        for halvings in range(_MOST_HALVINGS):
            trial = step.point_at(length)
            is_accepted = passes(trial)
            if not is_accepted and self._crawling >= _CRAWL:
                rise = trial.measures(barrier, penalty).objective - here.objective
                if is_accepted := _is_maratos(point, trial, rise):
                    self._acceptance.clear()
                    self._crawling = -1
            if not (is_accepted or halvings) and point.violation < trial.violation < math.inf:
                corrected = self._hook.step(point, barrier, penalty)
                curvature = (trial.residual - point.residual) / length - step.residual_step
                corrected.solve(system, curvature)
                trial = corrected.point_at(corrected.longest)
                is_accepted = passes(trial)
            if is_accepted:
                self._crawling = self._crawling + 1 if halvings >= _MANY_HALVINGS else 0
                self._steer(step, trial, length)
                return trial, weight, length, step.longest < _BLOCKED_STEP
            length /= 2
            move = (trial.iterate.x - point.iterate.x) / np.maximum(np.abs(point.iterate.x), 1.0)
            if length < _FUTILE_SHARE * step.longest and largest(move) < _FUTILE_SHARE:
                break
        return None

    def _steer(self, step: BarrierStep, reached: InteriorPoint, length: float) -> None:
        """Cut μ if it has held the step back, or if the violation that it allows is worth much.

        That residual r buys ‖r‖²/μ of the objective, and the barrier costs τ for each slack. With
        constraints on second differences, a violation of 10⁻⁶ can be worth more than all of that.
        """
        point, penalty, barrier = self.point, self._penalty, self._barrier
        predicted, weight = point.residual + step.residual_step, penalty.weight
        squared = inner(predicted, predicted)
        if reached.violation > barrier:
            lasting = min(squared**0.5, reached.violation)
            penalty.steer(reached.iterate, length, point.violation, lasting)
        if squared > weight * barrier * (point.slacks.size or 1) and (
            largest(predicted) < _SLIGHT_VIOLATION
        ):
            penalty.limit(_RELIEF * weight)


def _takes_context(rule: BarrierRule) -> bool:
    return type(rule) is not Monotone and "context" in inspect.signature(rule.update).parameters


def _is_maratos(point: InteriorPoint, trial: InteriorPoint, rise: float) -> bool:
    """Whether the violation stays modest, and accounts for any rise in the objective."""
    prices = np.abs(trial.iterate.multipliers[: point.residual.size])
    is_explained = rise <= prices.dot(np.abs(point.residual) + np.abs(trial.residual))
    is_modest = trial.violation <= max(_MODEST_VIOLATION, point.violation)
    return bool(is_modest and is_explained and trial.iterate.is_finite)


def _is_consistent(point: InteriorPoint, step: BarrierStep) -> bool:
    """Whether the step meets the linearized constraints. If not, λ grows as 1/μ."""
    left = point.residual + step.residual_step
    return largest(left) <= _CONSISTENT * point.violation or _is_noise(point, left)


def _is_noise(point: InteriorPoint, residual: Vector) -> bool:
    return largest(residual) <= largest(_noise(point))


def _noise(point: InteriorPoint) -> Vector:
    """The rounding error in each entry of the residual."""
    return np.asarray(_ROUNDING_SHARE * point.iterate.term_sizes[: point.residual.size])
