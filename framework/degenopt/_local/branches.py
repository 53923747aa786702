"""A problem with complementarity pairs, seen on the branch that a point lies on.

There one side of each pair is held at zero and the products have no part, so it is an ordinary
problem. Its multipliers stay bounded where those of the products would grow without limit. Where
both sides of a pair are zero, branches meet in a *corner*.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from degenopt._arrays import Mask, Vector, largest
from degenopt._form.evaluation import Evaluation
from degenopt._form.iterate import Iterate
from degenopt._form.standard import Stated
from degenopt._local.conditions import Conditions
from degenopt._local.lpcc import LPCC
from degenopt._model.pairs import NO_PAIRS
from degenopt._model.problem import Problem

_LEAST_DESCENT = 1e-7  # beside the steepest on offer: what the inaccuracy of an LP can add up to
_FIRST_STEP = 1e-3  # along a descent, so that its terms of second order are negligible
_TO_A_LIMIT = 0.5  # the most of the way to an inactive limit that this step may go


class BranchConditions(Conditions):
    """The conditions of the branch, which is their `problem`.

    A pair holds its smaller side. A biactive one holds each side whose multiplier has the sign that
    only a held side's may have; failing that, the side with the larger multiplier, if any.

    Attributes
    ----------
    paired, pairs
        The problem with the pairs, and those.
    held, is_biactive
        Which sides are held, and which pairs have both sides within `tol` of zero.
    has_signs
        The pairs whose sides are both kept nonnegative, unlike those of a variable with two bounds.
    """

    def __init__(
        self,
        paired: Problem,
        x: Vector,
        y: Vector,
        tol: float,
        held: Mask | None = None,
        at: Evaluation | None = None,
    ) -> None:
        """`at` is the problem's evaluation at x, if there is one already."""
        self.paired, self.pairs, self.x, self.tol = paired, (pairs := paired.pairs), x, tol
        at = at or Evaluation(paired, x)
        spread = pairs.spread(np.concatenate((y, -at.stationarity(y))), at.values)
        sides = pairs.sides(at.values)
        least_sides = pairs.least_sides(*paired.limits)
        can_vanish, self.has_signs = least_sides <= 0, np.asarray((least_sides >= 0).all(axis=0))
        self.is_biactive = np.asarray(((np.abs(sides) <= tol) & can_vanish).all(axis=0))
        if held is None:
            pressures = -spread[pairs.entries] / pairs.factors
            is_pressed = self.is_biactive & (np.abs(pressures) > tol).any(axis=0)
            order = np.where(is_pressed, -np.abs(pressures), np.where(can_vanish, sides, np.inf))
            is_pulled = self.is_biactive & (pressures < -tol)
            held = np.where(is_pulled.any(axis=0), is_pulled, order.argmin(axis=0) == [[0], [1]])
        self.held = held
        branch = paired.within(*pairs.closed(*paired.limits, held))
        on_branch = Evaluation(branch, x)
        at = at if np.array_equal(on_branch.x, at.x) else on_branch
        super().__init__(Stated.of(branch), at, spread[: paired.m], x)

    @property
    def pressures(self) -> Vector:
        """Each side's multiplier beside the objective's slope; positive if it keeps it up."""
        found = -self.multipliers[self.pairs.entries] / self.pairs.factors / self.slope_size
        return np.asarray(found)

    @property
    def is_strong(self) -> bool:
        """Whether the products have multipliers too: no biactive side's has the wrong sign."""
        return bool((self.pressures[:, self.is_biactive] >= -self.tol).all())

    def at_the_corner(self, is_relaxed: bool) -> Problem:
        """The problem that holds every side that is zero. It has multipliers if any branch has.

        If `is_relaxed`, it keeps the biactive sides only nonnegative, where they have signs.
        """
        is_open = self.is_biactive & self.has_signs & is_relaxed
        is_held = (self.held | self.is_biactive) & ~is_open
        return self.paired.within(*self.pairs.closed(*self.paired.limits, is_held))

    def branches(self, among: Mask, others: Mask) -> Iterator["BranchConditions | None"]:
        """Each choice of one side in these biactive pairs; None if it has no multipliers.

        `others` are the sides to hold in the other pairs.
        """
        for is_g in product((True, False), repeat=int(among.sum())):
            held = others.copy()
            held[:, among] = is_g, np.logical_not(is_g)
            found = BranchConditions(self.paired, self.x, self.y, self.tol, held)
            is_fit = found.error_at(self.tol) <= self.tol
            yield found if is_fit else Corner(self, held).with_multipliers()


class Corner:
    """The directions that keep to the active limits, and what the objective does along them.

    If none descends, the products have multipliers, and the point is strongly stationary. If none
    descends that also keeps a side of each biactive pair at zero, it is B-stationary (Scheel and
    Scholtes, 2000). With `held` sides, the directions are those of that branch alone.
    """

    def __init__(self, conditions: BranchConditions, held: Mask | None = None) -> None:
        self._conditions, self._held, values = conditions, held, conditions.at.values
        is_held = conditions.held & ~conditions.is_biactive if held is None else held
        lower, upper = conditions.pairs.closed(*conditions.paired.limits, is_held)
        weights = conditions.multipliers / conditions.slope_size
        self._reach = conditions.tol + conditions.rounding
        is_low = values - lower <= np.maximum(self._reach, -weights)
        is_high = upper - values <= np.maximum(self._reach, weights)
        limits = np.where(is_low, 0.0, -np.inf), np.where(is_high, 0.0, np.inf)
        self._program = LPCC(conditions.at.jacobian, *limits)

        # By stationarity ∇f·d = −Σ multiplier·(gradient·d). In this form the equalities drop out,
        # and so does the KKT error.
        is_right = np.where(weights > 0, is_high, is_low)
        is_priced = ~(is_low & is_high) & (is_right | (np.abs(weights) > conditions.tol))
        self._priced = conditions.multipliers * is_priced
        self._scale = largest((self._priced * ~is_right) @ self._program.gradients) or 1.0
        self._cost = -(self._priced @ self._program.gradients) / self._scale

    def with_multipliers(self) -> BranchConditions | None:
        """The conditions with multipliers of the right signs, which show that nothing descends."""
        ours, tol, box = self._conditions, self._conditions.tol, np.ones(self._cost.size)
        found = self._program.solve(self._cost, NO_PAIRS, np.zeros((2, 0)), box)
        if found.multipliers is None:
            return None
        y = (ours.multipliers - self._priced + self._scale * found.multipliers)[: ours.y.size]
        other = BranchConditions(ours.paired, ours.x, y, tol, self._held)
        return other if other.error_at(tol) <= tol else None

    def descent(self) -> tuple[Iterate | None, bool]:
        """A point on a branch that leads down, if any; and whether the search was complete."""
        ours, box = self._conditions, np.ones(self._cost.size)
        biactive = ours.pairs.chosen(ours.is_biactive)
        step, is_proven, _ = self._program.solve(
            self._cost, biactive, np.zeros((2, len(biactive))), box
        )
        if step is None:
            return None, False
        explained = ours.tol * ours.slope_size * np.abs(step).sum() / self._scale
        is_descent = -self._cost.dot(step) > max(_LEAST_DESCENT, explained)
        return self._along(step) if is_descent else None, is_proven

    def _along(self, direction: Vector) -> Iterate:
        """So near that no other pair has changed sides."""
        ours, at = self._conditions, self._conditions.at
        rates = np.concatenate((at.jacobian.dot(direction), direction))
        lower, upper = ours.pairs.closed(*ours.paired.limits, ours.held & False)
        room = np.where(rates > 0, upper - at.values, at.values - lower)
        lengths = (room / np.abs(rates))[(room > self._reach) & (rates != 0)]
        length = min(_FIRST_STEP, _TO_A_LIMIT * lengths.min(initial=np.inf))
        y = ours.pairs.gathered(ours.multipliers, at.values, ours.tol)[: ours.y.size]
        return Iterate.at(ours.paired, at.x + length * direction, y)


def conditions_at(problem: Problem, x: Vector, y: Vector, tol: float) -> Conditions:
    return BranchConditions(problem, x, y, tol) if problem.pairs else Conditions.of(problem, x, y)
