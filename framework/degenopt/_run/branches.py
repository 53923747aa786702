"""Whether a point that is locally infeasible is so only on its own branch of the pairs."""

import numpy as np

from degenopt._form.iterate import Iterate
from degenopt._local.lpcc import LPCC

_RADII = 1.0, 1e3  # as multiples of max(1, |z|): a near branch is preferred, and far ones count


def on_another_branch(point: Iterate, seconds: float) -> tuple[Iterate | None, bool]:
    """A point that satisfies the linearized constraints and pairs; and whether none can.

    The search is NP-hard. If it takes longer than `seconds`, it has shown neither.
    """
    problem, values = point.form.problem, point.evaluation.values
    pairs = problem.pairs
    lower, upper = pairs.closed(*problem.limits, np.zeros((2, len(pairs)), bool))
    program = LPCC(point.evaluation.jacobian, lower - values, upper - values)
    for radius in _RADII:
        box = radius * np.maximum(1.0, np.abs(point.x))
        found = program.solve(0 * point.x, pairs, pairs.sides(values), box, seconds / len(_RADII))
        if found.step is not None:
            other = point.moved(point.x + found.step, 0 * point.multipliers)
            return other if other.is_finite else None, False
        if not found.is_proven:
            return None, False
    return None, True
