"""The derivatives of a local model's rows by the data, in its natural units."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from degenopt._arrays import Indices, Mask, Vector
from degenopt._diagnosis.tables import shortened
from degenopt._errors import InputError
from degenopt._form.iterate import SLOPE_PROBE
from degenopt._lazy import once
from degenopt._local.sharpened import Sharpened
from degenopt._model.lifted import Functions


class Rates(NamedTuple):
    """A direction of the data: of the parameters, and of the lower and upper limits of (c, x).

    The data move along a line; or, if `may_curve`, along any path that keeps the problem feasible.
    """

    parameters: Vector
    lower: Vector
    upper: Vector
    may_curve: bool = False


class Linearization:
    """Arrays run over the model's rows, each of which is ≤ 0 or = 0."""

    def __init__(self, model: Sharpened) -> None:
        self.model, form = model, model.here.form
        self.problem, self.x, self.units = form.original, model.here.user_point, form.units
        self.objective_scale = form.objective_scale
        self._factors = model.user_factors * (model.strong | model.weak)

    def names(self, rows: Mask | Indices) -> str:
        return shortened(list(dict.fromkeys(self.model.names[rows])))

    def changes(self, rates: Rates) -> tuple[Vector, Vector]:
        """How fast the data move each row at a fixed x; and the size of the terms in that."""
        source = self.model.source
        changes = -self._factors * np.where(
            self._factors > 0, rates.upper[source], rates.lower[source]
        )
        if not (used := rates.parameters.nonzero()[0]).size:
            return changes, np.abs(changes)
        slopes = self._by_parameters[0][:, used]
        _require_finite(slopes.data)
        terms = np.abs(changes) + abs(slopes) @ np.abs(rates.parameters[used])
        return changes + slopes @ rates.parameters[used], terms

    def row_slopes(self, moving: Mask) -> sparse.csc_array:
        """The same as a matrix, whose columns are zero but for the parameters that are moving."""
        if not moving.any():
            return sparse.csc_array((self._factors.size, moving.size))
        used = moving.nonzero()[0]
        _require_finite((slopes := self._by_parameters[0][:, used]).data)
        return sparse.csc_array(slopes @ sparse.eye_array(moving.size, format="csr")[used])

    @once
    def by_limits(self) -> sparse.csr_array:
        """And as a matrix by a shift of both limits, for each entry of (c, x)."""
        return -self._multiples(self.problem.m + self.problem.n, self.model.source)

    def objective_slopes(self, used: Indices) -> Vector:
        """The scaled objective's, by these parameters."""
        return _require_finite(self._by_parameters[1][used])

    def objective_change(self, parameters: Vector) -> float:
        used = parameters.nonzero()[0]
        return float(self.objective_slopes(used).dot(parameters[used])) if used.size else 0.0

    def second_derivative(self, multipliers: Vector, w: Vector, parameters: Vector) -> Vector:
        """The rate of the Lagrangian's gradient, in x and then in the parameters that move."""
        if not parameters.any():
            return np.append(self.model.hessian(multipliers) @ w if w.any() else w, parameters)
        in_x, in_parameters = np.split(self._hessian_times(multipliers, w, parameters), [w.size])
        return _require_finite(np.r_[in_x * self.units, np.where(parameters, in_parameters, 0)])

    def by_parameters(self, multipliers: Vector, w: Vector, used: Indices) -> Vector:
        """The rate of that gradient in these parameters, when x alone moves."""
        product = self._hessian_times(multipliers, w, 0 * self.problem.parameters)
        return _require_finite(product[w.size :][used])

    def _hessian_times(self, multipliers: Vector, w: Vector, parameters: Vector) -> Vector:
        point, move = np.r_[self.x, self.problem.parameters], np.r_[w * self.units, parameters]
        y = multipliers @ self._weights / self.objective_scale
        return self.objective_scale * self.problem.lifted.hessian_times(point, y, move)

    def after(self, w: Vector, parameters: Vector, multipliers: Vector) -> tuple[Vector, Vector]:
        """After a move: the rows and the objective; and L's gradient in x and the parameters."""
        functions: Functions = self.problem
        point, weights = self.x + w * self.units, self._multiples(self.problem.m)
        if self.problem.parameters.size:
            functions, weights = self.problem.lifted.functions, self._weights
            point = np.r_[point, self.problem.parameters + parameters]
        else:
            point = np.clip(point, self.problem.lower, self.problem.upper)
        rows = weights @ functions.constraints(point)
        rows += (self.model.source >= self.problem.m) * (self.model.gradients @ w)
        pull = (multipliers @ weights) @ functions.jacobian(point)
        slopes = self.objective_scale * functions.gradient(point) + pull
        slopes[: w.size] *= self.units
        return np.r_[rows, self.objective_scale * functions.objective(point)], slopes

    @once
    def parting_limits(self) -> sparse.csr_array:
        """How the parameters move each upper limit of (c, x) away from the lower one."""
        limit_rows, count = self._limit_rows, self.problem.parameters.size
        if limit_rows is None:
            return sparse.csr_array((self.problem.m + self.problem.n, count))
        slopes = self._jacobian[:, self.x.size :], sparse.csr_array((1, count))
        padded = sparse.vstack(slopes, format="csr")
        return padded[limit_rows[1]] - padded[limit_rows[0]]

    @once
    def _limit_rows(self) -> Indices | None:
        """Where a branch has closed a side of a pair, both its limits follow the stated one."""
        if (stated := self.problem.lifted.limit_rows) is None:
            return None
        pairs, rows, (lower, upper) = self.problem.stated_pairs, stated.copy(), self.problem.limits
        is_closed = lower[pairs.entries] == upper[pairs.entries]
        closed = pairs.entries[is_closed]
        rows[:, closed] = stated[1 * (pairs.factors[is_closed] < 0), closed]
        return rows

    @once
    def _jacobian(self) -> sparse.csr_array:
        point = np.r_[self.x, self.problem.parameters]
        return sparse.csr_array(self.problem.lifted.functions.jacobian(point))

    @once
    def _weights(self) -> sparse.csr_array:
        """The active rows as multiples of the lifted functions: c, less the limits that move."""
        weights = self._multiples(count := self._jacobian.shape[0])
        if (limit_rows := self._limit_rows) is None:
            return weights
        return weights - self._multiples(
            count, limit_rows[1 * (self._factors > 0), self.model.source]
        )

    def _multiples(self, count: int, columns: Indices | None = None) -> sparse.csr_array:
        """Each active row as a multiple of one of so many functions, by default those of c."""
        source = self.model.source
        columns = np.where(source < self.problem.m, source, -1) if columns is None else columns
        rows = np.flatnonzero((columns >= 0) & (self._factors != 0))
        return sparse.csr_array((self._factors[rows], (rows, columns[rows])), (source.size, count))

    @once
    def _by_parameters(self) -> tuple[sparse.csc_array, Vector]:
        """The rows' and the objective's. A slope that the error in x can explain is none."""
        n, functions, parameters = (
            self.x.size,
            self.problem.lifted.functions,
            self.problem.parameters,
        )
        nudged = np.r_[self.model.here.nudged(SLOPE_PROBE) * self.units, parameters]
        slopes = self._weights @ self._jacobian[:, n:]
        there = self._weights @ sparse.csr_array(functions.jacobian(nudged))[:, n:]
        errors = abs(there - slopes) * (self.model.accuracy / SLOPE_PROBE)
        errors.data[~np.isfinite(errors.data)] = 0.0
        slopes = sparse.csc_array(slopes - slopes.multiply(abs(slopes) < errors))
        return slopes, self.objective_scale * functions.gradient(np.r_[self.x, parameters])[n:]


def _require_finite(values: Vector) -> Vector:
    if not np.isfinite(values).all():
        raise InputError("a derivative by one of these parameters is undefined at the solution")
    return values
