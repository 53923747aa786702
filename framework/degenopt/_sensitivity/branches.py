"""The derivative where branches meet: that of the one local solution which the change leaves."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from degenopt._arrays import Mask, Vector, largest
from degenopt._diagnosis.tables import shortened
from degenopt._errors import InputError
from degenopt._local.branches import BranchConditions
from degenopt._local.conditions import DEFAULT_TOL
from degenopt._model.problem import Problem
from degenopt._sensitivity.direction import Directions, OneSidedRates
from degenopt._sensitivity.linearization import Rates

SAME = 1e-6  # a difference of two derivatives, or a slack's rate, beside the direction's size
_MOST_PAIRS = 6  # whose branches are all followed; each takes a local model


class Branches:
    """Those of the biactive pairs, seen from a model that has a row for each of their sides.

    Attributes
    ----------
    undecided
        The biactive pairs, less those in which a multiplier keeps one side at zero in any case.
    """

    def __init__(self, stated: Problem, usual: Directions) -> None:
        model, self._usual = usual.model, usual
        x, y = model.here.user_point, model.here.user_multipliers[0]
        self._conditions = conditions = BranchConditions(stated, x, y, DEFAULT_TOL)
        rows = np.zeros(stated.m + stated.n, np.intp)
        rows[model.source[model.strong | model.weak]] = np.flatnonzero(model.strong | model.weak)
        self.rows = rows[conditions.pairs.entries]
        is_kept = (model.signed & model.strong & ~model.optimal.involved)[self.rows]
        is_decided = is_kept.any(axis=0) & conditions.has_signs
        self._held = np.where(is_decided, is_kept, conditions.held)
        self.undecided: Mask = conditions.is_biactive & ~is_decided
        self._known: dict[bytes, list[BranchConditions | None]] = {}

    def names(self, pairs: Mask) -> str:
        rows = self._conditions.pairs.products[pairs].tolist()
        return shortened([self._conditions.paired.constraint_names[row] for row in rows])

    def reached(self, rates: Rates) -> Mask:
        """The undecided pairs that the active rows or the curvature connect with the change."""
        if not self.undecided.any():
            return self.undecided
        model, linear, n = self._usual.model, self._usual.linear, self._usual.model.here.x.size
        center, rows = model.optimal.center, self.rows[:, self.undecided]
        links = sparse.csr_array((np.ones(rows.shape[1]), rows), shape=(center.size,) * 2)
        graph = [[sparse.csr_array(model.hessian(center)), None], [model.gradients, links]]
        labels = connected_components(sparse.block_array(graph), directed=False)[1]
        slopes = linear.second_derivative(center, np.zeros(n), rates.parameters)[:n]
        is_moved = np.r_[slopes, linear.changes(rates)[0]] != 0
        return self.undecided & np.isin(labels[n + self.rows[0]], labels[is_moved])

    def among(self, pairs: Mask) -> Iterator[BranchConditions]:
        if np.count_nonzero(pairs) > _MOST_PAIRS:
            raise InputError(
                f"no derivative was confirmed: both sides of {self.names(pairs)} are zero, and so "
                "too many branches meet here to follow them all"
            )
        if pairs.tobytes() not in self._known:
            self._known[pairs.tobytes()] = list(self._conditions.branches(pairs, self._held))
        for branch in self._known[pairs.tobytes()]:
            if branch is None:
                cause = f"a branch of {self.names(pairs)} has no multipliers"
                raise InputError(f"no derivative was confirmed: {cause}")
            yield branch

    def combined(
        self, rates: Rates, pairs: Mask, each: list[tuple[Mask, OneSidedRates]]
    ) -> OneSidedRates:
        """From the sides that each feasible branch holds, and its derivative.

        A branch's solution is one of the problem's unless it lies on another branch too, whose
        own is better. If several remain, the objective's derivative is that of the best.
        """
        model, units = self._usual.model, self._usual.linear.units
        changes, size = self._usual.linear.changes(rates)[0], max(it.size for _, it in each)
        signs = np.sign(self._conditions.pairs.factors * model.user_factors[self.rows])

        def differences(one: OneSidedRates, other: OneSidedRates) -> Mask:
            return np.asarray(np.abs(one.x - other.x) > SAME * size * units)

        def is_local(found: OneSidedRates) -> bool:
            sides = signs * (changes + model.gradients @ (found.x / units))[self.rows]
            is_open = ~(sides <= SAME * size) & pairs
            return not any(
                differences(found, it).any() for held, it in each if not is_open[held].any()
            )

        local = [it for _, it in each if is_local(it)] or [it for _, it in each]
        sign = np.sign(self._usual.linear.objective_scale)
        best = min(local, key=lambda it: sign * it.objective)
        is_split = np.any([differences(best, it) for it in local], axis=0)
        reason = next((it.reason for it in local if it.reason), "")
        if is_split.any():
            reason = f"the solution splits into several, on the branches of {self.names(pairs)}"
        x = np.where(is_split | np.isnan([it.x for it in local]).any(axis=0), np.nan, best.x)

        def multipliers() -> Vector:
            rates = np.array([it.multipliers() for it in local])
            is_same = np.ptp(rates, axis=0) <= SAME * largest(np.nan_to_num(rates).ravel())
            return np.where(is_same, rates[0], np.nan)

        return OneSidedRates(x, best.objective, size, multipliers, best.working_set, reason)
