"""One uniform view of constraints, ranges and bounds, in one scaling."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from degenopt._arrays import Mask, Matrix, Vector, dense, totals
from degenopt._errors import InputError
from degenopt._form.evaluation import Evaluation
from degenopt._form.low_rank import SparsePlusLowRank
from degenopt._form.rows import Rows
from degenopt._lazy import once, set_by, shallow_copy
from degenopt._model.oracle import Called, Derivatives, Oracle, oracle_of
from degenopt._model.problem import Problem
from degenopt._model.rescaled import RescaledProblem
from degenopt._patterns import AffineMap, Assembly, Pattern, split_off_gradient


class HessianSource(NamedTuple):
    """A function from an iterate to its Hessian, and whether that is the true one."""

    at: Callable[[Any], Matrix]
    is_faithful: bool


class Stated(NamedTuple):
    """What the forms of one problem have in common, all in the user's units."""

    problem: Problem
    oracle: Oracle
    rows: Rows
    lower: Vector  # of (c, x)
    upper: Vector
    limit: Vector  # of each row

    @classmethod
    def of(cls, problem: Problem) -> "Stated":
        lower, upper = problem.limits
        rows = Rows.of(problem, lower, upper)
        limit = np.concatenate((upper, lower))[rows.limit_places]
        return cls(problem, oracle_of(problem), rows, lower, upper, limit)


class _Folded(NamedTuple):
    """An oracle's assembly with a form's rows and scaling folded in."""

    assembly: Assembly | None
    pattern: Pattern
    entries: AffineMap


_NOT_FOLDED: Any = _Folded(None, None, None)  # type: ignore[arg-type]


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
        units = None
        if isinstance(problem, RescaledProblem):
            self.problem, units = problem, problem.units
            problem = problem.original
        self._scale(Stated.of(problem), units, objective_scale, constraint_scales)

    @staticmethod
    def of(
        stated: Stated,
        units: Vector | None = None,
        objective_scale: float = 1.0,
        constraint_scales: Vector | None = None,
    ) -> "StandardForm":
        """A form of a problem whose rows are known."""
        form = StandardForm.__new__(StandardForm)
        form._scale(stated, units, objective_scale, constraint_scales)
        return form

    def _scale(
        self,
        stated: Stated,
        units: Vector | None,
        objective_scale: float,
        constraint_scales: Vector | None,
    ) -> None:
        problem, rows, k = stated.problem, stated.rows, stated.rows.general
        self.stated, self.original, self.n, self.small = stated, problem, rows.n, rows.is_small
        self.rows, self.equalities, self.general = rows.count, rows.equalities, k
        self.source, self.is_equality, self.fixed = rows.source, rows.is_equality, rows.fixed
        self.bound_variables, self.bound_signs = rows.bound_variables, rows.bound_signs

        self.has_units, self.units = units is not None, rows.unit_units if units is None else units
        self.is_unscaled = objective_scale == 1.0 and constraint_scales is None
        self.objective_scale = -objective_scale if problem.maximize else objective_scale
        self.constraint_scales = constraint_scales
        self.user_factors, self.signed_factors = rows.ones, rows.signs
        if units is not None or constraint_scales is not None:
            of_rows = np.ones(rows.m) if constraint_scales is None else constraint_scales
            self.user_factors = np.concatenate((of_rows, 1 / self.units))[rows.source]
            self.signed_factors = self.user_factors * rows.signs
        self._slopes = self._curvatures = _NOT_FOLDED

    def rescaled(self, objective_scale: float, constraint_scales: Vector | None) -> "StandardForm":
        """The same rows with other factors for the functions."""
        units = self.units if self.has_units else None
        other = self.of(self.stated, units, objective_scale, constraint_scales)
        other.hessian_source = self.hessian_source
        return other

    def with_hessian(self, source: HessianSource | None) -> "StandardForm":
        """The same form for iterates whose Hessian comes from elsewhere."""
        other = shallow_copy(self)
        other.hessian_source = source
        return other

    @property
    def knows_curvature(self) -> bool:
        """Whether an iterate's Hessian is the true one, as a quasi-Newton model's is not."""
        return self.hessian_source is None or self.hessian_source.is_faithful

    @once
    def problem(self) -> Problem:
        return RescaledProblem(self.original, self.units) if self.has_units else self.original

    @once
    def names(self) -> list[str]:
        """The name of the constraint or variable behind each row."""
        names = self.original.constraint_names + self.original.variable_names
        return [names[source] for source in self.source.tolist()]

    @once
    def is_linear(self) -> Mask:
        """Which rows are known to be linear: bounds, and those of expressions that show it."""
        return np.concatenate((self.original.linear_rows(), np.ones(self.n, bool)))[self.source]

    def _convert_limits(self) -> None:
        stated, k = self.stated, self.general
        self.lower, self.upper, self.limit = stated.lower, stated.upper, stated.limit
        self.factor = self.signed_factors
        if self.has_units:
            self.lower, self.upper = self.problem.limits
            self.limit = np.concatenate((self.upper, self.lower))[stated.rows.limit_places]
            self.factor = np.concatenate((self.signed_factors[:k], self.bound_signs))

    lower, upper = set_by[Vector](_convert_limits), set_by[Vector](_convert_limits)
    limit, factor = set_by[Vector](_convert_limits), set_by[Vector](_convert_limits)

    def _measure_limits(self) -> None:
        self.scaled_limits = self.user_factors * np.abs(self.stated.limit)
        self.limit_sizes = self.user_sizes = self.least_sizes = np.maximum(1.0, self.scaled_limits)
        if self.has_units or self.constraint_scales is not None:
            self.user_sizes = np.maximum(self.user_factors, self.scaled_limits)
            self.least_sizes = np.minimum(self.limit_sizes, self.user_sizes)

    scaled_limits, limit_sizes = set_by[Vector](_measure_limits), set_by[Vector](_measure_limits)
    user_sizes, least_sizes = set_by[Vector](_measure_limits), set_by[Vector](_measure_limits)

    def slopes_from(self, derivatives: Derivatives) -> tuple[Matrix, Matrix, Vector]:
        """g′, its transpose and ∇φ, from an oracle's slopes."""
        assembly, numbers = derivatives
        if (folded := self._slopes).assembly is not assembly:
            pattern, entries = self.stated.rows.slopes(assembly)
            if self.has_units or not self.is_unscaled or self.objective_scale < 0:
                of_rows = np.concatenate((self.user_factors, (self.objective_scale,)))
                entries = entries.scaled(pattern.outer(of_rows, self.units))
            folded = self._slopes = _Folded(assembly, pattern, entries)
        return split_off_gradient(folded.pattern, folded.entries(numbers))

    def hessian_from(self, derivatives: Derivatives) -> Matrix:
        """L_zz, from an oracle's curvatures."""
        assembly, numbers = derivatives
        if (folded := self._curvatures).assembly is not assembly:
            pattern, entries = self.stated.rows.curvatures(assembly)
            if self.has_units or self.objective_scale != 1.0:
                factors = pattern.outer(self.objective_scale * self.units, self.units)
                entries = entries.scaled(factors)
            folded = self._curvatures = _Folded(assembly, pattern, entries)
        return folded.pattern.matrix(folded.entries(numbers))

    def weights(self, multipliers: Vector) -> Vector:
        """From λ, an oracle's weights: those of c, and 1 for f, in a multiple of φ + λ·g."""
        if len(multipliers) != self.rows:
            raise InputError(f"g has {self.rows} rows, got {len(multipliers)} multipliers")
        return self._weights(multipliers)

    @once
    def _weights(self) -> AffineMap:
        k, constant = self.general, np.zeros(self.original.m + 1)
        constant[-1] = 1.0
        factors = self.signed_factors[:k] / self.objective_scale
        return AffineMap(constant, self.source[:k], np.arange(k), factors)

    def hessian(self, x: Vector, multipliers: Vector, differenced: bool = False) -> Matrix:
        """The Hessian of φ + λ·g: the problem's own, or from differences of its gradients."""
        x, weights = self.units * x, self.weights(multipliers)
        if differenced:
            matrix = self.original.differenced_hessian(x, weights[:-1])
            return self.hessian_from(Called(self.original).listed(matrix))
        return self.hessian_from(self.stated.oracle.curvatures(x, weights))

    def gradient(self, raw: Vector) -> Vector:
        """∇φ from the ∇f of `problem`."""
        return np.where(self.stated.rows.is_free, self.objective_scale * raw, 0.0)

    def jacobian(self, raw: Matrix) -> Matrix:
        """g′ from the c′ of `problem`."""
        in_x = raw @ sparse.diags_array(1 / self.units) if self.has_units else raw
        return self.slopes_from(Called(self.original).listed(in_x, np.zeros(self.n)))[0]

    def transposed(self, jacobian: Any) -> Matrix:
        return jacobian.T

    @once
    def zero_hessian(self) -> Matrix:
        return self.stated.rows.no_curvatures.matrix(np.zeros(0))

    def stored(self, matrix: Matrix) -> Matrix:
        """A matrix in the format that suits this size of problem."""
        if self.small:
            return np.ascontiguousarray(dense(matrix))
        is_ready = isinstance(matrix, sparse.csr_array | SparsePlusLowRank)
        return matrix if is_ready else sparse.csr_array(matrix)

    def evaluation(self, x: Vector) -> Evaluation:
        """At a point in the user's units."""
        return Evaluation(self.original, x, self.stated.oracle)

    def to_user(self, multipliers: Vector) -> Vector:
        """The multipliers of `problem`, y followed by z, from λ."""
        stacked = totals(self.source, multipliers * self.factor, self.lower.size)
        return stacked / abs(self.objective_scale)

    def from_user(self, stacked: Vector) -> Vector:
        """λ from y followed by z. A multiplier whose sign matches no limit is dropped."""
        multipliers = stacked[self.source] * abs(self.objective_scale) / self.factor
        return np.asarray(np.maximum(multipliers, self.stated.rows.floors))

    def to_stated(self, multipliers: Vector) -> Vector:
        """As `to_user`, with z in the units of `original`."""
        shares = multipliers * self.signed_factors / abs(self.objective_scale)
        return totals(self.source, shares, self.stated.lower.size)

    def from_stated(self, stacked: Vector) -> Vector:
        """As `from_user`, with z in the units of `original`."""
        multipliers = stacked[self.source] * abs(self.objective_scale) / self.signed_factors
        return np.asarray(np.maximum(multipliers, self.stated.rows.floors))
