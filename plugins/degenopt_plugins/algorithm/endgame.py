"""A global method, finished by stabilized SQP."""

import math
from collections.abc import Generator, Iterator

from attrs import evolve, frozen

from degenopt.protocols import (
    ActiveSets,
    Context,
    Iterate,
    Move,
    Stabilization,
    Stagnation,
    largest,
    nearly_dependent_rows,
    parameter,
)
from degenopt_plugins.algorithm.ssqpa import identify_and_adjust

_NEWTON_WEIGHT = 1e-13  # a μ so small that the hook's step is Newton's own
_NEWTON_RATE = 1e-2  # the ratio of two η at which such steps are converging
_NEXT_ATTEMPT = 0.03  # after a failed attempt, η must fall to this share before another
_RELAXATION = 1.3  # that threshold rises again by this factor in each iteration
_SLOW_RATIO = 0.1  # of η to its least so far; at a critical multiplier it is a quarter
_IDLE_RATIO = 0.7  # above it, a step has made no progress
_REFUSED_RATIO = 1e3  # above it, a step is not taken
_WEIGHT_CUT = 0.1  # of μ after a slow step, since μ may be what holds that back
_DEEPEST_CUT = 1e-8  # of all such cuts together
# As a multiple of η: enough to pick one of many solutions, and to keep the rate.
_DAMPING_OVER_ETA = 1e-3
# τ − τ̂: along a combination of size η^0.4, ID0's band lets a multiplier rise enough.
_RANK_EXPONENT = 0.4
_SLOW_STEPS = 2  # in a row; the first may only be settling the active set
_FAR_FROM_FEASIBLE = 0.1  # a relative violation at which no active set shows, and LPs may never end
_SIGMA = 0.9  # in the paper's μ = η^σ, for the steps after an adjustment
_SHIFT_TIMES_WEIGHT = 1e-3  # above it, the shift may only be making up for rows that μ has softened
_STIFFENING = 1e-5  # the factor on μ with which that step is then computed again


@frozen
class Endgame:
    """Follow the globalization hook, and try to finish with full sSQP steps once η is small.

    If they stop converging, the hook goes on from where it was, so a failed attempt costs only
    its steps. A warm start makes an attempt at once. The steps need not be as fast as sSQPa asks,
    because real problems are ill-conditioned or miss the second-order condition.

    Parameters
    ----------
    handover
        The first attempt is made at this η, relative to max(1, ‖∇φ‖∞).
    patience
        How many steps in a row may fail to reduce η.
    adjust_first
        Whether each attempt begins by adjusting the multiplier. If not, it begins by zeroing
        those of the constraints identified as inactive. Then, as in the paper, it identifies and
        adjusts once its steps are slow, if a multiplier near zero has room to rise.
    """

    handover: float = parameter(3e-3, "(0, inf]")
    patience: int = parameter(2, "[0, inf)")
    adjust_first: bool = True

    def run(self, iterate: Iterate, context: Context) -> Iterator[Move]:
        if context.warm:
            yield from self._finish(iterate, context)
        threshold, eta = self.handover, math.inf
        for move in context.globalization.moves(iterate, context):
            yield move
            iterate, previous = move.iterate, eta
            eta = context.eta(iterate) / iterate.slope_size
            if move.stabilization <= _NEWTON_WEIGHT and eta < _NEWTON_RATE * previous:
                continue  # Newton's method is converging, and stabilization would only slow it
            if eta <= threshold and _is_nearly_feasible(iterate):
                yield from self._finish(iterate, context)
                threshold = _NEXT_ATTEMPT * eta
            else:  # so that a hook which crawls is not left to itself
                threshold = min(_RELAXATION * threshold, self.handover)
        if _is_nearly_feasible(iterate) and not iterate.is_locally_infeasible:
            yield from self._finish(iterate, context)

    def _finish(self, iterate: Iterate, context: Context) -> Iterator[Move]:
        if self.adjust_first and _is_nearly_feasible(iterate):
            iterate, active, adjusted = identify_and_adjust(iterate, context)
        else:
            active, adjusted = _screened(iterate, context), False
            multipliers = iterate.multipliers * active.active
            if multipliers.tobytes() != iterate.multipliers.tobytes():
                iterate = iterate.with_multipliers(multipliers)
        first, pace, may_adjust = iterate, _Pace(context.eta(iterate)), not self.adjust_first
        while pace.idle <= self.patience:
            if may_adjust and pace.is_linear and _may_leave_boundary(iterate, context):
                may_adjust = False
                if gained := (yield from _adjusted_steps(first, pace.least, context)):
                    iterate, pace = gained, _Pace(context.eta(gained))
            if (move := _step(iterate, pace, context)) is None:
                return
            yield _noting(move, active, adjusted) if active else move
            iterate, active, adjusted = move.iterate, None, False
            pace.note_step(iterate, context.eta(iterate))


class _Pace(Stagnation):
    """How an attempt is going: besides the idle steps, how many in a row were slow."""

    def __init__(self, eta: float) -> None:
        super().__init__(_IDLE_RATIO, eta, recovery=_IDLE_RATIO)
        self.slow, self.relief, self._least_slope = 0, 1.0, math.inf

    @property
    def is_linear(self) -> bool:
        """Whether the steps have just shown themselves to converge, but slowly."""
        return self.slow == _SLOW_STEPS and not self.idle

    def note_step(self, iterate: Iterate, eta: float) -> None:
        self.slow = self.slow + 1 if eta > _SLOW_RATIO * self.least else 0
        if self.slow:
            self.relief = max(_WEIGHT_CUT * self.relief, _DEEPEST_CUT)
        # Rounding can hold η up while L_z still falls in the user's units, where it counts too.
        slope = largest(iterate.lagrangian_gradient / iterate.form.units)
        is_settling = _IDLE_RATIO * eta <= self.least and slope < _SLOW_RATIO * self._least_slope
        self._least_slope = min(slope, self._least_slope)
        self.note(eta, is_settling)


def _step(iterate: Iterate, pace: _Pace, context: Context) -> Move | None:
    """A step with μ relative to the multipliers' size."""
    eta, multipliers = context.eta(iterate), iterate.multipliers
    weight = pace.relief * context.subproblem.stabilization(eta) / max(1.0, largest(multipliers))
    damping = _DAMPING_OVER_ETA * pace.relief * min(eta, pace.least)
    return _full_step(iterate, Stabilization(weight, multipliers, damping), pace.least, context)


def _full_step(
    iterate: Iterate, stabilization: Stabilization, least: float, context: Context
) -> Move | None:
    """None if it goes astray."""
    step = context.subproblem.step(iterate, stabilization, context)
    if step and (step.shift - stabilization.damping) * stabilization.weight > _SHIFT_TIMES_WEIGHT:
        stabilization = evolve(stabilization, weight=_STIFFENING * stabilization.weight)
        step = context.subproblem.step(iterate, stabilization, context)
    trial = step and step.take(iterate)
    if trial and trial.is_finite and context.eta(trial) <= _REFUSED_RATIO * least:
        return Move(trial, "ssqp", stabilization.weight)
    return None


def _adjusted_steps(
    iterate: Iterate, least: float, context: Context
) -> Generator[Move, None, Iterate | None]:
    """The paper's steps from an adjusted multiplier, while fast. Returns their end if it has paid.

    They start where the attempt did, since slow steps shrink the band faster than the distance.
    Their μ is at least the paper's, which keeps λ off the boundary. Trace amounts can mislead the
    LPs, so nothing is staked on the outcome.
    """
    iterate, active, adjusted = identify_and_adjust(iterate, context)
    if not adjusted:
        return None
    while True:
        eta = context.eta(iterate)
        weight = max(context.subproblem.stabilization(eta), min(eta**_SIGMA, 1.0))
        move = _full_step(iterate, Stabilization(weight, iterate.multipliers), eta, context)
        if (
            move is None
            or context.eta(move.iterate) >= (_IDLE_RATIO if active else _SLOW_RATIO) * eta
        ):
            return iterate if eta < least else None
        yield _noting(move, active, True) if active else move
        iterate, active = move.iterate, None


def _is_nearly_feasible(iterate: Iterate) -> bool:
    return largest(iterate.violation / iterate.form.limit_sizes) <= _FAR_FROM_FEASIBLE


def _noting(move: Move, active: ActiveSets, adjusted: bool) -> Move:
    return Move(move.iterate, move.phase, move.stabilization, active=active, adjusted=adjusted)


def _screened(iterate: Iterate, context: Context) -> ActiveSets:
    """The estimator's first stage if it has one, which finds A without an LP."""
    estimator = context.active_set
    screen = context.state(estimator, lambda: getattr(estimator, "screen", estimator))
    active: ActiveSets = context.component("active_set", screen).estimate(iterate, context)
    return active


def _may_leave_boundary(iterate: Iterate, context: Context) -> bool:
    """Whether a multiplier near zero is free to rise, which takes a dependent gradient."""
    active = _screened(iterate, context)
    doubtful = active.weak if active.is_split else active.active & ~iterate.form.is_equality
    if context.eta(iterate) <= context.tol or not (doubtful.any() and _is_nearly_feasible(iterate)):
        return False
    rows = active.active.nonzero()[0]
    dependent = nearly_dependent_rows(
        iterate.jacobian[rows], context.threshold(iterate, _RANK_EXPONENT)
    )
    return bool(doubtful[rows[dependent]].any())
