"""Which constraints and bounds are to blame at a locally infeasible point.

To first order, a weighted sum of them is positive and has no gradient. The weights with the least
sum are a vertex of all such, and at a vertex no member can be spared (Gleeson and Ryan, 1990).
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from degenopt._arrays import (
    Vector,
    column_sizes,
    largest,
    magnitudes,
    row_sizes,
    scale_in_place,
)
from degenopt._form.iterate import Iterate
from degenopt._form.values import LinearProgram
from degenopt._method.roles import LPBackend

# A slack, as a share of the violation or of its own terms, that is in the way.
_BLOCKING_SLACK = 1e-2
_FAINT = 1e-6  # terms count as no smaller beside their row's slopes
# The weighted gradients must cancel exactly; or else to thrice what the violation's own leave.
_INEXACT = 0.0, 3.0
_NO_WEIGHT = 1e-11  # a weight, beside the largest, that is the LP's rounding


class Member(NamedTuple):
    """An entry of (c, x), at one of its limits: "lower", "upper", "fixed" or "equal".

    `give` is how far, to first order and in the user's units, that limit alone would have to move.
    """

    source: int
    side: str
    limit: float
    give: float


class Blame(NamedTuple):
    """What cannot hold together; `is_certain` if a proof shows that, for x within `radius`."""

    members: tuple[Member, ...] = ()
    is_certain: bool = False
    radius: float = np.inf


def conflict_at(iterate: Iterate, lp: LPBackend, is_narrowed: bool = True) -> list[Member]:
    """The members, the weightiest first. Unless narrowed, all that is violated or in the way."""
    form = iterate.form
    sizes = iterate.term_sizes + np.abs(iterate.values)
    sizes = np.where(sizes > 0, np.maximum(sizes, _FAINT * row_sizes(iterate.jacobian)), 1.0)
    # An active bound's size is the move that changes some constraint by its own, in any units.
    k = form.general
    rates = column_sizes(sparse.csr_array(sparse.diags_array(1 / sizes[:k]) @ iterate.jacobian[:k]))
    moves = 1 / np.where(rates > 0, rates, np.inf)[form.bound_variables]
    sizes[k:] = np.maximum(sizes[k:], moves * (iterate.values[k:] > -_BLOCKING_SLACK * sizes[k:]))
    weights = _evidence(iterate)
    if is_narrowed:
        weights = _vertex(iterate, weights, sizes, lp)
    stakes = np.abs(weights) * sizes
    return members_of(iterate, weights * (stakes > _NO_WEIGHT * largest(stakes)), sizes)


def members_of(iterate: Iterate, weights: Vector, sizes: Vector | float = 1.0) -> list[Member]:
    """The rows that have a weight, the weightiest first, and the fixed variables that they need."""
    form, problem = iterate.form, iterate.form.original
    total, members = weights.dot(iterate.values), []
    order = np.argsort(-np.abs(weights) * sizes, kind="stable")
    for row in order[: np.count_nonzero(weights)].tolist():
        side = "equal" if form.is_equality[row] else "upper" if form.factor[row] > 0 else "lower"
        unit = form.user_factors[row] / abs(form.factor[row])
        give = float(abs(total / weights[row]) / form.user_factors[row])
        members.append(Member(int(form.source[row]), side, form.limit[row] / unit, give))

    y = form.to_user(weights)[: problem.m] * abs(form.objective_scale)
    jacobian = iterate.evaluation.jacobian[:, form.fixed]
    pulls, terms = np.abs(y @ jacobian), np.abs(y) @ magnitudes(jacobian)
    for j, pull, size in zip(form.fixed.tolist(), pulls, terms, strict=True):
        if pull > _NO_WEIGHT * size:
            give = float(total / pull * form.units[j])
            members.append(Member(problem.m + j, "fixed", problem.lower[j], give))
    return members


def _evidence(iterate: Iterate) -> Vector:
    """The violations or the multipliers, whichever leave less gradient, with the bounds' help."""
    form, k, candidates = iterate.form, iterate.form.general, []
    for general in (iterate.violation[:k], iterate.multipliers[:k]):
        weights = np.r_[general, np.zeros(form.rows - k)]
        if (total := weights.dot(iterate.values)) > 0:
            pressures = -iterate.transposed.dot(weights)[form.bound_variables] * form.bound_signs
            slacks = -iterate.values[k:]
            is_close = (slacks * pressures < _BLOCKING_SLACK * total) & (
                slacks < _BLOCKING_SLACK * form.limit_sizes[k:]
            )
            weights[k:] = np.maximum(pressures, 0.0) * is_close
            candidates.append(weights / total)
    left = [largest(iterate.transposed.dot(it)) for it in candidates]
    return candidates[int(np.argmin(left))] if candidates else np.zeros(form.rows)


def _vertex(iterate: Iterate, weights: Vector, sizes: Vector, lp: LPBackend) -> Vector:
    """The LP's weights, or zeros if it finds none. Each equality takes two columns."""
    form, values = iterate.form, iterate.values / sizes
    rows = np.flatnonzero(form.is_equality | (weights > 0) | (values > -_BLOCKING_SLACK))
    factors = np.r_[1 / sizes[rows], -1 / sizes[: form.equalities]]
    rows = np.r_[rows, : form.equalities]
    parts = sparse.csr_array(iterate.jacobian)[rows], iterate.values[rows, None]
    matrix = sparse.csr_array((sparse.diags_array(factors) @ sparse.hstack(parts)).T)
    scales = 1 / (row_sizes(matrix) + 1e-300)
    scale_in_place(matrix, np.ones(rows.size), scales)
    left = np.abs(iterate.transposed.dot(weights)) * scales[:-1] / scales[-1]
    for share in _INEXACT:
        limits = np.r_[-share * left, 1.0], np.r_[share * left, 1.0]
        program = LinearProgram(matrix, *limits, np.zeros(rows.size), np.full(rows.size, np.inf))
        if (found := lp.load(program, np.inf)(np.ones(rows.size)).x) is not None:
            return np.bincount(rows, factors * found, form.rows)
    return 0 * weights


def described(member: Member, names: tuple[str, ...]) -> str:
    """Such as "T <= 360"; an equality by its name alone."""
    relation = {"lower": ">=", "upper": "<=", "fixed": "="}.get(member.side)
    return names[member.source] + (f" {relation} {member.limit:g}" if relation else "")
