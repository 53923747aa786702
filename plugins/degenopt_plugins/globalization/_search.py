"""Backtracking along the subproblem's step, for the hooks that keep no slacks."""

from typing import NamedTuple

from degenopt.protocols import Context, Iterate, Step, Vector, largest
from degenopt_plugins.globalization._informed import Informed
from degenopt_plugins.globalization.parts import Penalty

_MOST_DAMPINGS = 12  # steps that are tried, each more damped than the last
_MOST_HALVINGS = 12  # of one step, after which more damping is the better bet
_LONGEST_STEP = 10.0  # as a multiple of max(1, ‖z‖∞), a step that no model can vouch for
_DAMPING_GROWTH = 10.0  # from one of those steps to the next
_LEAST_DAMPING = 1e-12  # for a step that needed no shift


class Found(NamedTuple):
    iterate: Iterate
    length: float
    direction: Vector


def search(
    iterate: Iterate, penalty: Penalty, acceptance: Informed, context: Context
) -> Found | None:
    """An acceptable point along the step, damping the step more each time that there is none."""
    for _ in range(_MOST_DAMPINGS):
        step = context.subproblem.step(iterate, penalty.stabilization, context)
        if step is None:
            return None
        size, radius = largest(step.direction), _LONGEST_STEP * max(1.0, largest(iterate.x))
        if size <= radius and (found := _backtrack(iterate, step, penalty, acceptance)):
            return found
        enough = largest(iterate.lagrangian_gradient) / min(radius, size + 1e-100)
        penalty.damping = max(_DAMPING_GROWTH * step.shift, min(enough, 1.0), _LEAST_DAMPING)
    return None


def _backtrack(
    iterate: Iterate, step: Step, penalty: Penalty, acceptance: Informed
) -> Found | None:
    here, slopes = penalty.measures(iterate), penalty.slopes(iterate, step.direction)
    for halvings in range(_MOST_HALVINGS if slopes.merit < 0 else 1):
        length = 0.5**halvings
        trial = iterate.moved(iterate.x + length * step.direction, step.multipliers)
        if acceptance.accepts(here, slopes, length, penalty.measures(trial)) and trial.is_finite:
            penalty.damp(halvings, step.shift)
            return Found(trial, length, step.direction)
    return None
