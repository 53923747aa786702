"""The Jacobian of one smooth piece of the solution map, and its products with vectors.

Where limits are tied or only weakly active, the solution is piecewise smooth in the data. The
columns "each parameter rising alone" may then come from different pieces, and break the chain
rule: for x = min(p₁, p₂) at a tie they are (0, 0), although x(t, t) = t. So one generic direction
picks a piece, as in Nesterov's lexicographic derivative (2005). The rows A that stay active along
it, and the multiplier that prices it, give the rates w of x and ν of the multipliers for any d:

    [H  Aᵀ] [w]     [C]
    [A  0 ] [ν] = − [B] d,     where B and C are the rows' and L_x's derivatives by the data.

The matrix is symmetric, so a product with the transposed Jacobian is one back-solve too. If rows of
A are dependent, only those d keep the problem feasible for which Bd is consistent. The others count
by their least-squares projection, which keeps the map linear.
"""

import numpy as np
from scipy import sparse

from degenopt._arrays import Mask, Vector, generic, largest, maxima
from degenopt._diagnosis.tables import shortened
from degenopt._errors import InputError
from degenopt._form.rank import shortest_move
from degenopt._form.values import LinearProgram
from degenopt._lazy import once
from degenopt._local.sharpened import Sharpened
from degenopt._sensitivity.change import NEGLIGIBLE, InfeasibleError
from degenopt._sensitivity.direction import OneSidedRates
from degenopt._sensitivity.linearization import Linearization, Rates
from degenopt._sensitivity.one_sided import OneSided

_LIMITS_SHARE = 1e-3  # of a parameter's effect in that direction: limits only break remaining ties
_PROJECTION_ROUNDING = 1e-10  # the share of a vector that a projection leaves as rounding error


class Piece:
    """The data are the parameters, and then a shift of the limits of each entry of (c, x).

    The outputs are x and the objective; and then y and z, if there is room for them.

    Parameters
    ----------
    moving
        The data that vary. The piece is one that they can enter.
    """

    def __init__(self, one_sided: OneSided, moving: Mask) -> None:
        self._stated, self._found = one_sided.stated, _along_a_generic_direction(one_sided, moving)
        directions, self._price, self._rows = self._found.working_set
        self._linear, self._model = directions.linear, directions.model
        self._at = self._model.at(self._price)
        self._face = directions.programs.face(self._at, self._rows[: self._at.form.rows])
        self._changes = sparse.diags_array(1.0 * self._rows) @ _changes(self._linear, moving)
        self._moving = moving[: self._stated.parameters.size]
        self._dependent = sparse.csr_array(self._model.combinations_among(self._rows).T)
        if self._dependent.shape[0] and np.count_nonzero(moving) > 1:
            self._require_one_curvature()

    def _require_one_curvature(self) -> None:
        """A mixture of multipliers that curve differently changes with the direction."""
        model = self._model
        mixed = model.combinations_among(self._rows & (~model.signed | (self._price > 0)))
        w = np.nan_to_num(self._found.x / self._linear.units)
        if largest(w[model.curved_by(mixed, self._rows)]) > NEGLIGIBLE * self._found.size:
            raise InputError(
                "no Jacobian was confirmed: the curvature depends on the multipliers of "
                f"{self._linear.names(np.unique(mixed.indices))}, which are not unique. "
                "`sensitivity(...).along` gives the derivative along any one direction"
            )

    @property
    def is_at_upper(self) -> Mask:
        """For each entry of (c, x), whether its upper limit is the one that holds it."""
        model, size = self._model, self._stated.m + self._stated.n
        pulls = np.where(model.signed | (self._price == 0), 1.0, self._price) * model.user_factors
        return np.bincount(model.source, pulls * self._rows, size) >= 0

    def times(self, data: Vector, with_multipliers: bool) -> Vector:
        """The outputs' rates. Those of the outputs that are not unique are NaN."""
        linear, model, n = self._linear, self._model, self._stated.n
        parameters = data[: self._moving.size] * self._moving
        changes = self._consistent(self._changes @ data)
        w, of_rows = self._solve(self._curvature_times(np.zeros(n), parameters)[:n], changes)
        objective = linear.objective_change(parameters) + self._price.dot(changes)
        rates = np.r_[w * linear.units, objective / linear.objective_scale]
        if with_multipliers:
            stacked = np.bincount(model.source, of_rows * model.user_factors, self._stated.m + n)
            rates = np.r_[rates, stacked / abs(linear.objective_scale)]
        return np.where(self._is_ambiguous(with_multipliers), np.nan, rates + 0.0)

    def transposed_times(self, weights: Vector) -> Vector:
        """The gradient of the outputs' weighted sum, by the data."""
        linear, model, n = self._linear, self._model, self._stated.n
        has_multipliers = bool(weights[n + 1 :].any())
        is_ambiguous = self._is_ambiguous(has_multipliers)
        self._require_unique(is_ambiguous & (weights[: is_ambiguous.size] != 0))
        of_rows, of_objective = np.zeros(self._rows.size), weights[n] / linear.objective_scale
        if has_multipliers:
            of_rows = weights[n + 1 :][model.source] * model.user_factors * self._rows
        u, v = self._solve(
            weights[:n] * linear.units, self._consistent(of_rows / abs(linear.objective_scale))
        )
        gradient: Vector = self._consistent(v + of_objective * self._price) @ self._changes
        if (used := self._moving.nonzero()[0]).size:
            gradient[used] += linear.by_parameters(self._price, u, used)
            gradient[used] += of_objective * linear.objective_slopes(used) if of_objective else 0.0
        return gradient + 0.0

    def _is_ambiguous(self, with_multipliers: bool) -> Mask:
        of_multipliers = self._has_several_multipliers if with_multipliers else np.zeros(0, bool)
        return np.concatenate((np.isnan(self._found.x), [False], of_multipliers))

    @once
    def _has_several_multipliers(self) -> Mask:
        is_ambiguous, pairs = np.isnan(self._found.multipliers()), self._stated.pairs
        is_ambiguous[np.r_[pairs.entries.ravel(), pairs.products]] = True
        return np.asarray(is_ambiguous)

    def _require_unique(self, is_blamed: Mask) -> None:
        problem, n = self._stated, self._stated.n
        if is_blamed[:n].any():
            names = shortened([problem.variable_names[j] for j in is_blamed[:n].nonzero()[0]])
            raise InputError(f"no derivative of {names}: {self._found.reason}")
        if is_blamed.any():
            each = problem.constraint_names + problem.variable_names
            names = shortened([each[i] for i in is_blamed[n + 1 :].nonzero()[0]])
            raise InputError(f"no derivative: the multipliers of {names} are not unique")

    def _curvature_times(self, w: Vector, parameters: Vector) -> Vector:
        return self._linear.second_derivative(self._price, w, parameters)

    def _consistent(self, of_rows: Vector) -> Vector:
        """The projection on what the working rows' gradients can produce."""
        if not self._dependent.shape[0]:
            return of_rows
        projected = of_rows + _least_move(self._dependent, -(self._dependent @ of_rows))
        return np.asarray(projected * (np.abs(projected) > _PROJECTION_ROUNDING * largest(of_rows)))

    def _solve(self, top: Vector, bottom: Vector) -> tuple[Vector, Vector]:
        """The system above, with −(top, bottom) on the right. Fixed variables are eliminated."""
        form, gradients, still = self._at.form, self._model.gradients, 0.0 * self._moving
        w = np.zeros(form.n)
        w[form.fixed] = -bottom[form.rows :]
        slopes = (top + self._curvature_times(w, still)[: form.n]) * form.stated.rows.is_free
        found = self._face.solve(self._at, slopes, (bottom + gradients @ w)[: form.rows])
        if found is None:
            raise InputError("no derivative was confirmed: the active rows are ill-conditioned")
        w, of_rows = w + found.w, np.pad(found.multipliers, (0, form.fixed.size))
        if form.fixed.size:
            left = top + self._curvature_times(w, still)[: form.n] + of_rows @ gradients
            of_rows[form.rows :] = -left[form.fixed]
        return w, of_rows


def _changes(linear: Linearization, moving: Mask) -> sparse.csr_array:
    """B: how fast each datum that is moving changes each active row."""
    count = linear.problem.parameters.size
    whole = sparse.hstack((linear.row_slopes(moving[:count]), linear.by_limits), "csr")
    return sparse.csr_array(whole @ sparse.diags_array(1.0 * moving))


def _along_a_generic_direction(one_sided: OneSided, moving: Mask) -> OneSidedRates:
    """All data rise, each with about the same effect, as far as that leaves a feasible point."""
    linear, model, count = (
        one_sided.usual.linear,
        one_sided.usual.model,
        one_sided.stated.parameters.size,
    )
    changes = _changes(linear, moving)
    effects = maxima(changes.indices, np.abs(changes.data), moving.size)
    if (used := moving[:count].nonzero()[0]).size > 1 or (used.size and moving[count:].any()):
        probes = (generic(linear.x.size, seed) for seed in (0, linear.x.size))
        on_slopes = [linear.by_parameters(model.optimal.center, it, used) for it in probes]
        effects[used] = np.maximum(effects[used], np.abs(on_slopes).max(axis=0))
    units = moving / np.where(effects > 0, effects, 1.0)
    units[count:] *= _LIMITS_SHARE * (effects[count:] > 0)

    def along(direction: Vector, may_curve: bool = False) -> OneSidedRates:
        parameters, limits = np.split(direction * units, [count])
        return one_sided.along(Rates(parameters, limits, limits, may_curve), partial=True)

    rising = (1.5 + generic(moving.size) / 2) * moving
    try:
        return along(rising)
    except InfeasibleError:
        scaled = sparse.csr_array(changes @ sparse.diags_array(units))
        if np.count_nonzero(moving) == 1 or (feasible := _feasible(model, scaled, rising)) is None:
            raise
        if (np.abs(feasible[used]) <= _PROJECTION_ROUNDING * largest(feasible)).any():
            raise  # some parameter cannot move at all
        return along(feasible, may_curve=True)


def _feasible(model: Sharpened, changes: sparse.csr_array, direction: Vector) -> Vector | None:
    """A generic direction among those that the linearized rows can follow.

    Those are the d for which Nᵀ(Bd + s) = 0 with some slacks s ≥ 0, where N spans the multipliers'
    rays. An LP opens as many slacks as can be, and the others are equations for d.
    """
    rays, count = sparse.csr_array(model.endless_changes), direction.size
    signed = np.flatnonzero(model.signed & (np.diff(rays.indptr) > 0))
    of_data, of_slacks = sparse.csr_array(rays.T @ changes), sparse.csc_array(rays[signed].T)
    inner, is_open = np.zeros(count), np.zeros(0, bool)
    if signed.size:  # each slack is the sum of a part in [0, 1], which is maximized, and a rest
        free, ones, zeros = np.full(count, np.inf), np.ones(signed.size), np.zeros(rays.shape[1])
        matrix = sparse.hstack((of_data, of_slacks, of_slacks), "csr")
        bounds = np.r_[-free, 0 * ones, 0 * ones], np.r_[free, ones, np.inf * ones]
        minimize = model.context.lp.load(LinearProgram(matrix, zeros, zeros, *bounds), np.inf)
        if (found := minimize(np.r_[inner, -ones, 0 * ones]).x) is None:
            return None
        inner, is_open = found[:count], found[count : count + signed.size] > 0.5
    equations = sparse.hstack((of_data, of_slacks[:, is_open.nonzero()[0]]), "csr")
    move = _least_move(equations, -(of_data @ direction))
    return np.asarray(direction + move[:count] + (1 + 2 * largest(move[count:])) * inner)


def _least_move(matrix: sparse.csr_array, changes: Vector) -> Vector:
    """`shortest_move` for rows of any size."""
    sizes = abs(matrix).max(axis=1).toarray().ravel()
    factors = 1 / np.where(sizes > _PROJECTION_ROUNDING * largest(sizes), sizes, np.inf)
    return shortest_move(sparse.csr_array(sparse.diags_array(factors) @ matrix), factors * changes)
