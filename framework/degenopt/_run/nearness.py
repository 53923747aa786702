"""Whether a start that came without multipliers is near a solution, so that it counts as warm."""

import numpy as np

from degenopt._arrays import largest, magnitudes
from degenopt._form.iterate import Iterate
from degenopt._form.newton import DROPPED, NewtonSystem

# A relative move within which a row counts as active, and a violation as mended.
_NEAR_DISTANCE = 1e-2
_SHORT_STEP = 3e-2  # the longest relative Newton step from a start that counts as near
_LEAST_SIZE = 1e-2  # of a variable, since one that belongs at zero has no size of its own
_STRAY_ROWS = 0.01  # the share of the rows that may be off by more, as very curved ones are
_RELEASES = 2  # rounds of letting go the rows whose multipliers have the wrong sign
_ESTIMATE_SOFTNESS = 1e-8  # lets the active rows be dependent


def with_multipliers_if_near(start: Iterate, system: NewtonSystem) -> Iterate | None:
    """The start with estimated multipliers, if it is nearly feasible and Newton's step is short.

    The step keeps to the nearly active rows. It is damped so that the gradient alone would move a
    variable by its own size, and so is short only if multipliers or curvature balance the gradient.
    """
    form, k = start.form, start.form.general
    sizes = np.maximum(np.abs(start.x), _LEAST_SIZE)
    reach = _NEAR_DISTANCE * magnitudes(start.jacobian).dot(sizes)
    if (
        np.count_nonzero(np.abs(start.violation) > reach) > _STRAY_ROWS * k
        or not start.gradient.any()
    ):
        return None
    is_active = start.values >= -reach
    if not (is_active.any() or form.knows_curvature):
        return None
    has_terms = start.term_sizes[:k][is_active[:k]] > 0
    if has_terms.size and 2 * np.count_nonzero(has_terms) <= has_terms.size:
        return None  # rows that hold because all their terms are zero show a default start
    damping = largest(start.gradient * sizes) / sizes**2
    for _ in range(_RELEASES + 1):
        if not system.factorize(start, np.where(is_active, _ESTIMATE_SOFTNESS, DROPPED), damping):
            return None
        step, multipliers = system.solve(-start.gradient, np.zeros(form.rows))
        if largest(step / sizes) > _SHORT_STEP:
            return None
        is_pulling = is_active & ~form.is_equality & (multipliers < 0)
        is_active &= ~is_pulling
        if not is_pulling.any():
            break
    estimate = start.with_multipliers(multipliers * is_active)
    return estimate if estimate.is_finite else None
