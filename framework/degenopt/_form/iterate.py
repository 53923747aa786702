"""A primal-dual point whose functions are evaluated once."""

import math
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from degenopt._arrays import Matrix, Vector, entries, largest, magnitudes
from degenopt._form.evaluation import Evaluation, RescaledEvaluation
from degenopt._form.standard import HessianSource, StandardForm
from degenopt._lazy import once, set_by
from degenopt._model import coerce
from degenopt._model.points import inside, nudged
from degenopt._model.problem import Problem

HUGE = 1e150
"""A value whose square overflows, and which counts as undefined."""
_NO_GAIN = 1e-3  # the share of the violation that a move may remove at an infeasible point
_CANCELLED_SHARE = 1e-12  # of a sum's terms, below which its sign says nothing
_PARALLEL = 0.99  # the cosine from which the multipliers count as a multiple of the violations
_SAME_POINT = 1e-15  # a relative distance that is rounding error
_VANISHING_FACTOR = 1e-50  # a factor on φ below any rounding error, whose inverse overflows nothing
SLOPE_PROBE = 1e-3  # the relative move over which the change of a slope is measured
_VARIATION_PROBE = 0.1  # one that shows whether a function varies at all
# What does not depend on λ.
_OF_Z = "objective", "values", "violation", "gradient", "jacobian", "transposed", "slope_size"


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
        self.form, self.multipliers = form, multipliers
        self.stated = stated = evaluation.stated or evaluation
        self.x: Vector = stated.x / form.units if form.has_units else stated.x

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
        form = StandardForm(problem)
        start = cls(form, form.evaluation(point * form.units), np.zeros(form.rows))
        if multipliers is None and bound_multipliers is None:
            return start
        y = np.zeros(problem.m)
        if multipliers is not None:
            y = coerce.finite_vector("multipliers", multipliers, problem.m)
        if bound_multipliers is not None:
            z = coerce.finite_vector("bound_multipliers", bound_multipliers, problem.n)
        else:
            z = -start.evaluation.stationarity(y)
            room = np.where(z > 0, problem.upper - start.x, start.x - problem.lower)
            z[(room > np.abs(z)) | ~np.isfinite(z)] = 0.0
        return cls(form, start.stated, form.from_user(np.concatenate((y, z))))

    def moved(self, x: Vector, multipliers: Vector) -> "Iterate":
        """Another point of the same form; x is clipped to the bounds."""
        form = self.form
        x = x * form.units if form.has_units else x
        return Iterate(form, Evaluation(form.original, x, form.stated.oracle), multipliers)

    def with_multipliers(self, multipliers: Vector) -> "Iterate":
        """The same z with another λ; nothing is evaluated again."""
        other, known = Iterate(self.form, self.stated, multipliers), self.__dict__
        for name in _OF_Z:
            if name in known:
                other.__dict__[name] = known[name]
        return other

    def in_form(self, form: StandardForm) -> "Iterate":
        """The same point under another scaling."""
        ours = self.form
        ratio = ours.user_factors / form.user_factors
        ratio *= form.objective_scale / ours.objective_scale
        return Iterate(form, self.stated, self.multipliers * ratio)

    def weighted(self, weights: Vector) -> "Iterate":
        """The same point with each row of g multiplied by its weight, unless it is a bound.

        The two limits of a range must have the same.
        """
        form, k = self.form, self.form.general
        scales = np.ones(form.original.m)
        scales[form.source[:k]] = form.user_factors[:k] * weights[:k]
        return self.in_form(form.rescaled(abs(form.objective_scale), scales))

    def without_objective(self) -> "Iterate":
        """The same z and λ in a form whose φ is scaled to nothing.

        Its Hessian is that of λ·g; or 0, if the run's model has only learnt that of φ + λ·g.
        """
        ours = self.form
        form = ours.rescaled(_VANISHING_FACTOR * abs(ours.objective_scale), ours.constraint_scales)
        if not ours.knows_curvature:
            form.hessian_source = HessianSource(lambda it: it.form.zero_hessian, False)
        return Iterate(form, self.stated, self.multipliers)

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

    @once
    def evaluation(self) -> Evaluation:
        """The functions of `form.problem` here. `stated` has those of `form.original`."""
        form = self.form
        if form.has_units:
            return RescaledEvaluation(form.problem, self.stated, form.units)
        return self.stated

    @property
    def user_point(self) -> Vector:
        """z in the user's units."""
        return self.stated.x.copy()

    @property
    def user_multipliers(self) -> tuple[Vector, Vector]:
        """y and z in the user's convention. A fixed variable's is whatever stationarity asks."""
        form = self.form
        stacked = form.to_stated(self.multipliers)
        y, z = stacked[: form.original.m], stacked[form.original.m :]
        if form.fixed.size:
            z[form.fixed] = -self.stated.stationarity(y)[form.fixed]
        return y, z

    def _evaluate(self) -> None:
        form, stated = self.form, self.stated
        self.values = values = stated.values[form.source] - form.stated.limit
        values *= form.signed_factors
        self.violation = np.maximum(values, form.stated.rows.floors)
        self.objective = form.objective_scale * stated.objective

    objective = set_by[float](_evaluate, "φ(z).")
    values = set_by[Vector](_evaluate, "g(z).")
    violation = set_by[Vector](_evaluate, "max(g(z), 0), and g(z) in the equality rows.")

    def _differentiate(self) -> None:
        self.jacobian, self.transposed, self.gradient = self.form.slopes_from(self.stated.slopes)
        steepest = largest(self.gradient)
        self.slope_size = steepest if steepest > 1.0 else 1.0

    gradient = set_by[Vector](_differentiate, "∇φ(z).")
    jacobian = set_by[Matrix](_differentiate, "g′(z), whose rows are the gradients ∇gᵢ(z).")
    transposed = set_by[Matrix](_differentiate, "The paper's ∇g(z), whose columns they are.")
    slope_size = set_by[float](
        _differentiate, "max(1, ‖∇φ‖∞), which slopes and multipliers are measured against."
    )

    def _find_residuals(self) -> None:
        multipliers = self.multipliers
        self.lagrangian_gradient = slopes = self.gradient + self.transposed.dot(multipliers)
        self.stationarity = largest(slopes)
        self.complementarity = np.minimum(multipliers - self.form.stated.rows.floors, -self.values)

    lagrangian_gradient = set_by[Vector](_find_residuals, "L_z(z, λ).")
    stationarity = set_by[float](_find_residuals, "‖L_z‖∞.")
    complementarity = set_by[Vector](
        _find_residuals, "min(λ, −g(z)), and −g(z) in the equality rows."
    )

    @once
    def hessian(self) -> Matrix:
        """L_zz(z, λ), or what the run's Hessian model puts in its place."""
        if not (source := self.form.hessian_source):
            return self.exact_hessian()
        matrix = source.at(self)
        is_ready = self.form.small and matrix.__class__ is np.ndarray
        return matrix if is_ready else self.form.stored(matrix)

    def exact_hessian(self) -> Matrix:
        """The problem's own L_zz(z, λ), whatever the run's model is."""
        form = self.form
        return form.hessian_from(self.stated.curvatures(form.weights(self.multipliers)))

    @once
    def infeasibility(self) -> float:
        """The largest violation relative to max(1, |limit|), in the user's units or in these."""
        return largest(self.violation / self.form.least_sizes)

    @once
    def term_sizes(self) -> Vector:
        """|limit| + Σⱼ |zⱼ ∂gᵢ/∂zⱼ|: the size of the terms that make up each row of g."""
        return np.asarray(magnitudes(self.jacobian).dot(np.abs(self.x)) + self.form.scaled_limits)

    @once
    def is_finite(self) -> bool:
        """Whether φ, g and their first and second derivatives are all defined here.

        A model that learns its Hessian is not asked, since this may be a mere trial point.
        """
        if not (largest(self.values) < HUGE and -math.inf < self.objective < math.inf):
            return False
        if not self.stationarity < HUGE:  # as it is if the Jacobian has such an entry
            return False
        if not self.form.knows_curvature:
            return True
        return largest(self.hessian if self.form.small else entries(self.hessian)) < HUGE

    @once
    def has_no_objective(self) -> bool:
        """Whether φ is flat here and the same at a generic point, so that only g matters."""
        return not largest(self.gradient) and is_level(self.form.original, self.stated)

    @once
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
        if is_parallel and self._stays_positive(multipliers):
            return True
        return self._stays_positive(violation)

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
        there = self.moved(self.nudged(SLOPE_PROBE), self.multipliers)
        curvatures = np.nan_to_num(np.abs(there.transposed.dot(weights) - slopes)) / SLOPE_PROBE
        sizes = magnitudes(self.transposed)
        return holds_within(
            (sizes > 0).dot(stakes) / (sizes.dot(np.abs(weights)) + curvatures + 1e-300)
        )


def is_level(problem: Problem, at: Evaluation) -> bool:
    """Whether the objective has the same value at a generic point; and far off, if it may be
    rounded."""
    sizes = (_VARIATION_PROBE, 1.0)[: 1 + problem.accuracy.differenced_gradient]
    return all(problem.objective(nudged(problem, at.x, it)) == at.objective for it in sizes)


def forget_derivatives(iterate: Iterate) -> None:
    """Free the memory of a point that is seldom needed again. It would then be evaluated anew."""
    for name in ("gradient", "jacobian", "transposed", "hessian", "term_sizes", "evaluation"):
        vars(iterate).pop(name, None)
    iterate.stated = iterate.form.evaluation(iterate.stated.x)
