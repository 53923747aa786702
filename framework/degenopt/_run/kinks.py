"""Evidence that a function is not smooth, or not defined, where a run has stopped."""

from collections.abc import Iterator, Sequence
from itertools import islice, pairwise

import numpy as np

from degenopt._arrays import EPSILON, Mask, Vector, largest, row_sizes
from degenopt._form.iterate import Iterate
from degenopt._model.noise import noise_bound

_ZIGZAG_LENGTH = 1e-4  # a relative move between two iterates that zigzag
_JUMP = 0.1  # the relative change in a function's slopes that may be a kink
_WIDTHS = 2 * 4.0 ** np.arange(6)  # of second differences, in distances between the two iterates
_LINEAR = 3.5, 6.0  # their growth from one width to the next at a kink; a smooth function's is 16
_KINK_OVER_NOISE = 3.0  # times the noise's bound, which a second difference must exceed
_SUSPECTS = 3  # jumps that are examined, the latest first
_EDGE = 1e-6  # the relative move that looks for the edge of the functions' domain


def kinked(trail: Sequence[Iterate]) -> str | None:
    """The name of a function whose gradient jumps between two close iterates.

    Noise and steep curvature make gradients jump too, so the function's values must confirm it.
    """
    for one, other, rows in islice(_jumps(trail), _SUSPECTS):
        if (is_kinked := rows & _has_a_kink(one, other.x - one.x)).any():
            return [*one.form.names, "the objective"][is_kinked.argmax()]
    return None


def _jumps(trail: Sequence[Iterate]) -> Iterator[tuple[Iterate, Iterate, Mask]]:
    """Close iterates, and the rows of g followed by φ whose slopes differ much between them."""
    for one, other in pairwise(reversed(trail)):
        reach = _ZIGZAG_LENGTH * np.maximum(np.abs(one.x), _JUMP * largest(one.x))
        if one.form is not other.form or (np.abs(one.x - other.x) > reach).any():
            continue
        changes = np.append(
            row_sizes(one.jacobian - other.jacobian), largest(one.gradient - other.gradient)
        )
        is_jump = changes > _JUMP * np.append(row_sizes(one.jacobian), one.slope_size)
        if is_jump.any() and not one.is_beside(other):
            yield one, other, is_jump


def _has_a_kink(start: Iterate, move: Vector) -> Mask:
    """The rows whose second differences about the move's middle grow as their widths do."""
    middle, problem = start.x + move / 2, start.form.problem

    def values(x: Vector) -> Vector:
        there = start.moved(x, start.multipliers)
        return np.append(there.values, there.objective)

    room = np.minimum(middle - problem.lower, problem.upper - middle)
    move = move * (room > _WIDTHS[-1] * np.abs(move))  # or a bound would make a kink of its own
    sums = np.array([values(middle + it * move) + values(middle - it * move) for it in _WIDTHS])
    second, box = sums - 2 * values(middle), (problem.lower, problem.upper)
    errors = noise_bound(values, middle + _WIDTHS[-1] * move, box) + EPSILON * np.abs(sums)
    growth, is_clear = second[1:] / second[:-1], (np.abs(second) > _KINK_OVER_NOISE * errors)[:-1]
    is_linear = (_LINEAR[0] < growth) & (growth < _LINEAR[1]) & is_clear
    return np.asarray((is_linear[1:] & is_linear[:-1]).any(axis=0))


def beyond_domain(iterate: Iterate) -> Iterate | None:
    """A point just downhill, of the Lagrangian or the violation, where a function is undefined."""
    reach = _EDGE * max(1.0, largest(iterate.x))
    for slope in (iterate.lagrangian_gradient, iterate.transposed.dot(iterate.violation)):
        if size := largest(slope):
            probe = iterate.moved(iterate.x - reach / size * slope, iterate.multipliers)
            if not probe.is_finite:
                return probe
    return None
