"""One uniform view of constraints, ranges and bounds."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from degenopt._arrays import (
    Matrix,
    Vector,
    dense,
    entries,
    is_small,
    same_pattern,
    totals,
    with_entries,
)
from degenopt._form.low_rank import SparsePlusLowRank
from degenopt._model.problem import Problem
from degenopt._model.rescaled import unscaled


class HessianSource(NamedTuple):
    """A function from an iterate to its Hessian, and whether that is the true one."""

    at: Callable[[Any], Matrix]
    is_faithful: bool


class StandardForm:
    """The problem as the paper states it: minimize φ(z) subject to g(z) ≤ 0, or = 0.

    Every finite limit becomes one row of g. The equalities come first, then the other
    constraints' limits, then the bounds. A fixed variable has no row; its derivatives are
    zero instead, so no step moves it.

    Attributes
    ----------
    rows, equalities, general
        The number of rows; of equalities; of rows that are not bounds.
    is_equality
        A mask of the rows whose multipliers are free in sign.
    source, factor, limit
        Row i is factor[i] · (v[source[i]] − limit[i]), where v is c(x) followed by x.
    constraint_scales
        What each constraint of `problem` is multiplied by; None if none is.
    objective_scale
        φ is this multiple of f, negative for a maximization.
    problem, original, units
        The problem in the variables z; the user's own, in x; and x/z.
    user_factors
        What each row has been multiplied by, from the user's units.
    limit_sizes, user_sizes, least_sizes
        What a row's violation counts against: max(1, |limit|) in these units, the same in the
        user's, and the lesser of the two.
    hessian_source
        The run's Hessian model; None where the iterates ask the problem itself.
    """

    hessian_source: HessianSource | None = None

    def __init__(
        self,
        problem: Problem,
        objective_scale: float = 1.0,
        constraint_scales: Vector | None = None,
    ) -> None:
        self.problem, self.n = problem, problem.n
        self.original, self.units = unscaled(problem)
        self.small = is_small(problem.n, problem.m)
        m = problem.m
        self.lower, self.upper = problem.limits
        equal = self.lower == self.upper
        self.fixed = equal[m:].nonzero()[0]

        sides = np.empty((equal.size, 2))  # flattened: each entry's upper limit, then its lower
        sides[:, 0], sides[:, 1] = self.upper, self.lower
        sides[equal] = np.inf
        equalities = equal[:m].nonzero()[0]
        chosen = np.concatenate((2 * equalities, np.isfinite(sides.ravel()).nonzero()[0]))
        self.source, is_lower = np.divmod(chosen, 2)
        self.limit = np.where(is_lower, self.lower[self.source], self.upper[self.source])
        self._signs = 1.0 - 2.0 * is_lower

        self.rows, self.equalities = chosen.size, equalities.size
        self.general = k = int(np.count_nonzero(self.source < m))
        self.is_equality = np.arange(self.rows) < self.equalities
        self.bound_variables, self.bound_signs = self.source[k:] - m, self._signs[k:]
        self._scale(objective_scale, constraint_scales)
        if self.small:
            self._bound_rows = np.zeros((self.rows, self.n))
            self._bound_rows[np.arange(k, self.rows), self.bound_variables] = self.bound_signs

    @cached_property
    def names(self) -> list[str]:
        """The name of the constraint or variable behind each row."""
        names = self.problem.constraint_names + self.problem.variable_names
        return [names[source] for source in self.source.tolist()]

    def rescaled(self, objective_scale: float, constraint_scales: Vector) -> "StandardForm":
        """The same rows with other factors for the functions."""
        other = copy.copy(self)
        other._scale(objective_scale, constraint_scales)
        return other

    def with_hessian(self, source: HessianSource | None) -> "StandardForm":
        """The same form for iterates whose Hessian comes from elsewhere."""
        other = copy.copy(self)
        other.hessian_source = source
        return other

    @property
    def knows_curvature(self) -> bool:
        """Whether an iterate's Hessian is the true one, as a quasi-Newton model's is not."""
        return self.hessian_source is None or self.hessian_source.is_faithful

    def _scale(self, objective_scale: float, constraint_scales: Vector | None) -> None:
        k, self.constraint_scales = self.general, constraint_scales
        self.is_unscaled = objective_scale == 1.0 and constraint_scales is None
        self.objective_scale = -objective_scale if self.problem.maximize else objective_scale
        self.factor = self._signs.copy()
        if constraint_scales is not None:
            self.factor[:k] *= constraint_scales[self.source[:k]]
        self._relative_factors = self.factor[:k] / self.objective_scale
        self._layout: _SparseLayout | None = None
        self.user_factors = np.abs(self.factor)
        self.scaled_limits = self.user_factors * np.abs(self.limit)
        self.limit_sizes = self.user_sizes = self.least_sizes = np.maximum(1.0, self.scaled_limits)
        if constraint_scales is not None or self.original is not self.problem:
            self.user_factors[k:] /= self.units[self.bound_variables]
            self.user_sizes = np.maximum(self.user_factors, self.scaled_limits)
            self.least_sizes = np.minimum(self.limit_sizes, self.user_sizes)

    def gradient(self, raw: Vector) -> Vector:
        """∇φ from ∇f."""
        result = self.objective_scale * raw
        if self.fixed.size:
            result[self.fixed] = 0.0
        return result

    def jacobian(self, raw: Matrix) -> Matrix:
        """g′ from c′."""
        k = self.general
        if self.small:
            result = self._bound_rows.copy()
            np.multiply(dense(raw).take(self.source[:k], 0), self.factor[:k, None], result[:k])
        else:
            raw = _compressed(raw)
            if self._layout is None or not same_pattern(raw, self._layout.raw):
                self._layout = _SparseLayout(self, raw)
            result = self._layout.jacobian(raw)
        if self.fixed.size:
            self._clear_fixed(result, rows_too=False)
        return result

    def transposed(self, jacobian: Any) -> Matrix:
        """The transpose of a g′ that this form made, without SciPy's slow constructor."""
        if self._layout is None or jacobian.indices is not self._layout.pattern.indices:
            return jacobian.T
        return with_entries(self._layout.transposed, jacobian.data)

    def hessian(self, x: Vector, multipliers: Vector, differenced: bool = False) -> Matrix:
        """The Hessian of φ + λ·g: the problem's own, or from differences of its gradients."""
        k, scale = self.general, self.objective_scale
        y = totals(self.source[:k], multipliers[:k] * self._relative_factors, self.problem.m)
        raw = self.problem.differenced_hessian(x, y) if differenced else self.problem.hessian(x, y)
        result = self.stored(raw)
        if scale != 1.0:
            entries(result)[:] *= scale
        if self.fixed.size and not isinstance(result, SparsePlusLowRank):
            self._clear_fixed(result, rows_too=True)
        return result

    @cached_property
    def zero_hessian(self) -> Matrix:
        return zero_hessian(self.problem)

    def stored(self, matrix: Matrix) -> Matrix:
        """A matrix in the format that suits this size of problem."""
        return np.ascontiguousarray(dense(matrix)) if self.small else _compressed(matrix)

    def _clear_fixed(self, matrix: Matrix, rows_too: bool) -> None:
        if isinstance(matrix, np.ndarray):
            matrix[:, self.fixed] = 0.0
            if rows_too:
                matrix[self.fixed] = 0.0
        else:
            is_fixed = self.problem.lower == self.problem.upper
            matrix.data[is_fixed[matrix.indices]] = 0.0
            if rows_too:
                matrix.data[np.repeat(is_fixed, np.diff(matrix.indptr))] = 0.0

    def to_user(self, multipliers: Vector) -> Vector:
        """The user's multipliers, y followed by z, from λ."""
        stacked = totals(self.source, multipliers * self.factor, self.lower.size)
        return stacked / abs(self.objective_scale)

    def from_user(self, stacked: Vector) -> Vector:
        """λ from y followed by z. A multiplier whose sign matches no limit is dropped."""
        multipliers = stacked[self.source] * abs(self.objective_scale) / self.factor
        return np.where(self.is_equality, multipliers, np.maximum(multipliers, 0.0))


def zero_hessian(problem: Problem) -> Matrix:
    """In the format that suits this size of problem."""
    shape = problem.n, problem.n
    return np.zeros(shape) if is_small(problem.n, problem.m) else sparse.csr_array(shape)


def _compressed(matrix: Matrix) -> sparse.csr_array:
    is_ready = isinstance(matrix, sparse.csr_array | SparsePlusLowRank)
    return matrix if is_ready else sparse.csr_array(matrix)


class _SparseLayout:
    """Which entry of c′ each entry of g′ comes from, for one sparsity pattern."""

    def __init__(self, form: StandardForm, raw: sparse.csr_array) -> None:
        self.raw, k, self._signs = raw, form.general, form.bound_signs
        general = with_entries(raw, np.arange(raw.nnz))[form.source[:k]]
        self._origins = general.data
        self._factors = np.repeat(form.factor[:k], np.diff(general.indptr))
        indices = np.concatenate((general.indices, form.bound_variables))
        starts = np.concatenate((general.indptr, general.nnz + 1 + np.arange(form.rows - k)))
        layout = np.zeros(indices.size), indices, starts
        self.pattern = sparse.csr_array(layout, shape=(form.rows, form.n))
        self.transposed = self.pattern.T

    def jacobian(self, raw: sparse.csr_array) -> sparse.csr_array:
        values = np.concatenate((raw.data[self._origins] * self._factors, self._signs))
        return with_entries(self.pattern, values)
