"""A proof that the linear constraints and the bounds contradict each other.

By Farkas's lemma they do exactly if, for some weights w that are ≥ 0 on the inequalities, w·g is a
positive constant. One LP shows that the least violation is not 0, and its like finds the least such
weights. They are a vertex, at which no member can be spared (Gleeson and Ryan, 1990). The proof is
believed only once it has been checked here, and an LP finds no point for its members alone.
"""

import math
import time
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from degenopt._arrays import EPSILON, Indices, Vector, largest, magnitudes
from degenopt._form.iterate import Iterate
from degenopt._form.values import LinearProgram
from degenopt._method.context import Context
from degenopt._method.roles import LPBackend
from degenopt._model.problem import Problem
from degenopt._run.certificate import Blame, Member, conflict_at, members_of

_ROUNDING_SHARE = 100 * EPSILON  # of a row's terms, that may be the error of its value
_FARKAS_RESIDUAL = 1e-9  # the share of a sum's terms that may be left of it, as in the LP
_PARALLEL_SHARE = 1e-13  # one that the rounding of the weights explains
_NO_WEIGHT = 10 * EPSILON  # beside the largest
_CERTAIN_VIOLATION = 10.0  # times `tol`, a violation that is too much whatever its limit's size
_JUMP_PROBE = 1.0  # a relative move that shows a step function, whose slope is constant too
_LINEAR_SHARE = 0.01  # of the largest violation, that a linear row must have for a proof in mid-run
_PROOF_TIME = 2.0  # times the run's time so far, that an LP may take
_LAST_PROOF_TIME = 10.0  # the same when nothing else is left to try
_LEAST_SECONDS = 0.5  # that a run counts as having taken, when that time is set


def seconds_for_an_lp(context: Context, at_the_end: bool) -> float:
    """A few times the run's time so far."""
    factor = _LAST_PROOF_TIME if at_the_end else _PROOF_TIME
    allowed = factor * max(time.perf_counter() - context.began, _LEAST_SECONDS)
    return min(allowed, context.time_left)


class Contradiction:
    """The search for one. It is made once for each allowance, unless its first LP runs out of time.

    Attributes
    ----------
    members
        Those of the contradiction, once it has been proved.
    radius
        The distance from the start, in the user's units, within which the proof holds.
    point
        One at which the sum of the linear constraints' violations is least, if it has been sought.
    """

    def __init__(self, start: Iterate, context: Context) -> None:
        self._start, self._context, self._settled = start, context, set[bool]()
        self.members: list[Member] = []
        self.point, self.radius = start, math.inf

    def is_proved(self, latest: Iterate, at_the_end: bool) -> bool:
        """Whether no point is within `tol` of them; in mid-run, relative to their limits.

        In mid-run it is also sought only if linear rows are at fault in the `latest` point.
        """
        violation = np.abs(latest.violation)
        of_linear_rows = largest(violation[latest.form.is_linear])
        if not at_the_end and of_linear_rows < _LINEAR_SHARE * largest(violation):
            return False
        seconds = seconds_for_an_lp(self._context, at_the_end)
        if not (self.members or at_the_end in self._settled) and seconds > 0:
            self._settled.add(at_the_end)
            self._search(seconds, is_strict=at_the_end)
        return bool(self.members)

    def blame(self, evidence: Iterate) -> Blame:
        """The proof's members; or else those to first order, unless an LP shows they can hold."""
        if self.members:
            return Blame(tuple(self.members), True, self.radius)
        members, context = conflict_at(evidence, self._context.lp), self._context
        seconds = seconds_for_an_lp(context, at_the_end=True)
        is_false = members and can_hold(members, evidence, context.lp, seconds)
        return Blame(() if is_false else tuple(members))

    def _search(self, seconds: float, is_strict: bool) -> None:
        start, form, context = self._start, self._start.form, self._context
        sizes = form.least_sizes
        if is_strict:
            sizes = _CERTAIN_VIOLATION * np.minimum(form.user_factors, 1.0)
        allowed = context.tol * sizes + _ROUNDING_SHARE * start.term_sizes
        allowed[form.general :] = 0.0
        rows = _linear_rows(start)
        general = rows[rows < form.general]
        if not (np.abs(start.violation) > allowed)[general].any():
            return
        if (step := _to_the_least_violation(start, general, context.lp, seconds)) is None:
            self._settled.remove(is_strict)
            return
        self.point = start.moved(start.x + step, 0 * start.multipliers)
        values = start.values + start.jacobian.dot(step)
        excess = np.where(form.is_equality, np.abs(values), values) - allowed
        excess -= _ROUNDING_SHARE * magnitudes(start.jacobian).dot(np.abs(step))
        if (most := excess[general].max()) <= 0:
            return
        # w·g is the same anywhere. A slight violation shows best where it is all that is left.
        only_violated = np.where(np.abs(values) > allowed, values, 0.0) / most
        for of_rows, margins in ((start.values, allowed), (only_violated, 0 * allowed)):
            weights = _least_weights(start, rows, of_rows, margins, context)
            if weights is not None and _is_a_proof(start, weights, allowed):
                members = members_of(start, weights)
                if not can_hold(members, start, context.lp, context.time_left):
                    self.members, self.radius = members, _radius(start, weights)
                    return


def at_the_linearizations_least(point: Iterate, lp: LPBackend, seconds: float) -> Iterate:
    """Where the linearized rows are least violated, however far that is; or else the same point.

    A chain such as xᵢ₊₁ = 10·xᵢ has its solution so far off that the violation looks stationary.
    """
    step = _to_the_least_violation(point, np.arange(point.form.general), lp, seconds)
    there = point if step is None else point.moved(point.x + step, 0 * point.multipliers)
    return there if there.is_finite else point


def can_hold(members: Sequence[Member], point: Iterate, lp: LPBackend, seconds: float) -> bool:
    """Whether they are all linear, and an LP finds a point for them alone."""
    problem, sources = point.form.original, np.array(sorted({it.source for it in members}), int)
    if not problem.linear_rows()[sources[sources < problem.m]].all():
        return False
    program = as_a_program(problem, point.stated.x, sources)
    return lp.load(program, seconds)(np.zeros(problem.n)).x is not None


def _linear_rows(start: Iterate) -> Indices:
    form, is_linear = start.form, start.form.is_linear.copy()
    if is_linear[: form.general].any():
        there = start.moved(start.nudged(_JUMP_PROBE), start.multipliers)
        misfit = there.values - start.values - start.jacobian.dot(there.x - start.x)
        sizes = start.term_sizes + np.abs(start.values) + np.abs(there.values) + 1.0
        is_linear &= np.abs(misfit) <= _FARKAS_RESIDUAL * sizes
    return is_linear.nonzero()[0]


def _to_the_least_violation(
    start: Iterate, rows: Indices, lp: LPBackend, seconds: float
) -> Vector | None:
    """The step to there. This LP always has a solution, which is found sooner than that none is."""
    form, is_equality = start.form, start.form.is_equality[rows]
    elastic = -sparse.eye_array(rows.size), sparse.eye_array(rows.size, is_equality.sum())
    matrix = sparse.hstack((sparse.csr_array(start.jacobian)[rows], *elastic), "csr")
    ones, limits = np.ones(matrix.shape[1] - form.n), -start.values[rows]
    lower = np.r_[form.problem.lower - start.x, 0 * ones]
    upper = np.r_[form.problem.upper - start.x, np.inf * ones]
    program = LinearProgram(matrix, np.where(is_equality, limits, -np.inf), limits, lower, upper)
    found = lp.load(program, seconds)(np.r_[np.zeros(form.n), ones]).x
    return None if found is None else found[: form.n]


def _least_weights(
    start: Iterate, rows: Indices, values: Vector, allowed: Vector, context: Context
) -> Vector | None:
    """With ∇g·w = 0 and w·values − |w|·allowed = 1. Each equality takes two columns."""
    count = start.form.is_equality[rows].sum()
    signs, rows = np.r_[np.ones(rows.size), -np.ones(count)], np.r_[rows, rows[:count]]
    gradients = sparse.diags_array(signs) @ sparse.csr_array(start.jacobian)[rows]
    excess = signs * values[rows] - allowed[rows]
    matrix, limits = sparse.hstack((gradients, excess[:, None])).T, np.r_[0 * start.x, 1.0]
    program = LinearProgram(matrix.tocsr(), limits, limits, 0 * signs, np.full(rows.size, np.inf))
    if (found := context.lp.load(program, context.time_left)(np.ones(rows.size)).x) is None:
        return None
    weights = np.bincount(rows, signs * found.clip(0.0), start.form.rows)
    return np.asarray(weights * (np.abs(weights) > _NO_WEIGHT * largest(weights)))


def _is_a_proof(start: Iterate, weights: Vector, allowed: Vector) -> bool:
    sizes, slopes = np.abs(weights), magnitudes(start.transposed)
    of_lost_weights = _NO_WEIGHT * slopes.dot(sizes > 0) * largest(sizes)
    most = _FARKAS_RESIDUAL * slopes.dot(sizes) + of_lost_weights
    is_constant = (np.abs(start.transposed.dot(weights)) <= most).all()
    return bool(is_constant and weights.dot(start.values) > sizes.dot(allowed))


def _radius(start: Iterate, weights: Vector) -> float:
    """It is finite for nearly parallel rows, whose weighted slopes leave more than rounding."""
    left, terms = np.abs(start.transposed.dot(weights)), magnitudes(start.transposed)
    left *= left > _PARALLEL_SHARE * terms.dot(np.abs(weights) + _NO_WEIGHT * largest(weights))
    if not left.any():
        return math.inf
    return float(weights.dot(start.values) / left.dot(1 / start.form.units))


def as_a_program(problem: Problem, x: Vector, sources: Indices) -> LinearProgram:
    """The limits of these linear entries of (c, x), in the user's units."""
    parts = sparse.csr_array(problem.jacobian(x)), sparse.eye_array(problem.n)
    matrix, free = sparse.vstack(parts, "csr")[sources], np.full(problem.n, np.inf)
    offsets = np.r_[problem.constraints(x), x][sources] - matrix.dot(x)
    lower, upper = (it[sources] - offsets for it in problem.limits)
    return LinearProgram(matrix, lower, upper, -free, free)
