"""One direction of the data, and the two programs that it leads to.

An LP finds the optimal multipliers that price the change highest, and that price is the objective's
derivative (Gauvin and Tolle, 1977). The derivative of x minimizes, on the critical cone, the
greatest of the curvatures that those multipliers give (Bonnans and Shapiro, 2000, section 5.2).
Mostly they all give the same, and that is one QP.
"""

from functools import cache

import numpy as np

from degenopt._arrays import Mask, Vector, generic, largest
from degenopt._errors import InputError
from degenopt._local.dependence import RANK_TOLERANCE
from degenopt._local.multiplier_set import Slice, UnboundedError
from degenopt._local.program import Minimizer, Programs, UnsolvedError
from degenopt._sensitivity.linearization import Linearization, Rates

NEGLIGIBLE = 1e-7  # a rate, or a change of a curvature, beside the direction's own size
_SLACK_ROUNDING = 1e-12  # what rounding leaves of a change that a slack takes up
# Along a ray of multipliers: where its curvature pins w, 1/_RAY_LENGTH is left of it.
_RAY_LENGTH = 3e7
_MOST_EXCHANGES = 200  # of weight between two vertices; they converge linearly


class InfeasibleError(InputError):
    """The linearized constraints cannot follow the change."""


class Change:
    """One direction of the data. A fixed variable that it moves counts among them.

    Attributes
    ----------
    of_rows, of_fixed
        The rates of the rows at a fixed x, and those of the fixed variables.
    price, held
        A multiplier that prices it highest, and the rows that therefore stay active.
    """

    def __init__(self, linear: Linearization, programs: Programs, rates: Rates) -> None:
        self._linear, self._programs, self._parameters = linear, programs, rates.parameters
        self._model, self._may_curve = (model := linear.model), rates.may_curve
        form, optimal = model.here.form, model.optimal
        self.of_rows, terms = linear.changes(rates)
        self.of_fixed = np.zeros(form.n)
        self.of_fixed[form.fixed] = -self.of_rows[form.rows :]
        self._changes = (self.of_rows + model.gradients @ self.of_fixed)[: form.rows]
        self.size = largest((terms + abs(model.gradients) @ np.abs(self.of_fixed))[: form.rows])
        costs, accuracy = self.of_rows @ optimal.basis, max(model.accuracy, RANK_TOLERANCE)
        self._costs = costs = costs * (np.abs(costs) > accuracy * (terms @ abs(optimal.basis)))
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
            self.held[rows] = True
        self._changes[np.abs(self._changes) <= _SLACK_ROUNDING * self.size] = 0.0

    def pull(self, price: Vector) -> tuple[Vector, float]:
        """The terms of the curvature along (w, the data) that are linear in w, and constant."""
        product = self._linear.second_derivative(price, self.of_fixed, self._parameters)
        slopes = product[: self.of_fixed.size] * self._model.here.form.stated.rows.is_free
        return slopes, float(product.dot(np.r_[self.of_fixed, self._parameters]))

    def _curvature(self, price: Vector, w: Vector) -> float:
        slopes, constant = self.pull(price)
        return float(w.dot(self._model.at(price).hessian @ w + 2 * slopes) + constant)

    def _solved(self, price: Vector) -> Minimizer:
        at, held = self._model.at(price), self.held[: self._changes.size]
        return self._programs.solve(at, self.pull(price)[0], self._changes, held)

    def minimax(self) -> tuple[Minimizer, Vector]:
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
                if self._may_curve:  # its path makes up for the ray, if that leaves w as it is
                    other = self._solved(price + endless.ray / largest(endless.ray))
                    if largest(other.w - solution.w) <= NEGLIGIBLE * size:
                        break
                best, is_endless = self.price + _RAY_LENGTH * endless.ray, True
            is_known = [np.allclose(it, best, atol=optimal.zeros) for it in vertices]
            if (at := [*is_known, True].index(True)) == len(vertices):
                vertices, weights = [*vertices, best], [*weights, 0.0]
            curvatures = np.array([self._curvature(it, solution.w) for it in vertices])
            worst = int(np.argmin(np.where(np.array(weights) > 0, curvatures, np.inf)))
            if curvatures[at] - curvatures[worst] <= NEGLIGIBLE * terms:
                break
            shift = weights[worst] * (vertices[at] - vertices[worst])
            if not (moved := weights[worst] * self._best_share(price, shift)):
                break
            weights[at], weights[worst] = weights[at] + moved, weights[worst] - moved
            solution = self._solved(price := np.array(weights) @ vertices)
        else:
            raise UnsolvedError("the greatest curvature of the optimal multipliers was not found")
        if (is_far := np.abs(price) > _RAY_LENGTH / 100 * optimal.sizes).any() and is_endless:
            raise UnsolvedError(
                f"the multipliers of {self._linear.names(is_far)} are unbounded, and where the "
                "linearized constraints lead, those part at second order"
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
        from scipy.optimize import brentq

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
