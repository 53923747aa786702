"""Whether the ends of a multiplier's range are the prices of moving its limit alone.

Under MFCQ they are. Without it, the curvature along a ray of multipliers can pin variables that the
linearized rows leave free, as x² ≤ 0 does. A price stands if it is the same with those fixed.
"""

import numpy as np

from degenopt._arrays import Mask
from degenopt._local.sharpened import Sharpened

_SAME_PRICE = 1e-6  # the relative difference of two prices that are one
_MOST_ROWS = 50  # of a ray, that are tested; each takes an LP and three eliminations


def confirmed_prices(model: Sharpened, wanted: Mask) -> Mask:
    """Moving a row of a ray frees what that ray pins, so such a row is tested by the other rays."""
    rays, each = model.endless_changes, np.arange(wanted.size)
    if not model.curved_by(rays, wanted & False).any():
        return wanted
    ends, is_endless = model.optimal.ranges(wanted), np.isin(each, rays.indices)
    is_confirmed = wanted & np.isinf(ends).all(axis=0)
    singly = np.flatnonzero(wanted & is_endless & ~is_confirmed)[:_MOST_ROWS]
    for rows in (wanted & ~is_endless, *(each == row for row in singly)):
        others = model.multiplier_set(model.combinations_among(is_endless & ~rows))
        rays = model.combinations_among(is_endless & ~rows & (~model.signed | (others.ray > 0)))
        if (is_pinned := model.curved_by(rays, np.isin(each, rays.indices))).any():
            basis = model.combinations_among(model.strong | model.weak, is_pinned)
            pinned = model.multiplier_set(basis).ranges(rows)
            rows = rows & np.isclose(ends, pinned, _SAME_PRICE, model.optimal.zeros).all(axis=0)
        is_confirmed |= rows
    return is_confirmed
