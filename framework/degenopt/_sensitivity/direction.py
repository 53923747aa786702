"""The one-sided derivative of a solution along one direction of the data.

An LP finds the optimal multipliers that price the change highest. The derivative of x minimizes, on
the critical cone, the greatest of the curvatures that those multipliers give (Bonnans and Shapiro,
2000, section 5.2). Mostly they all give the same, and that is one QP.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from degenopt._arrays import Mask, Vector, generic, largest
from degenopt._diagnosis.tables import shortened
from degenopt._errors import InputError
from degenopt._local.second_order import flat_curvature, second_order
from degenopt._method.context import Context
from degenopt._model.problem import Problem
from degenopt._sensitivity.cone import Cone, NotIsolatedError, Solution, UndecidedError
from degenopt._sensitivity.linearization import Linearization, Rates
from degenopt._sensitivity.prices import Face, Prices, UnboundedError
from degenopt._sensitivity.smoothness import require_flat_rows_hold, require_smooth
from degenopt._solve import solve

_NEGLIGIBLE = 1e-7  # a change of a curvature, or of w, beside the direction's own size
_CANCELLED = 1e-12  # what rounding leaves of a change that a slack takes up
_HELD = 1e-10  # the rate of a slack that only the softness of the solve has left
_NUDGE = 1e-2  # of a multiplier within its set, to see whether w depends on it
_MOST_VERTICES = 20  # that the greatest curvature is built from
_MOVING = 0.1  # the share of a flat direction's largest entry from which a variable is named


class Found(NamedTuple):
    """`slacks` are the rates at which the active rows are left; `price` is the multiplier used."""

    solution: Solution
    objective: float
    slacks: Vector
    size: float
    price: Vector


class Directions:
    """All that the derivatives at one solution share."""

    def __init__(self, linear: Linearization, context: Context) -> None:
        self._context = context
        if not self._prepare(linear) and not self._prepare(
            linear.in_units_of_curvature(context.lp)
        ):
            self._prepare(linear)

    def _prepare(self, linear: Linearization) -> bool:
        """Returns whether these units show positive curvature along the strongly active rows."""
        self.linear, self.prices = linear, Prices(linear.optimal, self._context.lp)
        self.cone = Cone(linear.gradients, flat_curvature(linear.geometry), self._context)
        self.hessian = linear.curvature(self.prices.center, linear.still).hessian
        self.factors = self.cone.factors(self.hessian, ~linear.weak)
        return self.factors.is_convex

    def along(self, rates: Rates) -> Found:
        linear, prices = self.linear, self.prices
        changes, terms = linear.changes(rates)
        costs = changes @ prices.basis
        costs[np.abs(costs) <= linear.geometry.rank_tolerance * (terms @ abs(prices.basis))] = 0.0
        try:
            price = prices.highest(costs)
        except UnboundedError as ray:
            raise InputError(
                f"no derivative: along this direction {linear.names(ray.rows)} cannot hold to "
                "first order, and their multipliers are unbounded. No feasible point is left "
                "nearby, or the solution moves like a root of the change"
            ) from None
        held, shifted = self._held(price, changes, costs)
        try:
            solution, price = _Minimax(self, rates, shifted, held, costs).solved(price)
        except UnboundedError as ray:
            raise InputError(
                f"no derivative was confirmed: the multipliers of {linear.names(ray.rows)} are "
                "unbounded, and where the linearized constraints lead, those part at second order"
            ) from None
        except NotIsolatedError as flat:
            raise InputError(f"no derivative: {self.not_isolated(flat)}") from None
        except UndecidedError as doubt:
            concerned = f" ({linear.names(~held)} may hold or be left)" * bool((~held).any())
            raise InputError(f"no derivative was confirmed: {doubt}{concerned}") from None
        objective = (linear.objective_change(rates) + price.dot(changes)) / linear.objective_scale
        size = max(
            largest(terms), largest(solution.w), largest(linear.curvature(price, rates).mixed)
        )
        slacks = -changes - linear.gradients @ solution.w
        # A variable that stays at a bound moves exactly as that does.
        bounds = np.flatnonzero((linear.source >= linear.problem.m) & (abs(slacks) <= _HELD * size))
        columns = linear.source[bounds] - linear.problem.m
        solution.w[columns] = -changes[bounds] / (linear.factors[bounds] * linear.units[columns])
        require_smooth(linear, rates, solution.w, price, size)
        require_flat_rows_hold(linear, solution.w, changes)
        return Found(solution, objective, slacks, size, price)

    def has_unique_rates(self, found: Found, rates: Rates) -> bool:
        """Whether the independent rows' multipliers change alike for each optimal multiplier."""
        if not self.prices.basis.shape[1]:
            return True
        other = found.price + self.prices.basis @ generic(self.prices.basis.shape[1])
        one, two = (self.linear.curvature(it, rates) for it in (found.price, other))
        change = (two.hessian - one.hessian) @ found.solution.w + two.mixed - one.mixed
        return largest(change) <= _NEGLIGIBLE * found.size

    def not_isolated(self, flat: NotIsolatedError) -> str:
        reason = "the curvature along the active constraints is not positive"
        if flat.direction is not None:
            order = np.argsort(-np.abs(flat.direction), kind="stable")
            moving = order[: np.count_nonzero(np.abs(flat.direction) >= _MOVING)]
            names = [self.linear.problem.variable_names[j] for j in moving.tolist()]
            reason = f"the objective is flat to second order along a move of {shortened(names)}"
        return f"the solution is not isolated, or only just: {reason}"

    @cached_property
    def is_coercive(self) -> bool:
        return second_order(self.linear.geometry, self._context).holds is True

    def _held(self, price: Vector, changes: Vector, costs: Vector) -> tuple[Mask, Vector]:
        """The rows that stay active, and their changes.

        A row that is left, but whose rate the rest of its dependent set decides, is held at that
        rate. The rows are then those of the kept factorization.
        """
        prices, basis, held = self.prices, self.prices.basis, ~self.linear.weak
        if not (columns := prices.columns_with(costs)).size:
            return held, changes
        is_touched = np.isin(prices.block_of_row, prices.block_of_column[columns])
        is_left = held & is_touched & prices.optimal.signed & (price == 0)
        counts = np.bincount(prices.block_of_row[is_left], minlength=prices.sizes.size)
        is_alone = np.bincount(prices.block_of_column, minlength=counts.size) == 1
        is_alone[prices.block_of_row[self.linear.weak]] = False
        is_decided = is_left & (is_alone & (counts == 1))[prices.block_of_row]
        part, shifted = basis[np.flatnonzero(is_decided)].tocoo(), changes.copy()
        shifted[np.flatnonzero(is_decided)[part.row]] -= costs[part.col] / part.data
        shifted[np.abs(shifted) <= _CANCELLED * np.abs(changes)] = 0.0
        return held & ~(is_left & ~is_decided), shifted


class _Minimax:
    """The least, over the cone, of the greatest curvature of the highest-priced multipliers."""

    def __init__(
        self, directions: Directions, rates: Rates, changes: Vector, held: Mask, costs: Vector
    ) -> None:
        self._directions, self._prices, self._rates = directions, directions.prices, rates
        self._changes, self._held, self._costs = changes, held, costs

    def solved(self, price: Vector) -> tuple[Solution, Vector]:
        """By simplicial decomposition: the best multiplier among the vertices met so far."""
        prices, solution = self._prices, self._for(price)
        widths = np.bincount(prices.block_of_column)[prices.block_of_column]
        columns = np.flatnonzero((self._costs == 0) | (widths > 1))  # the others are at a vertex
        if not columns.size or self._is_indifferent(
            price, solution, prices.basis[:, columns] @ generic(columns.size)
        ):
            return solution, price
        vertices = [price]
        for _ in range(_MOST_VERTICES):
            here, gains = self._curvature(price, solution.w), np.zeros(self._costs.size)
            for column in columns.tolist():
                moved = price + prices.basis[:, [column]].toarray().ravel()
                gains[column] = self._curvature(moved, solution.w) - here
            gains[np.abs(gains) <= self._blur(solution)] = 0.0
            best = Face(prices, price, columns, self._costs).highest(gains)
            if self._curvature(best, solution.w) - here <= self._blur(solution):
                return solution, price
            vertices.append(best)
            solution = self._for(price := self._best_among(np.array(vertices)))
        raise UndecidedError("the greatest curvature among the optimal multipliers was not found")

    def _is_indifferent(self, price: Vector, solution: Solution, change: Vector) -> bool:
        """Whether a generic change of the multiplier leaves the curvature along w, or w itself."""
        gain = self._curvature(price + change, solution.w) - self._curvature(price, solution.w)
        if abs(gain) <= self._blur(solution):
            return True
        try:
            moved = largest(self._for(price + _NUDGE * change).w - solution.w)
        except (NotIsolatedError, UndecidedError):
            return False
        return moved <= _NUDGE * _NEGLIGIBLE * self._size(solution) and self._prices.is_bounded

    def _best_among(self, vertices: Vector) -> Vector:
        """The mixture whose program has the greatest value, which is concave in the weights."""

        def curvatures(weights: Vector) -> Vector:
            try:
                w = self._for(weights @ vertices).w
            except (NotIsolatedError, UndecidedError):
                return np.full(weights.size, math.nan)
            return np.array([self._curvature(it, w) for it in vertices])

        start = np.full(len(vertices), 1 / len(vertices))
        unit = largest(first := curvatures(start)) or 1.0
        if not np.isfinite(first).all():
            raise NotIsolatedError(None)
        mixing = Problem(
            lambda weights: weights.dot(curvatures(weights)) / unit,
            start,
            gradient=lambda weights: curvatures(weights) / unit,
            constraints=np.sum,
            jacobian=np.ones_like,
            constraint_lower=1,
            constraint_upper=1,
            lower=0,
            maximize=True,
        )
        return np.asarray(solve(mixing, tol=_NEGLIGIBLE / 1000, max_iterations=100).x @ vertices)

    def _for(self, price: Vector) -> Solution:
        directions = self._directions
        curvature = directions.linear.curvature(price, self._rates)
        is_convex = directions.cone.factors(curvature.hessian, self._held).is_convex
        is_coercive = is_convex or (not self._held.all() and directions.is_coercive)
        return directions.cone.solve(curvature, self._changes, self._held, is_coercive)

    def _curvature(self, price: Vector, w: Vector) -> float:
        return self._directions.linear.curvature(price, self._rates).along(w)

    def _size(self, solution: Solution) -> float:
        return max(largest(solution.w), largest(self._changes))

    def _blur(self, solution: Solution) -> float:
        return _NEGLIGIBLE * self._size(solution) ** 2 * max(1.0, largest(self._prices.center))
