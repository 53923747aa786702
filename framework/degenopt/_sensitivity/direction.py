"""The one-sided derivative of a solution along one direction of the data.

An LP finds the optimal multipliers that price the change highest, and that price is the objective's
derivative (Gauvin and Tolle, 1977). The derivative of x minimizes, on the critical cone, the
greatest of the curvatures that those multipliers give (Bonnans and Shapiro, 2000, section 5.2).
Mostly they all give the same, and that is one QP.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from degenopt._arrays import Mask, Vector, generic, largest
from degenopt._diagnosis.tables import shortened
from degenopt._errors import InputError
from degenopt._lazy import once
from degenopt._local.dependence import RANK_TOLERANCE
from degenopt._local.multiplier_set import Slice, UnboundedError
from degenopt._local.program import NoMinimumError, Programs, Solution, UnsolvedError
from degenopt._local.sharpened import Sharpened
from degenopt._sensitivity.linearization import Linearization, Rates
from degenopt._sensitivity.smoothness import (
    require_flat_rows_hold,
    require_same_cost,
    require_smooth,
)

_NEGLIGIBLE = 1e-7  # a change of a curvature, or of w, beside the direction's own size
_CANCELLED = 1e-12  # what rounding leaves of a change that a slack takes up
_HELD = 1e-10  # the rate of a slack that only the softness of the solve has left
_FAR = 3e7  # along a ray of multipliers: where its curvature pins w, 1/_FAR is left of it
_MOST_EXCHANGES = 200  # of weight between two vertices; they converge linearly
_MOVING = 0.1  # the share of a flat direction's largest entry from which a variable is named


class Found(NamedTuple):
    """The rates in the user's units. Those of x are NaN where they are not unique, for `reason`.

    `size` is that of the direction in natural units, and `multipliers` gives those of (y, z).
    """

    x: Vector
    objective: float
    size: float
    multipliers: Callable[[], Vector]
    reason: str = ""


class InfeasibleError(InputError):
    """The linearized constraints cannot follow the change."""


class JumpError(InputError):
    """The change gives the objective this `slope` along a flat direction, in the user's units."""

    slope: Vector


class Directions:
    """All that the derivatives at one solution of an ordinary problem share."""

    def __init__(self, model: Sharpened) -> None:
        self.model, self.linear, self.programs = model, Linearization(model), Programs(model)

    @once
    def is_isolated(self) -> bool:
        return self.programs.way_out(self.model.cone.here, self.model.cone.held) is None

    def not_isolated(self, direction: Vector) -> str:
        order = np.argsort(-np.abs(direction), kind="stable")
        moving = order[: np.count_nonzero(np.abs(direction) >= _MOVING)].tolist()
        names = shortened([self.linear.problem.variable_names[j] for j in moving])
        return (
            "the solution is not isolated, or only just: the objective is flat to second order "
            f"along a move of {names}"
        )

    def along(self, rates: Rates) -> Found:
        model, linear, form = self.model, self.linear, self.model.here.form
        change = _Change(self, rates)
        try:
            solution, price = change.minimax()
        except NoMinimumError as flat:
            error = JumpError(
                "no derivative: x jumps, or moves like a root of the change, since "
                + self.not_isolated(flat.direction)
            )
            error.slope = change.pull(change.price)[0] / linear.units / linear.objective_scale
            raise error from None
        except UnsolvedError as doubt:
            loose = (model.strong | model.weak) & ~change.held
            concerned = f" ({linear.names(loose)} may hold or be left)" * bool(loose.any())
            raise InputError(f"no derivative was confirmed: {doubt}{concerned}") from None
        w = solution.w + change.of_fixed
        size = max(change.size, largest(solution.w), largest(change.pull(change.price)[0]))
        # A variable that stays at a bound moves exactly as that does.
        is_held = np.abs(change.of_rows + model.gradients @ w) <= _HELD * size
        bounds = np.flatnonzero((is_held[: form.rows] & model.active)[form.general :])
        w[form.bound_variables[bounds]] = (
            -form.bound_signs * change.of_rows[form.general : form.rows]
        )[bounds]
        require_smooth(linear, rates.parameters, w, change.price, size)
        require_flat_rows_hold(linear, rates, w, size)

        x, reason, at = w * linear.units + 0.0, "", model.at(price)
        firm = change.held[: form.rows] | (solution.multipliers > _NEGLIGIBLE * size)
        is_tight = (change.of_rows + model.gradients @ w)[: form.rows] >= -_NEGLIGIBLE * size
        loose = model.active & is_tight & ~firm
        if not self.is_isolated or self.programs.way_out(at, firm, loose) is not None:
            if (face := self.programs.face(at, firm)).least:
                require_same_cost(linear, face.flat_direction(), price, rates.parameters, size)
            face = self.programs.face(at, change.held[: form.rows])
            face = face if face.least else self.programs.usual
            x[face.tied_variables()] = np.nan
            reason = self.not_isolated(face.flat_direction())
        objective = linear.objective_change(rates.parameters) + change.price.dot(change.of_rows)

        def multipliers() -> Vector:
            found = self._multiplier_rates(solution, w, price, rates, size)
            return found * np.where(bool(reason) & (found != 0), np.nan, 1.0)

        return Found(x, float(objective / linear.objective_scale) + 0.0, size, multipliers, reason)

    def _multiplier_rates(
        self, solution: Solution, w: Vector, price: Vector, rates: Rates, size: float
    ) -> Vector:
        """NaN in the dependent rows; in all, if the rates depend on which multiplier is taken."""
        model, optimal, form = self.model, self.model.optimal, self.model.here.form
        other = price + optimal.basis @ generic(optimal.columns.size)
        one, two = (self.linear.second_derivative(it, w, rates.parameters) for it in (price, other))
        of_rows = np.pad(solution.multipliers, (0, form.fixed.size))
        of_rows[form.rows :] = -(one[: w.size] + of_rows @ model.gradients)[form.fixed]
        is_alike = largest((two - one)[: w.size]) <= _NEGLIGIBLE * size
        of_rows[optimal.involved if is_alike else model.strong | model.weak] = np.nan
        stacked = np.bincount(model.source, of_rows * model.user_factors, rates.lower.size)
        return np.asarray(stacked / abs(form.objective_scale))


class _Change:
    """One direction of the data. A fixed variable that it moves counts among them.

    Attributes
    ----------
    of_rows, of_fixed
        The rates of the rows at a fixed x, and those of the fixed variables.
    price, held
        A multiplier that prices it highest, and the rows that therefore stay active.
    """

    def __init__(self, directions: Directions, rates: Rates) -> None:
        self._directions, self._parameters = directions, rates.parameters
        self._model = model = directions.model
        form, optimal, linear = model.here.form, model.optimal, directions.linear
        self.of_rows, terms = linear.changes(rates)
        self.of_fixed = np.zeros(form.n)
        self.of_fixed[form.fixed] = -self.of_rows[form.rows :]
        self._changes = (self.of_rows + model.gradients @ self.of_fixed)[: form.rows]
        self.size = largest((terms + abs(model.gradients) @ np.abs(self.of_fixed))[: form.rows])
        self._costs = costs = self.of_rows @ optimal.basis
        costs[
            np.abs(costs) <= max(model.accuracy, RANK_TOLERANCE) * (terms @ abs(optimal.basis))
        ] = 0
        try:
            self.price = optimal.highest(costs)
        except UnboundedError as endless:
            raise InfeasibleError(
                f"no derivative: along this direction {linear.names(endless.ray != 0)} cannot hold "
                "to first order, and their multipliers are unbounded. No feasible point is left "
                "nearby, or the solution moves like a root of the change"
            ) from None
        self.held: Mask = model.strong & ~(model.signed & (self.price <= 0))
        self._hold_what_is_decided()

    def _hold_what_is_decided(self) -> None:
        """A row that is left, but whose rate the rest of its dependent set decides, is held at
        that rate. The rows are then those of the factors that are kept."""
        model, optimal = self._model, self._model.optimal
        is_loose = (model.strong | model.weak) & ~self.held
        widths = np.bincount(optimal.block_of_column, minlength=self.held.size)
        is_alone = (widths == 1) & (np.bincount(optimal.block_of_row, is_loose, widths.size) == 1)
        rows = np.flatnonzero(model.strong & is_loose & is_alone[optimal.block_of_row])
        if rows.size:
            weights = optimal.basis[rows].tocoo()
            self._changes[rows[weights.row]] -= self._costs[weights.col] / weights.data
            self._changes[np.abs(self._changes) <= _CANCELLED * self.size] = 0.0
            self.held[rows] = True

    def pull(self, price: Vector) -> tuple[Vector, float]:
        """The terms of the curvature along (w, the data) that are linear in w, and constant."""
        product = self._directions.linear.second_derivative(price, self.of_fixed, self._parameters)
        slopes = product[: self.of_fixed.size] * self._model.here.form.stated.rows.is_free
        return slopes, float(product.dot(np.r_[self.of_fixed, self._parameters]))

    def _curvature(self, price: Vector, w: Vector) -> float:
        slopes, constant = self.pull(price)
        return float(w.dot(self._model.at(price).hessian @ w + 2 * slopes) + constant)

    def _solved(self, price: Vector) -> Solution:
        at, held = self._model.at(price), self.held[: self._changes.size]
        return self._directions.programs.solve(at, self.pull(price)[0], self._changes, held)

    def minimax(self) -> tuple[Solution, Vector]:
        """The solution, and the highest-priced multiplier whose curvature is greatest along it.

        The program's value is concave in the multiplier. So weight is moved from the worst vertex
        that has any to the best of all (Lacoste-Julien and Jaggi's pairwise method, 2015).
        """
        optimal, solution = self._model.optimal, self._solved(price := self.price)
        widths = np.bincount(optimal.block_of_column)[optimal.block_of_column]
        columns = np.flatnonzero((self._costs == 0) | (widths > 1))  # the others are at a vertex
        if not columns.size:
            return solution, price
        best_priced, vertices, weights = Slice(optimal, price, columns, self._costs), [price], [1.0]
        for _ in range(_MOST_EXCHANGES):
            size = max(largest(solution.w), self.size, largest(self.pull(self.price)[0]))
            terms, is_endless = size**2 * max(1.0, largest(optimal.center)), False
            if not (gains := self._gains(columns, solution.w, self._model.accuracy * terms)).any():
                break
            try:
                best = best_priced.highest(gains)
            except UnboundedError as endless:
                best, is_endless = self.price + _FAR * endless.ray, True
            at = next((k for k, it in enumerate(vertices) if np.allclose(it, best)), len(vertices))
            vertices[at : at + 1], weights = [best], weights + [0.0] * (at == len(weights))
            curvatures = np.array([self._curvature(it, solution.w) for it in vertices])
            worst = int(np.argmin(np.where(np.array(weights) > 0, curvatures, np.inf)))
            if curvatures[at] - curvatures[worst] <= _NEGLIGIBLE * terms:
                break
            moved = weights[worst] * self._best_share(
                price, weights[worst] * (best - vertices[worst])
            )
            if not moved:
                break
            weights[at], weights[worst] = weights[at] + moved, weights[worst] - moved
            solution = self._solved(price := np.array(weights) @ vertices)
        else:
            raise UnsolvedError("the greatest curvature of the optimal multipliers was not found")
        if (is_far := np.abs(price) > _FAR / 100 * optimal.sizes).any() and is_endless:
            raise UnsolvedError(
                f"the multipliers of {self._directions.linear.names(is_far)} are "
                "unbounded, and where the linearized constraints lead, those part at second order"
            )
        return solution, price

    def _gains(self, columns: Vector, w: Vector, negligible: float) -> Vector:
        """In the curvature along w, by each of these columns. A generic mixture shows any."""
        basis, gains = self._model.optimal.basis, np.zeros(self._costs.size)
        here = self._curvature(self.price, w)
        mixture = basis[:, columns] @ generic(columns.size)
        if abs(self._curvature(self.price + mixture, w) - here) > negligible:
            for column in columns.tolist():
                change = basis[:, [column]].toarray().ravel()
                gains[column] = self._curvature(self.price + change, w) - here
        return np.asarray(gains * (np.abs(gains) * columns.size > negligible))

    def _best_share(self, price: Vector, change: Vector) -> float:
        """Of this change of the multiplier: where the program's value stops rising."""

        @cache
        def slope(share: float) -> float:
            try:
                w = self._solved(price + share * change).w
            except UnsolvedError:  # as at a vertex, where the curvature may vanish
                return -1.0
            return self._curvature(price + change, w) - self._curvature(price, w)

        if not slope(0.0) > 0:
            return 0.0
        return 1.0 if slope(1.0) >= 0 else float(brentq(slope, 0.0, 1.0, xtol=1e-18, disp=False))
