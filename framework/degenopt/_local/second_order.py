"""The paper's second-order condition: curvature on the critical cone, for every multiplier.

The least curvature is concave in the multiplier, so the vertices of the multiplier set decide.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from degenopt._arrays import Vector, dense, entries, largest
from degenopt._local.sharpened import Sharpened

_MOST_CASES = 20_000  # candidates for the vertices of the multiplier set
_MOST_ENTRIES = 200_000  # vertices times variables, since each takes a search of the cone
_MOST_BLOCKS = 200  # of dependent rows, that are tested one by one for a share in the curvature
_ERROR_IN_MULTIPLIERS = 10.0  # as a multiple of the error in x
# An unbounded multiplier set is cut off here, and its rays are checked apart.
_MULTIPLIER_CUTOFF = 1e4

Cause = Literal["rank", "none", "vertex", "positive", "negative", "flat", "faces", "many", "ray"]


class SecondOrder(NamedTuple):
    """Whether it holds, or None; why; and a direction of negative curvature if it fails."""

    holds: bool | None
    cause: Cause
    direction: Vector | None = None


def second_order(model: Sharpened) -> SecondOrder:
    if model.unconfirmed:
        return SecondOrder(None, "rank")
    if model.without_multipliers.any():
        return SecondOrder(None, "none")
    if model.freedoms <= 0:
        return SecondOrder(True, "vertex")
    center, changes = model.optimal.center, _to_vertices(model)
    obstacle: Cause | None = "many" if changes is None else None
    for change in [0 * center, *(changes or ())]:
        at = model.at(center + change)
        cone = model.cone_at(at) if change.any() else model.cone
        for ray, is_inside in cone.rays(through_flat_faces=obstacle is None) if cone.least else ():
            # The multipliers are only as accurate as the gradients, and so is their curvature.
            error = _ERROR_IN_MULTIPLIERS * model.accuracy * largest(entries(at.hessian))
            if is_inside and ray.is_negative and ray.curvature * model.flat < -error:
                return SecondOrder(False, "negative", ray.direction)
            obstacle = "flat" if is_inside else obstacle
        obstacle = obstacle or ("faces" if cone.is_cut_off else None)
        if not obstacle and largest(change / model.optimal.sizes) > math.sqrt(_MULTIPLIER_CUTOFF):
            at.hessian = at.form.stored((at.hessian - model.cone.here.hessian) / _MULTIPLIER_CUTOFF)
            rays = model.cone_at(at).rays(through_flat_faces=False)
            obstacle = "ray" if any(inside and it.is_negative for it, inside in rays) else None
    return SecondOrder(None, obstacle) if obstacle else SecondOrder(True, "positive")


def _to_vertices(model: Sharpened) -> list[Vector] | None:
    """The changes from the center, in the blocks that affect the curvature; None if too many."""
    optimal, changes = model.optimal, [np.zeros(model.signed.size)]
    if not model.curved_by(optimal.basis, model.strong).any():
        return []
    if len(optimal.blocks) > _MOST_BLOCKS:
        return None
    for rows, columns, part in optimal.blocks:
        if not model.curved_by(optimal.basis[:, columns], model.strong).any():
            continue
        is_bounded = not np.isin(rows, model.endless_changes.indices).any()
        limits = np.count_nonzero(model.signed[rows]) + (0 if is_bounded else 2 * columns.size)
        if len(changes) * math.comb(limits, columns.size) > _MOST_CASES:
            return None
        corners = optimal.vertices(
            rows, dense(part), math.inf if is_bounded else _MULTIPLIER_CUTOFF
        )
        if len(changes) * len(corners) * model.here.x.size > _MOST_ENTRIES:
            return None
        changes = [it + np.bincount(rows, step, it.size) for it in changes for step in corners]
    return changes
