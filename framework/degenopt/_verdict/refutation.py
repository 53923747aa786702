"""The search for a better point beside one that meets the KKT conditions.

Derivatives only propose the directions. What counts is the functions' own values along them.
"""

import math
from typing import NamedTuple

import numpy as np

from degenopt._arrays import EPSILON, Mask, Vector, largest
from degenopt._form.iterate import Iterate
from degenopt._lazy import once
from degenopt._local.conditions import ULPS, Conditions
from degenopt._local.cone import ZERO, Ray
from degenopt._local.errors import Errors
from degenopt._local.given import AsGiven

_TRIAL_GROWTH = 4.0  # from one trial length to the next; its square where the last was level
_PROJECTION_STEPS = 8  # of a trial point, back to the held rows
_CONVERGING = 0.1  # the share of the gaps that such a correction leaves, near regular rows
_LONGEST_CORRECTION = 0.5  # beside a move along the held rows, of which it is a second-order term
_MULTIPLIER_MARGIN = 1e3  # on a new violation, which dependent rows' multipliers understate
_CONTRACTION = 0.1  # of the violation in one Newton step; at a double root it is 0.25
_REGULAR = 2.0  # a best multiple of Newton's step that a simple root stays below
_TRUSTED = 2.0  # times a variable's size: a longer step comes of a flat model, not of a violation
_CLEARLY = 100.0  # times tol: a violation that is more than the residue of a degenerate row
_NEAR_THE_END = 1e-3  # the share of a step that is left out, so as not to land on a pole
_STEEPENING = 3.0  # a gain beside the slope's forecast: √x has 2 up to there, and log x has 7
_WELL_WITHIN = 1e-2  # a step, beside the distance at which the quadratic model is tested
_MODEL_ERROR = 0.25  # of the predicted rise there: a cubic term this small makes no second minimum
_DIFFERENCED_ACCURACY = 20.0  # times tol: about how finely differences place x


class Better(NamedTuple):
    """A point that refutes another, and the phase that a run's history calls the move to it."""

    iterate: Iterate
    way: str


class Search:
    """Trial points along the local model's rays, in its scaling."""

    def __init__(self, conditions: Conditions, model: AsGiven, tol: float) -> None:
        self._conditions, self._model, self._tol, here = conditions, model, tol, model.here
        scale, self._here = abs(here.form.objective_scale), here
        self._violations = np.abs(here.violation)
        self._tolerated = self._violations + model.rounding
        self._weights = np.abs(here.multipliers)
        # Terms beyond the objective's own are those of multipliers that cancel each other.
        balanced = np.maximum(conditions.slope_terms - conditions.unbalanced_slopes, 0.0)
        self._slope_terms = np.minimum(balanced * here.form.units * scale, 1.0)
        self.errors = Errors(conditions, model, tol)

    def better_point(self) -> Better | None:
        """A point that is better beyond `tol` and beyond rounding, if one is found."""
        here, model, coarse = self._here, self._model, math.sqrt(self._tol)
        if here.has_no_objective and not self._is_violated(self._tol, is_finest=True):
            return None  # nothing could be better, so nothing need be factorized
        if (ray := model.newton) and self._is_violated(self._tol):
            full = here.moved(here.x + ray.direction, ray.multipliers)
            if self._is_more_feasible(full, ray.held):
                move = full.x - here.x
                is_telling = self._size(move, coarse) > 1 and largest(move) <= _TRUSTED
                if is_telling and self._is_violated(_CLEARLY * self._tol):
                    return Better(full, "newton")
                if found := self._if_solution(full):
                    return Better(found, "newton")
        if here.has_no_objective:
            return None
        if (model.is_sampled or self.errors.is_undecided) and self.down_a_valley:
            # Of the two Newton steps, this one knows the curvature that rounding hides.
            return self.down_a_valley
        if ray and (lowest := self._along_newtons(ray)):
            size = self._size(lowest.x - here.x, coarse)
            if size > 1:
                return Better(lowest, "newton")
            # A multiple of the step is best only at a multiple root, which has no finer scale.
            is_regular = size < _REGULAR * self._size(ray.direction, coarse)
            if is_regular and (found := self._if_solution(lowest)):
                return Better(found, "newton")
        if found := self._beside_a_pole():
            return Better(found, "newton")
        return self.along_curvature() or self.down_a_valley

    @once
    def down_a_valley(self) -> Better | None:
        """A better point along curvature that only values show, as in a fit to raw years."""
        if self.errors.valley is None:
            return None
        (ray, gain), noise = self.errors.valley, self.errors.rounding + self.errors.noise
        if not (gain > noise and self._model.cone.convexify(ray.held)):
            return None
        length = min(1 / _TRIAL_GROWTH, 1 / largest(ray.direction / self.errors.reach))
        found = self._lowest(ray, length, is_newtons=False, noise=noise)
        return Better(found, "valley") if found else None

    def along_curvature(self) -> Better | None:
        """A better point where the curvature is flat or negative."""
        for ray in self._model.rays():
            shortest = 2 / self._size(ray.direction, math.sqrt(self._tol))
            if found := self._lowest(ray, shortest, is_newtons=False):
                return Better(found, "curvature")
        return None

    def _size(self, move: Vector, accuracy: float) -> float:
        """Up to 1, a move is small at this accuracy."""
        return largest(move / self._model.resolution(accuracy))

    def _is_violated(self, accuracy: float, is_finest: bool = False) -> bool:
        """Whether x is further from a constraint than a move that is small at this accuracy."""
        reach = self._model.slope_sizes.dot(self._model.resolution(accuracy, is_finest))
        return bool((self._violations - self._model.rounding > reach).nonzero()[0].size)

    def _is_more_feasible(self, trial: Iterate, held: Mask) -> bool:
        """Whether Newton's step to this point nearly ends the violation, and crosses no row."""
        before, after = (np.abs(it.violation) - self._model.rounding for it in (self._here, trial))
        crosses = (after > before + math.sqrt(self._tol)) & ~held
        return bool(after.max() < _CONTRACTION * before.max() and not crosses.any())

    def _if_solution(self, trial: Iterate) -> Iterate | None:
        """The point, if the KKT conditions hold there with its multipliers or with the old ones.

        Where a problem is degenerate they may not, and then Newton's step is no guide.
        """
        stated = self._conditions.stated
        if self._conditions.differences:  # the test would cost a gradient, and be less sharp
            is_far = self._size(trial.x - self._here.x, _DIFFERENCED_ACCURACY * self._tol) > 1
            return trial if is_far else None
        for point in (trial, trial.with_multipliers(self._here.multipliers)):
            if Conditions(stated, point.stated, point.user_multipliers[0]).error <= self._tol:
                return point
        return None

    def _beside_a_pole(self) -> Iterate | None:
        """Nearly on the rows that hold only to `tol`, if the slopes foretell that quite wrongly.

        At 10⁻¹² from its pole, log x is within `tol` of a bound at 0, and yet far from least.
        """
        here = self._here
        stakes = self._weights * np.abs(here.values)
        negligible = (
            _NEAR_THE_END * largest(here.gradient * here.x)
            + _MULTIPLIER_MARGIN * self.errors.rounding
        )
        if largest(stakes) * stakes.size <= negligible:
            return None
        is_open = (self._weights != 0) & (np.abs(here.values) <= self._tol * here.form.user_factors)
        if not stakes.dot(is_open) > negligible:
            return None
        move = (1 - _NEAR_THE_END) * self._model.cone.projection(is_open)
        trial, slope = here.moved(here.x + move, here.multipliers), here.gradient.dot(move)
        ratio = (trial.objective - here.objective) / slope
        return trial if (ratio > _STEEPENING if slope < 0 else 0 < ratio < _NEAR_THE_END) else None

    def _along_newtons(self, ray: Ray) -> Iterate | None:
        """From a fraction of a long step, or a multiple of one below `tol`, as for x³ near 0."""
        fine = self._size(ray.direction, self._tol)
        if fine < 1 and not (fine > 0 and self._model.keeps_to(ray.direction, ray.held)):
            return None
        coarse = self._size(ray.direction, math.sqrt(self._tol))
        if self._is_at_a_regular_minimum(ray, coarse):
            return None
        if fine < 1:
            return self._lowest(ray, 1 / fine, is_newtons=True)
        cuts = max(math.floor(math.log(coarse, _TRIAL_GROWTH)), 0)
        return self._lowest(ray, _TRIAL_GROWTH**-cuts, is_newtons=True)

    def _is_at_a_regular_minimum(self, ray: Ray, size: float) -> bool:
        """Whether Newton's step d gains nothing that counts, and no multiple of it can.

        The step has this `size` beside a move of √tol. If at that far longer distance p the
        Lagrangian has risen by about ½ p·Hp, terms of higher order have no say up to there.
        """
        here, model, step = self._here, self._model, ray.direction
        if model.is_sampled or not (model.is_convex and size <= _WELL_WITHIN):
            return False
        if -here.gradient.dot(step) > self._excused(np.abs(step)):
            return False
        trial = here.moved(here.x + step / size, ray.multipliers)
        move = trial.x - here.x
        predicted = move.dot(here.hessian.dot(move)) / 2
        rise = trial.objective - here.objective + ray.multipliers.dot(trial.values - here.values)
        return bool(abs(rise - predicted) + self.errors.rounding <= _MODEL_ERROR * predicted)

    def _lowest(
        self, ray: Ray, length: float, is_newtons: bool, noise: float = 0.0
    ) -> Iterate | None:
        """The lowest of ever farther points, up to the first rise, if it gains.

        The held rows keep their values; along Newton's step, these fall to zero at length 1.
        """
        here, most, lowest, last = self._here, 0.0, 0.0, self._here.x
        gains: list[tuple[Iterate, float]] = []
        while True:
            trial = here.moved(here.x + length * ray.direction, ray.multipliers)
            if (trial.x == last).all():  # the bounds let it go no further
                break
            wanted = here.values * max(1 - length * is_newtons, 0.0)
            rise = self._rise(trial, ray, wanted)
            move = trial.x - here.x  # it gives a slope of about its size, on which x is rounded
            rounding = self.errors.rounding + noise
            rounding += ULPS * EPSILON * largest(move) * np.abs(trial.x).sum()
            if is_newtons and length < 1 and rise > lowest + rounding:
                rounding += self.errors.noise  # short of the full step, a rise may be just that
            if not -math.inf < rise <= lowest + rounding:
                if is_newtons and last is here.x and self._size(move, self._tol) > _TRIAL_GROWTH:
                    length /= _TRIAL_GROWTH  # the step may only have been too long
                    continue
                break
            would_skip_one = 1 / _TRIAL_GROWTH**2 < length < 1  # the full step must be tried
            is_level = rise >= -rounding and not would_skip_one
            lowest, last = min(lowest, rise), trial.x
            length *= _TRIAL_GROWTH ** (1 + is_level)
            distance = largest(move / self.errors.reach)
            longest = math.inf if is_newtons else _LONGEST_CORRECTION * largest(move)
            corrected = self._corrected(trial, ray, wanted, longest)
            if corrected and (gain := self._gain(corrected)) > most:
                gains.append((corrected, most := gain))
            elif distance > 1 or (corrected and self._has_left_the_rows(corrected)):
                break
            elif gains and not (is_newtons and length <= 1 and most <= self.errors.noise):
                break  # the gain has ended, unless it was mere noise
            if distance > 1 / self._tol:
                break
        # Far out, a gain may be lost in the noise that a nearer one is clear of.
        return next((it for it, gain in gains[-1:] + gains[:1] if self._counts(it, gain)), None)

    def _counts(self, trial: Iterate, gain: float) -> bool:
        move = trial.x - self._here.x
        if not (self._size(move, self._tol) > 1 or gain > self.errors.negligible):
            return False
        # Far enough along a flat set, the rounding of the model's own data gives a slight gain.
        is_slight = gain <= math.sqrt(self._tol) * abs(self._here.objective)
        if is_slight and largest(move / self.errors.reach) > 1 / math.sqrt(self._tol):
            return False
        return gain > self.errors.noise and gain > self.errors.noise_at(trial)

    def _rise(self, trial: Iterate, ray: Ray, wanted: Vector) -> float:
        """In the objective, with what it will take to give the held rows their wanted values."""
        of_corrections = (ray.multipliers * ray.held).dot(trial.values - wanted)
        return float(trial.objective - self._here.objective + of_corrections)

    def _corrected(
        self, trial: Iterate, ray: Ray, wanted: Vector, longest: float
    ) -> Iterate | None:
        """The point, moved back to the held rows; None once it is clear that it will not gain.

        A correction that closes nearly all of the gaps leaves the rise known to a higher order.
        """
        previous = math.inf
        for count in range(_PROJECTION_STEPS):
            size = largest(gaps := np.where(ray.held, trial.values - wanted, 0.0))
            if not (size < previous / 2 and (np.abs(gaps) > self._model.rounding).any()):
                break
            if count and size < _CONVERGING * previous and not self._may_gain(trial, ray, wanted):
                return None
            move = self._model.cone.correction(gaps, longest)
            trial = trial.moved(trial.x + move, trial.multipliers)
            previous = size
        return trial

    def _may_gain(self, trial: Iterate, ray: Ray, wanted: Vector) -> bool:
        """Unless it is on the rows already, and has not fallen by half of what would count."""
        excused = self._excused(np.abs(trial.x - self._here.x))
        return self._has_left_the_rows(trial) or -self._rise(trial, ray, wanted) > excused / 2

    def _has_left_the_rows(self, trial: Iterate) -> bool:
        return not (np.abs(trial.violation) <= self._tolerated + ZERO).all()

    def _gain(self, trial: Iterate) -> float:
        """The fall in the objective, less what violation, rounding and `tol` can account for."""
        violations, distance = np.abs(trial.violation), np.abs(trial.x - self._here.x)
        cost = self._weights.dot(np.maximum(violations - self._violations, 0.0))
        untolerated = np.maximum(violations - self._tolerated, 0.0)
        cost += _MULTIPLIER_MARGIN * (self._weights + 1).dot(untolerated)
        return float(self._here.objective - trial.objective - cost - self._excused(distance))

    def _excused(self, distance: Vector) -> float:
        """The fall over this distance that rounding and `tol` account for."""
        small = np.minimum(distance, self._model.resolution(self._tol)) + self._tol * distance
        return float(self._slope_terms.dot(small) + self.errors.rounding)
