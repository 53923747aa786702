"""A problem with complementarity pairs, seen on the branch that a point lies on.

There one side of each pair is held at zero and the products have no part, so it is an ordinary
problem. Its multipliers stay bounded where those of the products would grow without limit.
"""

import numpy as np

from degenopt._arrays import Mask, Vector
from degenopt._form.evaluation import Evaluation
from degenopt._form.standard import Stated
from degenopt._model.problem import Problem
from degenopt._verdict.conditions import Conditions


class BranchConditions(Conditions):
    """The conditions of the branch, which is their `problem`.

    A pair holds its smaller side. A biactive one holds each side whose multiplier has the sign that
    only a held side's may have; failing that, the side with the larger multiplier.

    Attributes
    ----------
    paired, pairs
        The problem with the pairs, and those.
    held, is_biactive
        Which sides are held, and which pairs have both sides within `tol` of zero.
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
        self.paired, self.pairs, self.x = paired, (pairs := paired.pairs), x
        at = at or Evaluation(paired, x)
        spread = pairs.spread(np.concatenate((y, -at.stationarity(y))), at.values)
        sides = pairs.sides(at.values)
        can_vanish = pairs.least_sides(*paired.limits) <= 0
        self.is_biactive = np.asarray(((np.abs(sides) <= tol) & can_vanish).all(axis=0))
        if held is None:
            pressures = -spread[pairs.entries] / pairs.factors
            order = np.where(
                self.is_biactive, -np.abs(pressures), np.where(can_vanish, sides, np.inf)
            )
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


def tightened(problem: Problem, x: Vector, tol: float) -> Problem:
    """With each side held that is zero at x. It has multipliers there if any branch has."""
    if not problem.pairs:
        return problem
    found = BranchConditions(problem, x, np.zeros(problem.m), tol)
    return problem.within(*found.pairs.closed(*problem.limits, found.held | found.is_biactive))


def conditions_at(problem: Problem, x: Vector, y: Vector, tol: float) -> Conditions:
    return BranchConditions(problem, x, y, tol) if problem.pairs else Conditions.of(problem, x, y)
