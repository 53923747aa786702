"""Evidence that a function is not smooth, or not defined, where a run has stopped."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from degenopt._arrays import Vector, largest, row_sizes
from degenopt._form.iterate import Iterate

_CLOSE = 1e-4  # a relative move between two iterates that zigzag
_RESOLVED = 1e-12  # the least such move that can still be halved
_JUMP = 0.1  # the relative change in a function's slopes that may be a kink
_CLEAR = 1e3  # a jump must be so many times the error of a differenced slope
_HALVINGS = 6  # a smooth function's change is then down to a 64th, and a kink's is as it was
_EDGE = 1e-6  # the relative move that looks for the edge of the functions' domain


def kinked(trail: Sequence[Iterate]) -> str | None:
    """The name of a function whose gradient jumps between two iterates, however close."""
    for one, other in pairwise(trail):
        reach = _CLOSE * np.maximum(np.abs(one.x), _JUMP * largest(one.x))
        if one.form is not other.form or (np.abs(one.x - other.x) > reach).any():
            continue
        if not (np.abs(one.x - other.x) > _RESOLVED * np.abs(one.x)).any():
            continue
        sizes = np.append(row_sizes(one.jacobian), one.slope_size)
        changes = _changes(one, other)
        if not (is_jump := changes > _JUMP * sizes).any():
            continue
        row = int(is_jump.argmax())
        if changes[row] <= _CLEAR * _error(one, row):
            continue
        for _ in range(_HALVINGS):
            middle = one.moved((one.x + other.x) / 2, one.multipliers)
            halves = (one, middle), (middle, other)
            one, other = max(halves, key=lambda it: _changes(*it)[row])
        # Beside a bound a logarithm's slope changes as fast, but then it is far larger at one end.
        problem = one.form.problem
        room = np.minimum(one.x - problem.lower, problem.upper - one.x)
        is_clear = (room > np.abs(one.x - other.x) * 2**_HALVINGS) | (one.x == other.x)
        if _changes(one, other)[row] > changes[row] / 4 and is_clear.all():
            return [*one.form.names, "the objective"][row]
    return None


def _error(iterate: Iterate, row: int) -> float:
    """That of a differenced gradient."""
    form, weights = iterate.form, np.zeros(iterate.form.problem.m)
    of_objective = form.problem.uncertainty(iterate.x, weights)
    if row == form.rows:
        return largest(of_objective) * abs(form.objective_scale)
    weights[form.source[row]] = form.factor[row]
    return largest(form.problem.uncertainty(iterate.x, weights) - of_objective)


def _changes(one: Iterate, other: Iterate) -> Vector:
    """Of each row's gradient, and last of the objective's."""
    return np.append(
        row_sizes(one.jacobian - other.jacobian), largest(one.gradient - other.gradient)
    )


def beyond_domain(iterate: Iterate) -> Iterate | None:
    """A point just downhill, of the Lagrangian or the violation, where a function is undefined."""
    reach = _EDGE * max(1.0, largest(iterate.x))
    for slope in (iterate.lagrangian_gradient, iterate.transposed.dot(iterate.violation)):
        if size := largest(slope):
            probe = iterate.moved(iterate.x - reach / size * slope, iterate.multipliers)
            if not probe.is_finite:
                return probe
    return None
