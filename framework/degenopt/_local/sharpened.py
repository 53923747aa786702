"""The local model of a KKT point that has been refined to rounding error, in natural units."""

import numpy as np
from scipy import sparse

from degenopt._arrays import (
    EPSILON,
    Indices,
    Mask,
    Matrix,
    Vector,
    entries,
    generic,
    largest,
    magnitudes,
    scale_in_place,
)
from degenopt._form.iterate import Iterate
from degenopt._form.kkt import Analysis
from degenopt._form.rank import shortest_move
from degenopt._lazy import once
from degenopt._local.cone import Cone, own_system
from degenopt._local.dependence import RANK_TOLERANCE, Combination
from degenopt._local.gradients import gradients_at
from degenopt._local.model import LocalModel
from degenopt._local.multiplier_set import MultiplierSet
from degenopt._local.refine import (
    MULTIPLIER_EXPONENT,
    SLACK_EXPONENT,
    Measured,
    newton_step,
    refined,
    residual,
)
from degenopt._method.context import Context
from degenopt._model.pairs import Pairs
from degenopt._model.problem import Problem

_ERROR_IN_GRADIENTS = 100.0  # as a multiple of η
_QUARTIC = 1e3  # times η^(2/3): above the curvature that x⁴ has where its slope is η
# The floors of these four, which rounding error calls for.
_LEAST_SLACK = 1e-9
_LEAST_MULTIPLIER = 1e-8
_LEAST_ERROR_IN_GRADIENTS = 1e-11
_LEAST_CURVATURE = 1e-8
_UNEXPLAINED_SLOPE = 0.1  # in natural units, where the objective's slope is about 1
_RESOLVED = 1e-13  # a slack that is clear of rounding
# A step takes a larger share of a slack that is an error, even at a double root.
_CLOSING_SLACK_SHARE = 0.45
_COARSEST_RANK = 1e-2  # beyond it, independent rows of an ordinary model would count as dependent
_DISTANCE_OVER_STEP = 30.0  # one step covers only a part of the way to a multiple root
_ERROR_IN_HESSIAN = 3e-14  # of an entry, beside itself: a covariance then keeps two digits
_ERROR_IN_X = 1e-14  # that no refinement removes
# A drift of the curvature that needs no test, even if it is all in one variable.
_STEADY_CURVATURE = 1e-2
_KANTOROVICH = 3.0  # Newton's steps over which a curvature must last; that of x³ is gone after 2


class Sharpened(LocalModel):
    """It adds how the active rows depend on each other, and which multipliers they admit.

    The thresholds are powers of η, as in the paper, with floors at rounding level. The arrays
    listed here have one more row for each fixed variable, as for an equality.

    Attributes
    ----------
    source, user_factors, names
        Each row's entry of (c, x), the signed factor by which it is a multiple of that, its name.
    gradients
        Those of the active rows, without the entries that may as well be zero.
    signed, weak, strong
        The active inequalities; those whose multipliers are all zero; all other active rows.
    optimal
        The set of optimal multipliers.
    unconfirmed
        Sets of rows that look dependent, but of which no combination was found to vanish.
    accuracy, flat
        How well x is known; and the curvature that this error can explain.
    """

    def __init__(self, point: Measured, context: Context, biactive: Pairs | None = None) -> None:
        self.context, here, form = context, point.iterate, point.iterate.form
        eta = max(residual(here), EPSILON / 2 * largest(here.x))
        self.least_slack = max(eta**SLACK_EXPONENT, _LEAST_SLACK)
        self.least_multiplier = max(eta**MULTIPLIER_EXPONENT, _LEAST_MULTIPLIER)
        self.flat = max(_QUARTIC * eta ** (2 / 3), _LEAST_CURVATURE)
        errors = _ERROR_IN_GRADIENTS * eta, _DISTANCE_OVER_STEP * point.uncertainty
        self.accuracy = min(max(*errors, _LEAST_ERROR_IN_GRADIENTS), _COARSEST_RANK)
        here, is_slack = self._real_slacks(here)
        super().__init__(here, self.least_slack * ~is_slack, self.least_multiplier, biactive)

        problem, fixed = form.original, np.ones(form.fixed.size, bool)
        self.source: Indices = np.r_[form.source, problem.m + form.fixed]
        self.user_factors: Vector = np.r_[form.signed_factors, 1 / form.units[form.fixed]]
        names = np.array(problem.constraint_names + problem.variable_names, object)
        self.names = names[self.source]
        self.signed: Mask = np.r_[self.active & ~form.is_equality, ~fixed]
        is_active = np.r_[self.active, fixed]
        factors = np.r_[form.factor, fixed] * is_active
        self._gradients = gradients_at(point, self.source, factors, self.accuracy)
        self.gradients = self._gradients.matrix
        dependence = self._gradients.dependence(is_active)
        self.unconfirmed = dependence.unconfirmed

        counts = (np.abs(here.multipliers) > self.least_multiplier) | point.magnitudes.is_priced
        of_fixed = (here.user_multipliers[1] * form.units)[form.fixed] * abs(form.objective_scale)
        self._multipliers = np.r_[here.multipliers * counts * self.active, np.nan_to_num(of_fixed)]
        self.optimal = self.multiplier_set(dependence.basis(is_active.size))
        self.weak: Mask = self.signed & (self.optimal.center <= 0)
        self.strong: Mask = is_active & ~self.weak

    def of(self, problem: Problem, y: Vector | None = None, x: Vector | None = None) -> "Sharpened":
        """That of a problem with other limits, by default at the same point."""
        y = self.here.user_multipliers[0] if y is None else y
        start = Iterate.at(problem, self.here.user_point if x is None else x, y)
        return Sharpened(refined(start, self.context), self.context)

    def _real_slacks(self, here: Iterate) -> tuple[Iterate, Mask]:
        """A slack below the threshold is real if a further step does not close it (Tapia)."""
        slacks = -here.values
        is_small = ~here.form.is_equality & (slacks > _RESOLVED) & (slacks <= self.least_slack)
        let_go = here.with_multipliers(here.multipliers * ~is_small)
        if not (is_small.any() and (step := newton_step(let_go, self.context))):
            return here, is_small & False
        is_real = is_small & (here.jacobian @ step.direction < _CLOSING_SLACK_SHARE * slacks)
        is_mispriced = (here.multipliers[is_real] > self.least_multiplier).any()
        return here.with_multipliers(step.multipliers) if is_mispriced else here, is_real

    def multiplier_set(self, basis: sparse.csc_array) -> MultiplierSet:
        """The multipliers that these combinations reach."""
        sizes = np.abs(self._multipliers)
        sizes[self.here.form.rows :] = 0.0  # a fixed variable's unit says nothing
        zero, lp = self.least_multiplier, self.context.lp
        return MultiplierSet(self._multipliers, self.signed, basis, sizes, zero, lp)

    # The dependent sets.

    @property
    def freedoms(self) -> int:
        """The dimension of the subspace that the strong rows leave."""
        rank = np.count_nonzero(self.strong) - self.combinations_among(self.strong).shape[1]
        return int(self.here.x.size - rank)

    @property
    def without_multipliers(self) -> Mask:
        """Dependent rows that balance the objective only through the error in their gradients.

        So it is for min x with x² ≤ 0, whose solution has no multiplier.
        """
        is_huge = np.abs(self._multipliers) * self.accuracy >= _UNEXPLAINED_SLOPE
        return np.asarray(is_huge & self.optimal.involved & (self.accuracy > RANK_TOLERANCE))

    @once
    def circuits(self) -> list[Combination]:
        """Minimal dependent sets, the smallest first, each checked against the gradients."""
        found = {}
        for rows, weights, is_known in self.optimal.circuits():
            if it := Combination(rows, weights, 0.0) if is_known else self.confirmed(rows, weights):
                found[it.rows.tobytes()] = it
        return sorted(found.values(), key=lambda it: it.rows.size)

    def confirmed(self, rows: Indices, weights: Vector) -> Combination | None:
        return self._gradients.trimmed(rows, weights)

    def combinations_among(self, chosen: Mask, fixed: Mask | None = None) -> sparse.csc_array:
        """A basis of those of the chosen rows that vanish, in all but the `fixed` variables."""
        if fixed is not None:
            return self._gradients.without(fixed).dependence(chosen).basis(chosen.size)
        if not (self.optimal.involved & ~chosen).any():
            return self.optimal.basis
        return self._gradients.dependence(chosen & self.optimal.involved).basis(chosen.size)

    @once
    def endless_changes(self) -> sparse.csc_array:
        """A basis of the span of the multipliers' rays. It is empty just where MFCQ holds."""
        return self.combinations_among(~self.signed | (self.optimal.ray > 0))

    def nearest(self, point: Vector, chosen: Mask, rates: Vector | float = 0.0) -> Vector:
        """The direction nearest to `point` along which the chosen rows change at these rates."""
        matrix = self.gradients[np.flatnonzero(chosen)]
        return point + shortest_move(matrix, rates - matrix @ point)

    # The curvature.

    def hessian(self, multipliers: Vector) -> Matrix:
        """The Lagrangian's, in the fixed variables too."""
        form = self.here.form
        y = form.weights(multipliers[: form.rows])[:-1]
        return form.objective_scale * form.problem.hessian(self.here.x, y)

    def curved_by(self, changes: sparse.csc_array, face: Mask) -> Mask:
        """The variables in which some of these changes of the multipliers alter a face's curvature.

        A generic change shows all, along a generic direction.
        """
        n = self.here.x.size
        if not changes.shape[1]:
            return np.zeros(n, bool)
        change = changes @ (1.5 + generic(changes.shape[1]) / 2)
        own = self.hessian(0 * change)
        whole, parts = (self.hessian(it) - own for it in (change, change * generic(change.size)))
        errors = self.accuracy * (abs(whole) + abs(parts)) + _ERROR_IN_HESSIAN * abs(own)
        whole = sparse.csr_array(sparse.csr_array(whole).multiply(abs(whole) > errors))
        if not whole.data.any():
            return np.zeros(n, bool)
        pull = self.nearest(whole @ self.nearest(generic(n), face), face)
        return np.asarray(np.abs(pull) > self.accuracy * largest(whole.data))

    def at(self, multipliers: Vector) -> Iterate:
        """The point with other multipliers, and with `gradients` for its Jacobian."""
        other = self.here.with_multipliers(multipliers[: self.here.form.rows])
        other.jacobian, other.transposed = self._jacobian, self._jacobian.T
        return other

    @once
    def _jacobian(self) -> Matrix:
        form = self.here.form
        rows = self.gradients[: form.rows]
        return form.stored(scale_in_place(rows, 1.0 * form.stated.rows.is_free))

    def cone_at(self, at: Iterate, held: Mask | None = None, loose: Mask | None = None) -> Cone:
        """With the curvature of another iterate. By default the strong rows are held."""
        held = (self.strong if held is None else held)[: at.form.rows]
        cone = self._cone(at, held, self.flat, own_system())
        cone.loose = cone.loose if loose is None else loose
        is_exact = at.form.original.has_hessian and at.form.original.accuracy.is_exact
        if cone.least and not cone.least.is_negative and is_exact and entries(at.hessian).any():
            return self._resolved(at, held) or cone
        return cone

    @once
    def cone(self) -> Cone:
        return self.cone_at(self.at(self.optimal.center))

    def _resolved(self, here: Iterate, held: Mask) -> Cone | None:
        """With each variable's own rounding level for `flat`, if that shows the curvature positive.

        So it is for an ill-conditioned fit, and for a state that decays to nothing. But a point
        near a flat minimum has some curvature too. So it must last for a few of Newton's steps
        either way, as in Kantorovich's theorem. The solver pivots, since qdldl would regularize.
        """
        diagonal = here.hessian.diagonal()
        nearby = here.moved(here.nudged(_ERROR_IN_X), here.multipliers).hessian
        errors = _ERROR_IN_HESSIAN * magnitudes(here.hessian) + abs(nearby - here.hessian)
        roots = np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
        flat = np.fmin(roots * (errors @ (1 / roots)), self.flat)
        cone = self._cone(here, held, flat, own_system(analysis := Analysis(), "feral"))
        if cone.least or cone.is_cut_off:
            return None
        terms = np.abs(here.gradient) + magnitudes(here.transposed) @ np.abs(here.multipliers)
        slopes = self.here.lagrangian_gradient + EPSILON * terms * generic(terms.size)
        step, change = cone.solve(-slopes, -here.values * held)
        drift = here.moved(here.x + step, here.multipliers + change).hessian - here.hessian
        is_steady = cone.share_of(drift) <= _STEADY_CURVATURE / step.size
        for steps in () if is_steady else (_KANTOROVICH, -_KANTOROVICH):
            there = self.at(here.multipliers)
            there.hessian = here.form.stored(here.hessian + steps * drift)
            if self._cone(there, held, flat, own_system(analysis, "feral")).least:
                return None
        return cone
