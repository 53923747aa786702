"""The active constraints at a solution, and their derivatives by the data, in natural units."""

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from degenopt._arrays import Indices, Mask, Vector, column_sizes, entries, row_sizes, scale_in_place
from degenopt._diagnosis.geometry import Geometry
from degenopt._diagnosis.tables import shortened
from degenopt._errors import InputError
from degenopt._local.multiplier_set import MultiplierSet
from degenopt._method.roles import LPBackend
from degenopt._model.lifted import Functions
from degenopt._model.problem import Problem

_KEPT_HESSIANS = 6  # each for one multiplier, at the memory of a Hessian
_PROBE = 1e-3  # the move, in natural units, over which the change of a slope is measured
_BEYOND_DOUBT = 10.0  # times the change that the error in x can make


class Rates(NamedTuple):
    """A direction of the data: of the parameters, and of the lower and upper limits of (c, x)."""

    parameters: Vector
    lower: Vector
    upper: Vector


class Curvature(NamedTuple):
    """The Lagrangian's second derivative along (w, the direction) is w·Hw + 2·mixed·w + own."""

    hessian: sparse.csr_array
    mixed: Vector
    own: float

    def along(self, w: Vector) -> float:
        return float(w.dot(self.hessian @ w + 2 * self.mixed) + self.own)


class Linearization:
    """Arrays run over the active rows, each of which is ≤ 0 or = 0.

    Attributes
    ----------
    gradients, source, factors
        The rows' gradients; their entries of (c, x); and their signed multiples of the user's own.
    optimal, weak
        The set of optimal multipliers, and the rows in which all of them are zero.
    opened
        The entries of (c, x) that are equalities, but whose two limits are to move apart. Each is
        two opposed inequalities here.
    """

    def __init__(
        self, problem: Problem, geometry: Geometry, lp: LPBackend, opened: Indices
    ) -> None:
        self.problem, self.geometry, self.opened = problem, geometry, opened
        form, optimal = geometry.iterate.form, geometry.optimal
        self.x, self.units = geometry.iterate.user_point, form.units
        self.objective_scale = form.objective_scale
        self.gradients, self.source = geometry.gradients, geometry.source
        self.factors, self.optimal, self.weak = geometry.user_factors, optimal, geometry.weak
        if (twice := np.flatnonzero(np.isin(self.source, opened))).size:
            count, added = self.source.size, np.arange(twice.size)
            self.gradients = sparse.vstack((self.gradients, -self.gradients[twice]), format="csr")
            self.source = np.r_[self.source, self.source[twice]]
            self.factors = np.r_[self.factors, -self.factors[twice]]
            self.weak = np.r_[self.weak, np.zeros(twice.size, bool)]
            multipliers = np.r_[optimal.multipliers, np.abs(optimal.multipliers[twice])]
            multipliers[twice] += multipliers[count:]
            signed = np.r_[optimal.signed, np.ones(twice.size, bool)]
            signed[twice] = True
            places = np.r_[twice, count + added], np.r_[added, added]
            opposed = sparse.csc_array((np.ones(2 * twice.size), places), (signed.size, twice.size))
            basis = sparse.vstack(
                (optimal.basis, sparse.csc_array((twice.size, optimal.basis.shape[1])))
            )
            self.optimal = MultiplierSet(
                multipliers, signed, sparse.hstack((basis, opposed), format="csc"), lp
            )
        self._hessians: dict[tuple[bool, bytes], sparse.csr_array] = {}

    def in_units_of_curvature(self, lp: LPBackend) -> "Linearization":
        """The same with a curvature of 1 in each variable whose own is beyond doubt.

        Natural units are the variables' sizes. Those of a state that decays to nothing make its
        curvature look like none.
        """
        iterate = self.geometry.iterate
        here = iterate.hessian.diagonal()
        error = self.geometry.eta ** (1 / 3)  # of x, if the objective were a quartic
        there = iterate.moved(iterate.nudged(error), iterate.multipliers).hessian.diagonal()
        is_curved = here > _BEYOND_DOUBT * np.abs(there - here)
        return self._rescaled(1 / np.sqrt(np.where(is_curved, here, 1.0)), lp)

    def with_fixed_variables_balanced(self, lp: LPBackend) -> "Linearization":
        """The same with each fixed variable in a unit in which it weighs as the free ones do.

        Natural units say nothing of these, since the standard form leaves them out.
        """
        if not (fixed := self.geometry.iterate.form.fixed).size:
            return self
        is_free = np.ones(self.x.size)
        is_free[fixed] = 0.0
        free_sizes = row_sizes(scale_in_place(self.gradients.copy(), is_free))
        rows = sparse.diags_array(np.where(free_sizes > 0, 1 / free_sizes, 0.0)) @ self.gradients
        hessian = self.curvature(self.optimal.multipliers, self.still).hessian
        coupling = column_sizes(sparse.csr_array(sparse.diags_array(is_free) @ hessian))
        weights = np.max([column_sizes(rows), coupling, np.sqrt(abs(hessian.diagonal()))], axis=0)
        is_known = (is_free == 0) & (weights > 0) & np.isfinite(weights)
        return self._rescaled(1 / np.where(is_known, weights, 1.0), lp)

    def _rescaled(self, columns: Vector, lp: LPBackend) -> "Linearization":
        other = copy.copy(self)
        other.gradients = sparse.csr_array(scale_in_place(self.gradients.copy(), columns))
        rows = row_sizes(other.gradients)
        rows = 1 / np.where(rows > 0, rows, 1.0)
        scale_in_place(other.gradients, np.ones(columns.size), rows)
        for name in ("_lifted_weights", "_by_parameters"):
            vars(other).pop(name, None)
        other.units, other.factors, other._hessians = self.units * columns, self.factors * rows, {}
        basis = sparse.csc_array(sparse.diags_array(1 / rows) @ self.optimal.basis)
        basis = sparse.csc_array(
            basis @ sparse.diags_array(1 / row_sizes(sparse.csr_array(basis.T)))
        )
        other.optimal = MultiplierSet(
            self.optimal.multipliers / rows, self.optimal.signed, basis, lp
        )
        return other

    @cached_property
    def is_flat(self) -> Mask:
        """The rows whose gradients vanish."""
        return np.asarray(row_sizes(self.gradients) == 0)

    @property
    def still(self) -> Rates:
        return Rates(0 * self.problem.parameters, *np.zeros((2, self.problem.m + self.problem.n)))

    def names(self, rows: Mask | Indices) -> str:
        names = self.problem.constraint_names + self.problem.variable_names
        return shortened(list(dict.fromkeys(names[at] for at in self.source[rows].tolist())))

    def changes(self, rates: Rates) -> tuple[Vector, Vector]:
        """How fast the data move each row at a fixed x; and the size of the terms in that."""
        limits = np.where(self.factors > 0, rates.upper[self.source], rates.lower[self.source])
        changes = -self.factors * limits
        if not rates.parameters.any():
            return changes, np.abs(changes)
        used = rates.parameters.nonzero()[0]
        slopes = self._by_parameters[0][:, used]
        self._require_finite(slopes.data)
        terms = np.abs(changes) + abs(slopes) @ np.abs(rates.parameters[used])
        return changes + slopes @ rates.parameters[used], terms

    def objective_change(self, rates: Rates) -> float:
        """The same for the scaled objective."""
        if not (used := rates.parameters.nonzero()[0]).size:
            return 0.0
        self._require_finite(slopes := self._by_parameters[1][used])
        return float(slopes.dot(rates.parameters[used]))

    def curvature(self, multipliers: Vector, rates: Rates) -> Curvature:
        n, hessian = self.x.size, self._hessian(False, multipliers)
        if not (used := rates.parameters.nonzero()[0]).size:
            return Curvature(hessian, np.zeros(n), 0.0)
        columns = self._hessian(True, multipliers)[n + used]
        self._require_finite((product := rates.parameters[used] @ columns)[np.r_[:n, n + used]])
        return Curvature(hessian, product[:n], product[n + used].dot(rates.parameters[used]))

    def to_user(self, multipliers: Vector) -> Vector:
        """y followed by z."""
        size = self.problem.m + self.problem.n
        return np.bincount(self.source, multipliers * self.factors, size) / abs(
            self.objective_scale
        )

    def _hessian(self, is_lifted: bool, multipliers: Vector) -> sparse.csr_array:
        """The first few are kept: those of the central multiplier serve most directions."""
        if (found := self._hessians.get(key := (is_lifted, multipliers.tobytes()))) is not None:
            return found
        functions: Functions = self.problem.lifted.functions if is_lifted else self.problem
        weights = self._lifted_weights if is_lifted else self._weights(self.problem.m)
        point = np.r_[self.x, self.problem.parameters] if is_lifted else self.x
        matrix = sparse.csr_array(
            functions.hessian(point, multipliers @ weights / self.objective_scale)
        )
        units = np.r_[self.units, np.ones(point.size - self.x.size)]
        found = sparse.csr_array(scale_in_place(matrix, units * self.objective_scale, units))
        if len(self._hessians) < _KEPT_HESSIANS:
            self._hessians[key] = found
        return found

    def _weights(self, count: int) -> sparse.csr_array:
        """The active rows as multiples of so many functions, of which the first are c."""
        rows = np.flatnonzero(self.source < self.problem.m)
        layout = self.factors[rows], (rows, self.source[rows])
        return sparse.csr_array(layout, shape=(self.source.size, count))

    @cached_property
    def _limit_rows(self) -> Indices | None:
        """Where a branch has closed a side of a pair, both its limits follow the stated one."""
        if (stated := self.problem.lifted.limit_rows) is None:
            return None
        pairs, rows, (lower, upper) = self.problem.stated_pairs, stated.copy(), self.problem.limits
        is_closed = lower[pairs.entries] == upper[pairs.entries]
        closed = pairs.entries[is_closed]
        rows[:, closed] = stated[1 * (pairs.factors[is_closed] < 0), closed]
        return rows

    def lifted_values(self, move: Vector, multipliers: Vector) -> tuple[Vector, Vector]:
        """After a move of x and the parameters: the rows with the objective; and L's gradient."""
        functions, n = self.problem.lifted.functions, self.x.size
        point = np.r_[self.x + move[:n] * self.units, self.problem.parameters + move[n:]]
        rows = self._lifted_weights @ functions.constraints(point)
        is_bound = self.source >= self.problem.m
        rows += is_bound * (self.gradients @ move[:n])
        pull = (multipliers @ self._lifted_weights) @ functions.jacobian(point)
        slopes = (self.objective_scale * functions.gradient(point) + pull)[:n] * self.units
        return np.r_[rows, self.objective_scale * functions.objective(point)], slopes

    def objective_slope(self, w: Vector) -> float:
        """Along a move of x alone."""
        return float(self.objective_scale * (self.problem.gradient(self.x) * self.units).dot(w))

    @cached_property
    def _lifted_jacobian(self) -> sparse.csr_array:
        point = np.r_[self.x, self.problem.parameters]
        return sparse.csr_array(self.problem.lifted.functions.jacobian(point))

    @cached_property
    def _lifted_weights(self) -> sparse.csr_array:
        weights = self._weights(self._lifted_jacobian.shape[0])
        if (limit_rows := self._limit_rows) is None:
            return weights
        columns = limit_rows[1 * (self.factors > 0), self.source]
        rows = np.flatnonzero(columns >= 0)
        layout = self.factors[rows], (rows, columns[rows])
        return weights - sparse.csr_array(layout, shape=weights.shape)

    @cached_property
    def _by_parameters(self) -> tuple[sparse.csc_array, Vector]:
        """The rows' and the objective's. A slope that the error in x can explain is none."""
        n, point = self.x.size, np.r_[self.x, self.problem.parameters]
        functions, nudged = self.problem.lifted.functions, point.copy()
        nudged[:n] = self.geometry.iterate.nudged(_PROBE) * self.geometry.iterate.form.units
        slopes = self._lifted_weights @ self._lifted_jacobian[:, n:]
        there = self._lifted_weights @ sparse.csr_array(functions.jacobian(nudged))[:, n:]
        doubts = abs(there - slopes) * (self.geometry.accuracy / _PROBE)
        doubts.data[~np.isfinite(doubts.data)] = 0.0
        slopes = sparse.csc_array(slopes - slopes.multiply(abs(slopes) < doubts))
        return slopes, self.objective_scale * functions.gradient(point)[n:]

    @cached_property
    def parting_limits(self) -> sparse.csr_array:
        """How the parameters move each upper limit of (c, x) away from the lower one."""
        limit_rows, count = self._limit_rows, self.problem.parameters.size
        if limit_rows is None:
            return sparse.csr_array((self.problem.m + self.problem.n, count))
        padded = sparse.vstack(
            (self._lifted_jacobian[:, self.x.size :], sparse.csr_array((1, count)))
        ).tocsr()
        return padded[limit_rows[1]] - padded[limit_rows[0]]

    def _require_finite(self, values: Vector) -> None:
        if not np.isfinite(entries(values)).all():
            raise InputError("a derivative by one of these parameters is undefined at the solution")
