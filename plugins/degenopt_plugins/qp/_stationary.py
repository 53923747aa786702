"""The stationary point of a stabilized QP that is nearest to (0, λ), whatever its curvature."""

import math
from itertools import product

import numpy as np

from degenopt.protocols import DROPPED, Context, Mask, QuadraticProgram, Step
from degenopt_plugins.qp._exchange import exchange

_MOST_UNDECIDED = 10  # inequalities whose working sets are all tried, at a factorization each


def nearest_stationary_point(program: QuadraticProgram, context: Context) -> Step | None:
    """One is found by exchanges. It bounds which rows can differ in a nearer one, and all
    choices of those are tried, unless they are too many or the QP is convex over them."""
    iterate = program.iterate
    guess = iterate.multipliers + iterate.values > 0
    first = exchange(program, guess, context, any_inertia=True)
    held, undecided = _rows_within(program, _distance(program, first))
    if (count := int(undecided.sum())) > _MOST_UNDECIDED:
        return first
    softness = np.where(held, program.softness, DROPPED)
    if first and (not count or context.system.factorize(iterate, softness, program.shift)):
        return first
    steps, none = [first], np.zeros_like(held)
    for choice in product((False, True), repeat=count):
        held[undecided] = choice
        steps.append(exchange(program, held, context, movable=none, any_inertia=True))
    return min(steps, key=lambda step: _distance(program, step))


def _distance(program: QuadraticProgram, step: Step | None) -> float:
    if step is None:
        return math.inf
    return math.hypot(*step.direction, *(step.multipliers - program.iterate.multipliers))


def _rows_within(program: QuadraticProgram, distance: float) -> tuple[Mask, Mask]:
    """Those active in all stationary points that are so near, and those that may be in some."""
    iterate = program.iterate
    held = iterate.form.is_equality | (iterate.multipliers > distance)
    lengths = np.sqrt((iterate.jacobian**2).sum(axis=1))
    highest = iterate.values + program.softness * program.center  # of g + g′Δz − μ(0 − center)
    if distance == math.inf:
        return held, ~held
    return held, ~held & (highest + distance * lengths >= 0)
