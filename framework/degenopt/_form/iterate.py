"""A primal-dual point whose functions are evaluated once, on demand."""

import math
from collections.abc import Callable
from typing import Any, Generic, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from degenopt._arrays import Matrix, Vector, entries, largest, magnitudes
from degenopt._form.standard import StandardForm
from degenopt._model import coerce
from degenopt._model.problem import Problem, inside, nudged

T = TypeVar("T")

_NO_GAIN = 1e-3  # the share of the violation that a move may remove at an infeasible point
_CANCELLED_SHARE = 1e-12  # of a sum's terms, below which its sign says nothing
_PARALLEL = 0.99  # the cosine from which the multipliers count as a multiple of the violations
_SAME_POINT = 1e-15  # a relative distance that is rounding error
_PROBE = 1e-3  # a relative move that shows curvature
_ELSEWHERE = 0.1  # one that shows whether a function varies at all


class _once(Generic[T]):
    """`functools.cached_property` without Python 3.11's lock, which all instances share."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute, self._name, self.__doc__ = compute, compute.__name__, compute.__doc__

    def __get__(self, instance: Any, owner: Any = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        value = instance.__dict__[self._name] = self._compute(instance)
        return value


class Evaluation:
    """The user's own functions at the point within the bounds that is nearest to x."""

    def __init__(self, problem: Problem, x: Vector) -> None:
        self.problem = problem
        self.x: Vector = np.minimum(np.maximum(x, problem.lower), problem.upper)

    @_once
    def objective(self) -> float:
        return self.problem.objective(self.x)

    @_once
    def values(self) -> Vector:
        """c(x) followed by x."""
        return np.concatenate((self.problem.constraints(self.x), self.x))

    @_once
    def gradient(self) -> Vector:
        return self.problem.gradient(self.x)

    @_once
    def jacobian(self) -> Matrix:
        return self.problem.jacobian(self.x)

    @_once
    def has_no_objective(self) -> bool:
        problem = self.problem
        if self.gradient[problem.lower < problem.upper].any():
            return False
        return problem.objective(nudged(problem, self.x, _ELSEWHERE)) == self.objective

    def stationarity(self, y: Vector) -> Vector:
        """The gradient of ±f + y·c, which the bounds' multipliers have to cancel."""
        gradient = -self.gradient if self.problem.maximize else self.gradient
        return np.asarray(gradient + y @ self.jacobian)


class Iterate:
    """A point (z, λ) of a `StandardForm`. Treat it, and its arrays, as read-only.

    Matrices are NumPy arrays for small problems and `scipy.sparse.csr_array` for large ones.

    Examples
    --------
    >>> problem = Problem(lambda x: x[0], [0.0], constraints=lambda x: 1 - x)
    >>> iterate = Iterate.at(problem, [3.0], [0.5])
    >>> iterate.values, iterate.complementarity
    (array([-2.]), array([0.5]))
    """

    def __init__(self, form: StandardForm, evaluation: Evaluation, multipliers: Vector) -> None:
        self.form, self.evaluation = form, evaluation
        self.x, self.multipliers = evaluation.x, multipliers

    @classmethod
    def at(
        cls,
        problem: Problem,
        x: ArrayLike | None = None,
        multipliers: ArrayLike | None = None,
        bound_multipliers: ArrayLike | None = None,
    ) -> Self:
        """The iterate of the unscaled problem at x, with multipliers in the user's convention.

        Unless given, the multipliers of the bounds that x is near follow from stationarity.
        """
        point = problem.x0 if x is None else coerce.finite_vector("the point x0", x, problem.n)
        form, evaluation = StandardForm(problem), Evaluation(problem, point)
        y, z = np.zeros(problem.m), np.zeros(problem.n)
        if multipliers is not None:
            y = coerce.finite_vector("multipliers", multipliers, problem.m)
        if bound_multipliers is not None:
            z = coerce.finite_vector("bound_multipliers", bound_multipliers, problem.n)
        elif multipliers is not None:
            z = -evaluation.stationarity(y)
            z[~np.isfinite(z)] = 0.0
            room = np.where(z > 0, problem.upper - evaluation.x, evaluation.x - problem.lower)
            z[room > np.abs(z)] = 0.0
        if multipliers is None and bound_multipliers is None:
            return cls(form, evaluation, np.zeros(form.rows))
        return cls(form, evaluation, form.from_user(np.concatenate((y, z))))

    def moved(self, x: Vector, multipliers: Vector) -> "Iterate":
        """Another point of the same form; x is clipped to the bounds."""
        return Iterate(self.form, Evaluation(self.form.problem, x), multipliers)

    def with_multipliers(self, multipliers: Vector) -> "Iterate":
        """The same z with another λ; nothing is evaluated again."""
        other = Iterate(self.form, self.evaluation, multipliers)
        for name in ("objective", "values", "gradient", "jacobian", "transposed"):
            if name in self.__dict__:
                other.__dict__[name] = self.__dict__[name]
        return other

    def inside(self, margin: float) -> Vector:
        """The point nearest to x that keeps a relative margin from each bound."""
        return inside(self.form.problem, self.x, margin)

    def nudged(self, size: float, seed: int = 0) -> Vector:
        """A generic point within the bounds, at a relative distance of about `size` from x."""
        return nudged(self.form.problem, self.x, size, seed)

    def is_beside(self, other: "Iterate") -> bool:
        """Whether the two differ in z by no more than rounding error."""
        change = self.x - other.x
        return bool(change.dot(change) <= _SAME_POINT**2 * (1 + self.x.dot(self.x)))

    def in_form(self, form: StandardForm) -> "Iterate":
        """The same point under another scaling."""
        ratio = self.form.factor / form.factor * (form.objective_scale / self.form.objective_scale)
        return Iterate(form, self.evaluation, self.multipliers * ratio)

    @property
    def user_point(self) -> Vector:
        """z in the user's units."""
        return np.asarray(self.x * self.form.units)

    @property
    def user_multipliers(self) -> tuple[Vector, Vector]:
        """y and z in the user's convention. A fixed variable's is whatever stationarity asks."""
        form = self.form
        stacked = form.to_user(self.multipliers)
        y, z = stacked[: form.problem.m], stacked[form.problem.m :]
        if form.fixed.size:
            z[form.fixed] = -self.evaluation.stationarity(y)[form.fixed]
        return y, z / form.units

    @_once
    def objective(self) -> float:
        """φ(z)."""
        return self.form.objective_scale * self.evaluation.objective

    @_once
    def values(self) -> Vector:
        """g(z)."""
        form = self.form
        rows: Vector = self.evaluation.values[form.source] - form.limit
        rows *= form.factor
        return rows

    @_once
    def gradient(self) -> Vector:
        """∇φ(z)."""
        return self.form.gradient(self.evaluation.gradient)

    @_once
    def jacobian(self) -> Matrix:
        """g′(z), whose rows are the gradients ∇gᵢ(z)."""
        return self.form.jacobian(self.evaluation.jacobian)

    @_once
    def transposed(self) -> Matrix:
        """The paper's ∇g(z), whose columns are the gradients."""
        return self.form.transposed(self.jacobian)

    @_once
    def hessian(self) -> Matrix:
        """L_zz(z, λ), or what the run's Hessian model puts in its place."""
        if source := self.form.hessian_source:
            return self.form.stored(source.at(self))
        return self.form.hessian(self.x, self.multipliers)

    @_once
    def lagrangian_gradient(self) -> Vector:
        """L_z(z, λ)."""
        return np.asarray(self.gradient + self.transposed.dot(self.multipliers))

    @_once
    def complementarity(self) -> Vector:
        """min(λ, −g(z)), and −g(z) in the equality rows."""
        result, e = -self.values, self.form.equalities
        np.minimum(result[e:], self.multipliers[e:], out=result[e:])
        return result

    @_once
    def violation(self) -> Vector:
        """max(g(z), 0), and g(z) in the equality rows."""
        result, e = np.maximum(self.values, 0.0), self.form.equalities
        result[:e] = self.values[:e]
        return result

    @_once
    def infeasibility(self) -> float:
        """The largest violation relative to max(1, |limit|), in the user's units or in these."""
        return largest(self.violation / self.form.least_sizes)

    @_once
    def slope_size(self) -> float:
        """max(1, ‖∇φ‖∞), which slopes and multipliers are measured against."""
        return max(1.0, largest(self.gradient))

    @_once
    def term_sizes(self) -> Vector:
        """|limit| + Σⱼ |zⱼ ∂gᵢ/∂zⱼ|: the size of the terms that make up each row of g."""
        return np.asarray(magnitudes(self.jacobian).dot(np.abs(self.x)) + self.form.scaled_limits)

    @_once
    def is_finite(self) -> bool:
        """Whether φ, g and their first and second derivatives are all defined here.

        A model that learns its Hessian is not asked, since this may be a mere trial point.
        """
        if not math.isfinite(self.objective + self.values.dot(self.values)):
            return False
        gradient = self.lagrangian_gradient  # NaN or infinite if the Jacobian has such an entry
        if not math.isfinite(gradient.dot(gradient)):
            return False
        if not self.form.knows_curvature:
            return True
        curvature = entries(self.hessian)
        return math.isfinite(curvature.dot(curvature))

    @property
    def has_no_objective(self) -> bool:
        """Whether φ is flat here and the same at a generic point, so that only g matters."""
        return self.evaluation.has_no_objective

    @_once
    def is_locally_infeasible(self) -> bool:
        """Whether the constraints are violated, and to first order no move can change that.

        The evidence is a weighted sum of the rows that is positive and stationary. The weights
        are the violations, or the multipliers once those have grown in proportion to them.
        """
        violation, multipliers = self.violation, self.multipliers.copy()
        multipliers[self.form.general :] = 0.0
        if not (squared := violation.dot(violation)) > 0:
            return False
        overlap = multipliers.dot(violation)
        is_parallel = overlap > _PARALLEL * math.sqrt(squared * multipliers.dot(multipliers))
        return (is_parallel and self._stays_positive(multipliers)) or self._stays_positive(
            violation
        )

    def _stays_positive(self, weights: Vector) -> bool:
        """Whether the linearized sum weights·g stays positive over a box around x.

        That shows local infeasibility. The box does not depend on units: each variable may move
        until its terms are as large as the others in its rows, or it meets a bound. It may also
        move by its own size, up to 1 in the user's unit, since a large x may be an origin.
        """
        total, slopes = weights.dot(self.values), self.transposed.dot(weights)
        lower, upper = self.form.problem.lower, self.form.problem.upper
        room = np.where(slopes > 0, self.x - lower, upper - self.x)

        def holds_within(reach: Vector) -> bool:
            return bool(np.abs(slopes).dot(np.minimum(room, reach)) < _NO_GAIN * total)

        if not holds_within(np.minimum(np.abs(self.x), 1 / self.form.units)):
            return False
        stakes = np.abs(weights) * (self.term_sizes + np.abs(self.values))
        if total <= _CANCELLED_SHARE * stakes.sum():
            return False
        # Where a gradient vanishes, as that of x² + 1 does, its curvature limits the move.
        there = self.moved(self.nudged(_PROBE), self.multipliers)
        bends = np.nan_to_num(np.abs(there.transposed.dot(weights) - slopes)) / _PROBE
        sizes = magnitudes(self.transposed)
        return holds_within((sizes > 0).dot(stakes) / (sizes.dot(np.abs(weights)) + bends + 1e-300))
