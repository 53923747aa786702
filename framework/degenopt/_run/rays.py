"""Evidence that the objective is unbounded: feasible points that diverge while it keeps falling."""

import numpy as np

from degenopt._arrays import EPSILON, Vector, largest
from degenopt._form.iterate import Iterate
from degenopt._run.progress import minimized

_DIVERGED_GROWTH = 1e20  # times the start's size; limits of this size count as infinite
_PLUNGED = 1e10  # times the objective's first size, as −√x has by then
_RAY_GROWTH = 10.0  # of the distance, from one point of a ray to the next
_DECADES = 12  # of steady gain, at the least; a few may be the approach to a distant minimum
# The share of one tenfold distance's gain that the next must have; log x has all.
_STEADY_FALL = 0.999
_SETTLING = 5  # decades in which half will do, since terms that die out still count
_LEAST_FALL = 1.0  # of φ; a lesser one may be bought with a violation within the allowance
_VIOLATION = 1e-6  # relative, beside the rounding error that such large terms have
_ROUNDING_SHARE = 1e-12  # of a row's terms, that may be rounding error far out


def horizon(start: Iterate) -> float:
    """The size of x that is beyond all measure."""
    return _DIVERGED_GROWTH * max(1.0, largest(start.stated.x))


def has_diverged(iterate: Iterate, horizon: float) -> bool:
    """Whether a feasible point is beyond the horizon, in a variable that has no bound there."""
    return not largest(iterate.stated.x) < horizon and _is_feasible(iterate)


def has_plunged(iterate: Iterate, start: Iterate) -> bool:
    """Whether the objective has fallen beyond all measure too, so that the way may be curved."""
    usual = max(1.0, abs(start.objective)) / abs(start.form.objective_scale)
    return minimized(iterate) <= -_PLUNGED * usual


def is_plainly_feasible(iterate: Iterate, tol: float) -> bool:
    """Whether the constraints hold at a point so near that rounding can hide no contradiction."""
    if not iterate.infeasibility <= tol:
        return False
    if not iterate.form.general:
        return True
    form, rounding = iterate.form, EPSILON * iterate.term_sizes
    is_hidden = (iterate.values > -rounding) & (rounding > tol * form.least_sizes)
    return not is_hidden[: form.general].nonzero()[0].size


def _is_feasible(iterate: Iterate) -> bool:
    if not iterate.violation.any():
        return True
    allowed = _VIOLATION * iterate.form.least_sizes + _ROUNDING_SHARE * iterate.term_sizes
    allowed[~np.isfinite(allowed)] = 0.0  # terms that have overflowed excuse nothing
    return bool((np.abs(iterate.violation) <= allowed).all())


def along_a_ray(iterate: Iterate, direction: Vector, start: Iterate) -> Iterate | None:
    """The point to which x diverges along this direction, if the objective falls without end.

    A method whose steps stay short, as on a ripple over a slope, would never get there. The
    ray is given up as soon as a tenfold distance gains less than the one before, as 1/x does.
    """
    if not (size := largest(direction)) or not _is_feasible(iterate):
        return None
    step, last, gain = direction * max(1.0, largest(iterate.x)) / size, iterate, 0.0
    for count in range(1, 300):
        trial = iterate.moved(iterate.x + _RAY_GROWTH**count * step, iterate.multipliers)
        fall = last.objective - trial.objective
        is_steady = np.inf > fall > gain * (_STEADY_FALL if count > _SETTLING else 0.5)
        has_overflowed = trial.objective == -np.inf and has_plunged(last, start)
        if not ((is_steady or has_overflowed) and _is_feasible(trial)):
            break
        has_fallen = iterate.objective - trial.objective >= _LEAST_FALL
        if count >= _DECADES and has_fallen and has_diverged(trial, horizon(start)):
            return trial
        last, gain = trial, fall if count > 1 else 0.0
    return None
