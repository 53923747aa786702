"""Newton's method on the pairs of an equilibrium, which has nothing to minimize.

With slacks u, v > 0 for the sides, the equations are

    E(z) = 0,    G(z) = u,    H(z) = v,    u∘v = τ.

Eliminating Δu and Δv leaves one row u·∇H + v·∇G for each pair, so the system has the size of z. A
variable with two bounds makes two pairs that share their H, which is then v_lower − v_upper.
Mehrotra's rule drives τ to 0, in a number of steps that hardly depends on how many pairs change
sides. In the limit a row holds the smaller side at 0, and that is Newton's method on min(G, H) = 0,
which is exact after one step on the right branch.
"""

import math
from collections.abc import Iterator

import numpy as np
from attrs import frozen
from scipy import sparse

from degenopt.protocols import (
    Algorithm,
    Context,
    Iterate,
    Mask,
    Move,
    Stagnation,
    Vector,
    largest,
    parameter,
)
from degenopt_plugins._vectors import to_boundary
from degenopt_plugins.algorithm._sides import scales
from degenopt_plugins.globalization._equations import Equations, Solve

_INTERIOR_MARGIN = 0.1  # relative, from each bound, at the first interior point
_FRACTION_TO_BOUNDARY = 0.995  # of the way to the boundary
_NEW_LOW_SHARE = 0.9  # of the least residual so far, for a step not to be idle
_SWAPS = 2  # idle steps on min(G, H) from a warm start, since swapping all at once can cycle
_FIRST_TRY = 1e-3  # the share of the first gap u·v at which such steps try to finish
_NEXT_TRY = 1e-2  # and of that gap, after a failed try
_FINISHING = 0.1  # the share of the residual that each of those steps may leave
_MOST_HALVINGS = 8  # of a step, after which the linearization is no guide
_SINGULAR_STEP = 1e10  # a relative step so long that only a singular Jacobian explains it
# Of least squares, for rows of length 1: it passes over what is singular.
_LEAST_SQUARES_DAMPING = 1e-8


@frozen
class PairNewton:
    """Solve a problem with pairs and no objective by Newton's method, with `then` in reserve.

    A warm start keeps its branch, and swaps the pairs that come out wrong. Otherwise an interior
    path leads near the right branch first. Either is given up after `patience` steps without a
    gain. Inequalities that are no side of a pair are left to `then`, as is any other problem.
    """

    patience: int = parameter(8, "[0, inf)")
    then: Algorithm | str | None = "homotopy"

    def run(self, iterate: Iterate, context: Context) -> Iterator[Move]:
        if iterate.form.problem.pairs and iterate.has_no_objective:
            system, start = (
                _System(iterate, context),
                iterate.with_multipliers(0 * iterate.multipliers),
            )
            if context.warm:
                yield from _on_the_smaller_sides(start, system, _NEW_LOW_SHARE, _SWAPS)
            yield from self._along_the_path(start, system)
        if self.then is not None:
            yield from context.component("algorithm", self.then).run(iterate, context)

    def _along_the_path(self, start: Iterate, system: "_System") -> Iterator[Move]:
        path = _SlackedIterate(
            start.moved(start.inside(_INTERIOR_MARGIN), start.multipliers), system
        )
        stagnation, threshold = Stagnation(_NEW_LOW_SHARE), _FIRST_TRY * path.gap
        while stagnation.idle <= self.patience and (length := path.step()):
            yield Move(path.iterate, "pairs", 0.0, length)
            stagnation.note(path.residual)
            if path.gap <= threshold:
                yield from _on_the_smaller_sides(
                    path.iterate, system, _FINISHING, 0, path.is_g_smaller
                )
                threshold = _NEXT_TRY * path.gap


def _on_the_smaller_sides(
    iterate: Iterate, system: "_System", gain: float, patience: int, holds_g: Mask | None = None
) -> Iterator[Move]:
    """Newton's method on min(G, H) = 0, while it gains."""
    stagnation = Stagnation(gain)
    while stagnation.idle <= patience:
        equalities, g, h = system.values(iterate)
        holds_g = system.is_g_smaller(g, h) if holds_g is None else holds_g
        of_h = 1.0 - np.minimum(system.for_each_h(holds_g), 1.0)
        solve = system.linearized(iterate, 1.0 * holds_g, of_h)
        step = solve(-np.concatenate((equalities, of_h * h + system.for_each_h(holds_g * g))))
        iterate, holds_g = iterate.moved(iterate.x + step, iterate.multipliers), None
        if not largest(iterate.values) < math.inf:
            return
        yield Move(iterate, "pairs", 0.0)
        stagnation.note(system.natural_residual(iterate))


class _System:
    """The equalities E and the sides, in the run's scaling. Each distinct H has one row.

    Attributes
    ----------
    signs
        By which each pair's own H is that row.
    """

    def __init__(self, iterate: Iterate, context: Context) -> None:
        problem, form = iterate.form.problem, iterate.form
        pairs, of_entries = problem.pairs, scales(iterate)
        is_unsigned = pairs.least_sides(*problem.limits)[1] < 0
        # Only the two pairs of a variable with two bounds share a row.
        keys = np.where(is_unsigned, pairs.entries[1], -1 - np.arange(len(pairs)))
        _, first, self._row_of = np.unique(keys, return_index=True, return_inverse=True)
        signs = np.sign(pairs.factors)
        self.signs = signs[1] * signs[1, first][self._row_of]
        equalities = form.source[: form.equalities]
        self._entries = np.concatenate((equalities, pairs.entries[0], pairs.entries[1, first]))
        self._zeros = np.concatenate(
            (form.limit[: form.equalities], pairs.zeros[0], pairs.zeros[1, first])
        )
        self._factors = of_entries[self._entries] * np.concatenate(
            (np.ones(equalities.size), signs[0], signs[1, first])
        )
        self._ends = equalities.size, equalities.size + len(pairs)
        self._is_free, self._equations = problem.lower < problem.upper, Equations(context)

    def values(self, iterate: Iterate) -> list[Vector]:
        """E, G and H."""
        return np.split(
            self._factors * (iterate.evaluation.values[self._entries] - self._zeros), self._ends
        )

    def for_each_h(self, of_pairs: Vector | Mask) -> Vector:
        return np.bincount(self._row_of, of_pairs)

    def of_pairs(self, h: Vector) -> Vector:
        return np.asarray(self.signs * h[self._row_of])

    def is_g_smaller(self, g: Vector, h: Vector) -> Mask:
        return g < self.of_pairs(h)

    def natural_residual(self, iterate: Iterate) -> float:
        equalities, g, h = self.values(iterate)
        holds_g = self.is_g_smaller(g, h)
        smaller = np.where(self.for_each_h(holds_g), self.for_each_h(holds_g * g), h)
        return math.hypot(np.linalg.norm(equalities), np.linalg.norm(smaller))

    def linearized(self, iterate: Iterate, of_g: Vector, of_h: Vector) -> Solve:
        """What solves with ∇E, and the rows of_h·∇H + Σ of_g·∇G."""
        (count, _), n, jacobian = self._ends, iterate.x.size, iterate.evaluation.jacobian
        each = np.arange(count + of_h.size)
        rows = np.concatenate((each[:count], count + self._row_of, each[count:]))
        weights = self._factors * np.concatenate((np.ones(count), of_g, of_h))
        if iterate.form.small:
            self._slopes = np.vstack((jacobian, np.eye(n)))[self._entries]
            matrix = np.zeros((each.size, n))
            np.add.at(matrix, rows, weights[:, None] * self._slopes)
        else:
            self._slopes = sparse.vstack((jacobian, sparse.eye_array(n)), "csr")[self._entries]
            matrix = sparse.csr_array((weights, (rows, np.arange(rows.size)))) @ self._slopes
            matrix.sort_indices()
        equations, sizes = self._equations, np.maximum(np.abs(iterate.x), 1.0)
        equations.take(matrix, each)
        solves = equations.square_solves(self._is_free)

        def solve(rhs: Vector) -> Vector:
            if solves and largest((step := solves[0](rhs)) / sizes) < _SINGULAR_STEP:
                return step
            equations.weigh(sizes * self._is_free)
            return equations.least_squares(_LEAST_SQUARES_DAMPING)(rhs)

        return solve

    def change_in_g(self, step: Vector) -> Vector:
        """To first order, where the system was last linearized."""
        return np.split(self._factors * self._slopes.dot(step), self._ends)[1]


class _SlackedIterate:
    """An iterate with its slacks."""

    def __init__(self, iterate: Iterate, system: _System) -> None:
        self.iterate, self._system = iterate, system
        _, g, h = system.values(iterate)
        self.u = np.where(g > 0, g, np.maximum(-g, 1.0))
        self.v = np.maximum(system.of_pairs(h), 0.0) + max(largest(h), 1.0)
        self.residual = self._residual(iterate, self.u, self.v)

    @property
    def gap(self) -> float:
        return float(self.u.dot(self.v)) / self.u.size

    @property
    def is_g_smaller(self) -> Mask:
        return self.u < self.v

    def _residual(self, iterate: Iterate, u: Vector, v: Vector) -> float:
        equalities, g, h = self._system.values(iterate)
        gaps = equalities, g - u, h - self._system.for_each_h(self._system.signs * v), u * v
        return float(np.linalg.norm(np.concatenate(gaps)))

    def step(self) -> float | None:
        """Mehrotra's predictor and corrector. Returns the length, or None if there is no gain."""
        system, iterate, u, v = self._system, self.iterate, self.u, self.v
        (equalities, g, h), signs = system.values(iterate), system.signs
        of_h = 1 / (1 + system.for_each_h(v / u))  # which leaves each row with entries up to 1
        solve = system.linearized(iterate, system.of_pairs(of_h) * v / u, of_h)

        def towards(products: Vector) -> tuple[Vector, Vector, Vector, float]:
            wanted = system.for_each_h(signs * (products + v * (u - g)) / u)
            step = solve(np.concatenate((-equalities, of_h * (wanted - h))))
            du = g + system.change_in_g(step) - u
            dv = (products - v * du) / u - v
            return (
                step,
                du,
                dv,
                to_boundary(np.concatenate((du / u, dv / v)), _FRACTION_TO_BOUNDARY),
            )

        step, du, dv, length = towards(0 * u)
        share = (u + length * du).dot(v + length * dv) / u.dot(v)
        centering = min(share, 1.0) ** 3 * self.gap
        for products in (
            centering - length * du * dv,
            np.full(u.size, max(centering, self.gap / 10)),
        ):
            step, du, dv, length = towards(products)
            for _ in range(_MOST_HALVINGS):
                trial = iterate.moved(iterate.x + length * step, iterate.multipliers)
                slacks = u + length * du, v + length * dv
                if (residual := self._residual(trial, *slacks)) < self.residual:
                    self.iterate, (self.u, self.v), self.residual = trial, slacks, residual
                    return length
                length /= 2
        return None
