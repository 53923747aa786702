"""Algorithm sSQPa."""

import math
from collections.abc import Generator, Iterator

from attrs import frozen

from degenopt.protocols import ActiveSets, Context, Iterate, Move, Stabilization, parameter


@frozen
class SSQPa:
    """Stabilized SQP steps, with the multiplier adjusted first and whenever a step is slow.

    As printed, the algorithm can repeat the same adjustment and rejection for ever. Here a point
    is adjusted once. If its step is still slow, the globalization hook takes over until η has
    fallen tenfold; it also runs first, until η ≤ `handover`.
    """

    handover: float = parameter(1e-2, "(0, inf]")

    def run(self, iterate: Iterate, context: Context) -> Iterator[Move]:
        threshold, far = self.handover, context.globalization.moves(iterate, context)
        while True:
            if (eta := context.eta(iterate)) <= threshold:
                reached = yield from _fast_steps(iterate, context)
                if context.eta(reached) < eta:
                    far = context.globalization.moves(reached, context)
                threshold = 0.1 * min(eta, context.eta(reached))
            if (move := next(far, None)) is None:
                return
            yield move
            iterate = move.iterate


def _fast_steps(iterate: Iterate, context: Context) -> Generator[Move, None, Iterate]:
    """The paper's loop. Returns the last point that it accepted."""
    accepted, least = iterate, math.inf
    iterate, active, adjusted = identify_and_adjust(iterate, context)
    while True:
        eta = context.eta(iterate)
        weight = context.subproblem.stabilization(eta)
        step = context.subproblem.step(iterate, Stabilization(weight, iterate.multipliers), context)
        trial = step and step.take(iterate)
        # With μ = η^σ this is the paper's η^(1 + σ/2). An adjustment raises η, so the step
        # after it must also improve on the steps before.
        fast = max(min(eta * math.sqrt(weight or eta), 0.9 * eta, 0.9 * least), context.tol)
        if trial and trial.is_finite and context.eta(trial) <= fast:
            yield Move(trial, "ssqp", weight, active=active, adjusted=adjusted)
            accepted = iterate = trial
            least, active, adjusted = context.eta(trial), None, False
        elif active is None:
            iterate, active, adjusted = identify_and_adjust(iterate, context)
        else:
            return accepted


def identify_and_adjust(
    iterate: Iterate, context: Context
) -> tuple[Iterate, ActiveSets | None, bool]:
    """The iterate with an adjusted multiplier, the active sets, and whether it was adjusted."""
    active = context.active_set.estimate(iterate, context)
    multipliers = context.adjuster.adjust(iterate, active, context)
    if multipliers is None:
        return iterate, active, False
    return iterate.with_multipliers(multipliers), active, True
