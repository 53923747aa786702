"""The active constraints at a refined point, in natural units."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from degenopt._arrays import EPSILON, Indices, Mask, Vector, largest, row_sizes, scale_in_place
from degenopt._diagnosis.sizes import given_factors
from degenopt._form.rank import shortest_move
from degenopt._local.dependence import RANK_TOLERANCE, Combination
from degenopt._local.elimination import Elimination
from degenopt._local.gradients import gradients_at
from degenopt._local.multiplier_set import MultiplierSet
from degenopt._local.refine import Measured, newton_step, residual
from degenopt._method.context import Context

_SLACK_EXPONENT = 0.6  # of η, for an active row; Facchinei, Fischer and Kanzow allow any below 1
_MULTIPLIER_EXPONENT = 0.5  # of η, for a multiplier that is not zero
_ERROR_IN_GRADIENTS = 100.0  # as a multiple of η
# The floors of these three, which rounding error calls for.
_LEAST_SLACK = 1e-9
_LEAST_MULTIPLIER = 1e-8
_LEAST_ERROR_IN_GRADIENTS = 1e-11
_UNEXPLAINED_SLOPE = 0.1  # in natural units, where the objective's slope is about 1
_RESOLVED = 1e-13  # a slack that is clear of rounding
_SETTLED = 0.45  # a step takes a larger share of a slack that is an error, even at a double root
_COARSEST_RANK = 1e-2  # beyond it, independent rows of an ordinary model would count as dependent
_DISTANCE_OVER_STEP = 30.0  # one step covers only a part of the way to a multiple root
_CLOSE_FACTOR = 100.0  # a value within this factor of its threshold is a close call
_SOLVER_ACCURACY = 1e-5  # and so is one below what an interior-point solver resolves


class Geometry:
    """Which rows are active, how they depend on each other, and which multipliers they admit.

    The thresholds are powers of η, as in the paper, with floors at rounding level. All arrays
    run over the active rows, to which each fixed variable is added as an equality.

    Attributes
    ----------
    source, user_factors
        Each row's entry of (c, x), and the signed factor by which it is a multiple of that.
    """

    def __init__(self, point: Measured, context: Context) -> None:
        self.point, self.iterate = point, point.iterate
        iterate, form, problem = self.iterate, self.iterate.form, self.iterate.form.problem
        self.eta = max(residual(iterate), EPSILON / 2 * largest(iterate.x))
        self._slack_threshold = max(self.eta**_SLACK_EXPONENT, _LEAST_SLACK)
        self._multiplier_threshold = max(self.eta**_MULTIPLIER_EXPONENT, _LEAST_MULTIPLIER)
        self._is_active = form.is_equality | (-iterate.values <= self._slack_threshold)
        self._release_real_slacks(context)
        iterate, self.rows = self.iterate, np.flatnonzero(self._is_active)

        fixed = form.fixed.size
        source = np.r_[form.source[self.rows], problem.m + form.fixed]
        self.source: Indices = source
        factor = np.r_[form.factor[self.rows], np.ones(fixed)]
        self.user_factors: Vector = factor / np.r_[np.ones(problem.m), form.units][source]
        self.signed: Mask = np.r_[~form.is_equality[self.rows], np.zeros(fixed, bool)]
        all_names = problem.constraint_names + problem.variable_names
        self.names = [all_names[at] for at in source.tolist()]
        of_fixed = (iterate.user_multipliers[1] * form.units)[form.fixed]
        of_fixed = np.nan_to_num(of_fixed * abs(form.objective_scale))
        multipliers = np.r_[iterate.multipliers[self.rows], of_fixed]

        accuracy = max(
            _ERROR_IN_GRADIENTS * self.eta,
            _LEAST_ERROR_IN_GRADIENTS,
            _DISTANCE_OVER_STEP * point.uncertainty,
        )
        self.accuracy = min(accuracy, _COARSEST_RANK)
        self.rank_tolerance = max(self.accuracy, RANK_TOLERANCE)
        self._gradients = gradients_at(point, source, factor, self.accuracy)
        self.gradients = self._gradients.matrix
        dependence = self._gradients.dependence(np.ones(source.size, bool))
        self.unconfirmed = dependence.unconfirmed
        basis = dependence.basis(source.size)
        self.optimal = MultiplierSet(multipliers, self.signed, basis, context.lp)
        self._attained = self.optimal.attainable(self._multiplier_threshold)
        is_priced = np.r_[point.magnitudes.is_priced[self.rows], np.zeros(fixed, bool)]
        self.weak: Mask = self.signed & ~is_priced & (self._attained < self._multiplier_threshold)

    def _release_real_slacks(self, context: Context) -> None:
        """A slack below the threshold is real if a further step does not close it (Tapia)."""
        slacks, multipliers = -self.iterate.values, self.iterate.multipliers
        is_doubtful = self._is_active & ~self.iterate.form.is_equality & (slacks > _RESOLVED)
        let_go = self.iterate.with_multipliers(multipliers * ~is_doubtful)
        if is_doubtful.any() and (step := newton_step(let_go, context)):
            is_real = is_doubtful & (let_go.jacobian @ step.direction < _SETTLED * slacks)
            self._is_active &= ~is_real
            if (multipliers[is_real] > self._multiplier_threshold).any():
                self.iterate = let_go.with_multipliers(step.multipliers)

    @cached_property
    def without_multipliers(self) -> set[str]:
        """Dependent rows that balance the objective only through the error in their gradients.

        So it is for min x with x² ≤ 0, whose solution has no multiplier.
        """
        is_huge = np.abs(self.optimal.multipliers) * self.accuracy >= _UNEXPLAINED_SLOPE
        is_huge &= self.optimal.involved & (self.accuracy > RANK_TOLERANCE)
        return {self.names[at] for at in np.flatnonzero(is_huge).tolist()}

    @cached_property
    def circuits(self) -> list[Combination]:
        """Minimal dependent sets, the smallest first, each checked against the gradients."""
        found = {}
        for rows, weights, is_known in self.optimal.circuits():
            if it := Combination(rows, weights, 0.0) if is_known else self.confirmed(rows, weights):
                found[it.rows.tobytes()] = it
        return sorted(found.values(), key=lambda it: it.rows.size)

    def confirmed(self, rows: Indices, weights: Vector) -> Combination | None:
        return self._gradients.trimmed(rows, weights)

    def combinations_among(self, chosen: Mask) -> sparse.csc_array:
        """A basis of the vanishing combinations that use only the chosen rows."""
        if not (self.optimal.involved & ~chosen).any():
            return self.optimal.basis
        return self._gradients.dependence(chosen & self.optimal.involved).basis(chosen.size)

    def nearest(self, point: Vector, chosen: Mask, rates: Vector) -> Vector:
        """The direction nearest to `point` along which the chosen rows change at these rates."""
        matrix = self.gradients[np.flatnonzero(chosen)]
        return point + shortest_move(matrix, rates - matrix @ point)

    def close_calls(self) -> Iterator[tuple[str, str]]:
        """Decisions near a threshold: ours, or that of a solver which works in the user's units."""
        iterate, form = self.iterate, self.iterate.form
        of_variables, of_constraints = given_factors(form.original)
        units = form.units * of_variables
        in_user_units = scale_in_place(self.gradients.copy(), 1 / units)
        sizes = row_sizes(in_user_units) + 1e-300

        def near(ours: Vector, users: Vector, threshold: float) -> Mask:
            is_clear = np.minimum(ours, users) >= max(_CLOSE_FACTOR * threshold, _SOLVER_ACCURACY)
            return np.asarray((ours > threshold / _CLOSE_FACTOR) & ~is_clear)

        slacks = -iterate.values
        factors = np.r_[of_constraints, of_variables][form.source]
        users = slacks / np.maximum(form.user_factors / factors, form.scaled_limits)
        is_close = near(slacks, users, self._slack_threshold)
        is_close |= ~self._is_active & (slacks < _SOLVER_ACCURACY)
        for row in np.flatnonzero(~form.is_equality & is_close):
            verdict = "active" if self._is_active[row] else "inactive"
            slack = slacks[row] / form.user_factors[row]
            yield form.names[row], f"is called {verdict} with a slack of {slack:.1e}"

        scale = max(abs(form.objective_scale), largest(iterate.gradient / units))
        is_close = near(self._attained, self._attained * sizes / scale, self._multiplier_threshold)
        prices = np.abs(self._attained * self.user_factors / form.objective_scale)
        for at in np.flatnonzero(self.signed & is_close):
            verdict = "weakly" if self.weak[at] else "strongly"
            yield (
                self.names[at],
                f"is called {verdict} active with a multiplier of {prices[at]:.1e}",
            )

        rows = np.flatnonzero(self.signed & ~self.optimal.involved)
        matrix = scale_in_place(in_user_units[rows], np.ones(form.n), 1 / sizes[rows])
        margins = Elimination(matrix, _SOLVER_ACCURACY).margins
        for at, margin in zip(rows, margins, strict=True):
            if margin < _SOLVER_ACCURACY:
                verdict = "is called independent of the other active inequalities"
                yield (
                    self.names[at],
                    f"{verdict}, but in your units is {margin:.1e} from their span",
                )
