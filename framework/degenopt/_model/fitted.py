"""Differences that are fitted to a function at one point, with their measured error.

Forward differences stand if one more pair of values shows them good to six digits. Otherwise the
differences are central. Their step is long enough once they stand clear of the noise, and short
enough once a generic move confirms the slopes. None of these tests depends on units or origins.
The result depends on the function and the point alone, so a verdict can rest on it.
"""

from typing import NamedTuple

import numpy as np

from degenopt._arrays import EPSILON, Mask, Vector
from degenopt._model.noise import noise, probe_direction
from degenopt._model.stencil import Batch, Estimate, Stencil

FORWARD_STEP = 2.0**-26  # relative to the length over which a function bends: √ε
CENTRAL_STEP = 2.0**-17  # about ε^(1/3)
_GOOD_ENOUGH = 5e-6  # six digits: the relative error of forward differences that may stand
_SMALL_VARIABLE = 1e-3  # in the user's units
_DIFFERENCE_RESIDUE = 3e-8  # what forward differences leave of a zero
_AS_ZERO = 1e-15  # a value below it, such as a QP leaves on a bound, says nothing of a magnitude
_SHORTEST = 1e3 * EPSILON  # relative to x
_LONGEST = 0.25  # relative to x or to the user's unit, unless a function has shown a slope
_CLEAR_SLOPE = 1e8  # times the noise: a first difference that has eight digits
_FAIR_SLOPE = 1e5  # one that is not worth a step beyond the longest
_CLEAR_CURVATURE = 1e2  # or a second one, which places a minimum to within the noise
_OVERSHOT = 1e10  # a second difference that no lengthening was aiming at
_TOWERING = 1e8  # times the terms of the value: one that leaves a slope half of its digits
_LEAST_IF_STILL = 1e-14  # the next step after one that changed nothing, as from x = 10⁻³⁰
_MOST_CHANGE = 2.0**10  # of a step in one round
_REFITTING_ROUNDS = 12  # of refitting the steps; at a thousandfold each, they span all magnitudes
_MISFIT_BESIDE_NOISE = 10.0  # what the noise explains of a misfit, beside a few differences' sum
_NOISE_IN_MISFIT = 5.0  # its standard deviation there, where a short move magnifies it
_MISFIT_BESIDE_BEND = 1e-3  # one that moves a minimum by no more than this share of the step
_GROSS = 1e-2  # one of this size beside the differences themselves, which no step has mended
_MORE_OR_LESS = 10.0  # by how much two estimates of one noise may differ
_NOISE_SPACINGS = 1 / 64, 1 / 8, 1 / 2  # in steps; the wider find the treads of a rounded output
_TREAD_SPACINGS = 1e-7, 1e-5, 1e-3, 3e-2  # relative, for variables that seem to have no effect


class Fitted(NamedTuple):
    """The differences; for each row its noise, and the error of one first difference; and for each
    variable about the length over which the function bends."""

    estimate: Estimate
    noise: Vector
    errors: Vector
    lengths: Vector
    is_confirmed: bool = True  # False if no step made them agree with each other, as at a kink


def rounding_errors(here: Vector, stencil: Stencil, found: Estimate, x: Vector) -> Vector:
    """Of each row's value, as far as its slopes show its terms."""
    return np.asarray(EPSILON * (np.abs(here) + abs(stencil.matrix(found.slopes)) @ np.abs(x)))


def has_small_values(x: Vector, box: tuple[Vector, Vector]) -> bool:
    """Whether a variable off its bounds may be so small in size that a step of √ε is long."""
    room = np.minimum(np.abs(x), np.minimum(x - box[0], box[1] - x))
    return bool(((np.abs(x) < _SMALL_VARIABLE) & (room > _DIFFERENCE_RESIDUE)).any())


def forward_differences(
    batch: Batch, stencil: Stencil, x: Vector, box: tuple[Vector, Vector]
) -> Fitted | None:
    """Those that a run takes by default, unless they are too poor."""
    if has_small_values(x, box):
        return None
    lengths = np.maximum(np.abs(x), 1.0)
    found = stencil.estimate(batch, x, box, FORWARD_STEP * lengths, 1)
    [here], changes = batch([x]), abs(stencil.matrix(found.slopes)) @ found.steps
    errors = rounding_errors(here, stencil, found, x)
    if not (errors < _GOOD_ENOUGH * changes).all():
        return None
    ratio = CENTRAL_STEP / FORWARD_STEP
    errors = np.maximum(errors, _misfit(batch, stencil, x, box, found, ratio))
    is_good = (errors < _GOOD_ENOUGH * changes).all()
    return Fitted(found, 0 * here, errors, lengths) if is_good else None


def central_differences(
    batch: Batch, stencil: Stencil, x: Vector, box: tuple[Vector, Vector], given: Vector | None
) -> Fitted:
    """With the `given` steps, if there are any."""
    fit = _Fit(batch, stencil, x, box, given)
    for _ in range(_REFITTING_ROUNDS):
        if not (fit.difference() and (fit.retreat() or fit.lengthen() or fit.shorten())):
            break
    lengths = fit.steps / CENTRAL_STEP
    return Fitted(fit.found, fit.noise, fit.errors, lengths, fit.is_confirmed)


class _Fit:
    """The search for the steps. Each method says whether another round is called for."""

    def __init__(
        self,
        batch: Batch,
        stencil: Stencil,
        x: Vector,
        box: tuple[Vector, Vector],
        given: Vector | None,
    ) -> None:
        self._batch, self._stencil, self._x, self._box, self._given = batch, stencil, x, box, given
        [self._here], size = batch([x]), np.abs(x)
        # A large value may be an origin or a magnitude. The first step is halfway between the two.
        self.steps = CENTRAL_STEP * np.where(
            size > 1, np.sqrt(size), np.where(size > _AS_ZERO, size, 1.0)
        )
        self.steps = self.steps if given is None else given
        self._earlier, self._longest = self.steps, _LONGEST * np.maximum(size, 1.0)
        self._second = np.zeros(stencil.rows.size)
        self.noise = self.errors = np.zeros(self._here.size)
        self._is_final = np.zeros(x.size, bool)  # no longer step is to be tried
        self.is_confirmed = False

    def difference(self) -> bool:
        stencil = self._stencil
        self.steps = np.exp2(np.rint(np.log2(self.steps))) if self._given is None else self._given
        self.found = found = stencil.estimate(self._batch, self._x, self._box, self.steps, 2)
        assert found.second_differences is not None
        self._first = np.abs(found.slopes) * found.steps[stencil.columns]
        self._second, self._second_before = np.abs(found.second_differences), self._second
        rounding = rounding_errors(self._here, stencil, found, self._x)
        self.errors = self._floor = np.maximum(rounding, self.noise) + 1e-300
        self.is_confirmed = False
        return bool(np.isfinite(self._first).all())

    def retreat(self) -> bool:
        """The steps that rise so far above the value that rounding there swamps the slope."""
        terms = np.maximum(self._floor / EPSILON, EPSILON)[self._stencil.rows]
        rises = self._stencil.most(self._second / terms)
        is_long = (rises > _TOWERING) & (np.abs(self._x) <= _AS_ZERO) & ~self._is_final
        if self._given is not None or not is_long.any():
            return False
        self._is_final |= is_long
        self._earlier = self.steps = self.steps / np.sqrt(np.where(is_long, rises, 1.0))
        return True

    def lengthen(self) -> bool:
        """The steps whose differences do not stand clear of the noise."""
        if self._given is not None:
            return False
        steps, longest, floors = self.steps, self._longest, self._floor[self._stencil.rows]
        slopes, curvatures = (self._stencil.most(it / floors) for it in (self._first, self._second))
        is_overshot = (steps > 2 * self._earlier) & (curvatures > _OVERSHOT)  # as exp x does
        if is_overshot.any():
            self.steps = np.where(is_overshot, self._earlier, steps)
            self._is_final |= is_overshot
            return True
        is_still = (slopes + curvatures == 0) & ~self._is_final & (self.found.steps > 0)
        if is_still.any():
            self._look_further(is_still)
        is_short = (slopes < _CLEAR_SLOPE) & (curvatures < _CLEAR_CURVATURE) & ~self._is_final
        is_short &= (self.found.steps >= steps) & ((steps < longest / 2) | ~self.noise.any())
        if not is_short.any():
            return False
        factors = np.minimum(
            100 * _CLEAR_SLOPE / slopes, np.sqrt(100 * _CLEAR_CURVATURE / curvatures)
        )
        wanted = np.maximum(steps * np.minimum(factors, _MOST_CHANGE), is_still * _LEAST_IF_STILL)
        self._is_final |= is_short & (wanted >= longest) & (slopes > _FAIR_SLOPE)
        ceiling = np.where(~self.noise.any() & (steps > longest / 2), wanted, longest)
        self._earlier, self.steps = steps, np.where(is_short, np.minimum(wanted, ceiling), steps)
        return True

    def _look_further(self, is_still: Mask) -> None:
        """Variables that seem to have no effect may have one over a longer move, as on stairs."""
        direction = probe_direction(self._x, *self._box, is_still * self._longest / _LONGEST)
        if (self._batch([self._x + _LONGEST * direction])[0] == self._here).all():
            self._is_final |= is_still
        elif (self.steps >= CENTRAL_STEP * self._longest)[is_still].any() and not self.noise.any():
            self.noise = noise(self._batch, self._x, direction, _TREAD_SPACINGS)

    def shorten(self) -> bool:
        """The steps of rows that miss a further difference, by more than their noise explains."""
        stencil, rows, second = self._stencil, self._stencil.rows, self._second
        misfit = _misfit(self._batch, stencil, self._x, self._box, self.found, 0.25)
        if (misfit > _MISFIT_BESIDE_NOISE * self._floor).any():
            # That move may have run along a kink.
            shares = np.resize([0.25, 0.05, 0.12], self._x.size)
            misfit = np.maximum(
                misfit, _misfit(self._batch, stencil, self._x, self._box, self.found, shares)
            )
        harmless = self._first / _CLEAR_SLOPE + _MISFIT_BESIDE_BEND * second
        logarithms = np.bincount(rows, np.log(harmless + (harmless == 0)), misfit.size)
        typical = np.exp(logarithms / np.bincount(rows, harmless > 0, misfit.size).clip(1))
        is_off = ~(misfit <= _MISFIT_BESIDE_NOISE * (self._floor + typical))
        if is_off.any() and self._finds_more_noise(is_off):
            return True
        truncation = np.maximum(misfit - _NOISE_IN_MISFIT * self.noise, 0.0)
        self.errors, floors = self._floor + truncation, self._floor[rows]

        # A smooth function's second difference falls with the square of the step, a kink's with it.
        shrinkage = np.minimum(self.steps / self._earlier, 1.0)[stencil.columns]
        is_kink = (shrinkage < 1) & (second > self._second_before * shrinkage**1.5)
        is_kink &= second > _CLEAR_CURVATURE * floors
        curvatures = stencil.most(second / floors * (is_off[rows] | is_kink))
        is_long = (curvatures > 4 * _CLEAR_CURVATURE) & (
            self.steps > 2 * _SHORTEST * np.abs(self._x)
        )
        if self._given is not None or not is_long.any():
            is_gross = is_off & (
                misfit > _GROSS * np.bincount(rows, second + self._first, misfit.size)
            )
            self.is_confirmed = not (is_kink.any() or is_gross.any())
            return False
        # No second difference is brought below the clear size, or its step would grow again.
        least_cut = np.where(curvatures > 16 * _CLEAR_CURVATURE, 1 / 4, 1 / 2)
        factors = np.clip(np.sqrt(_CLEAR_CURVATURE**2 / curvatures), 1 / _MOST_CHANGE, least_cut)
        shorter = np.maximum(self.steps * factors, _SHORTEST * np.abs(self._x))
        self._earlier, self.steps = self.steps, np.where(is_long, shorter, self.steps)
        return True

    def _finds_more_noise(self, is_wanted: Mask) -> bool:
        """Noise is also there a little further on, unlike a kink."""
        x, found = self._x, np.full(is_wanted.size, np.inf)
        for margin in (1.0, _MORE_OR_LESS):
            direction = probe_direction(x, *self._box, self.found.steps)
            found = np.minimum(
                found, margin * noise(self._batch, x, direction, _NOISE_SPACINGS, is_wanted)
            )
            if not (found > 2 * self._floor)[is_wanted].any():
                return False
            x = (x + 2 * direction).clip(*self._box)
        self.noise = np.maximum(self.noise, found)
        return True


def _misfit(
    batch: Batch,
    stencil: Stencil,
    x: Vector,
    box: tuple[Vector, Vector],
    found: Estimate,
    ratio: Vector | float,
) -> Vector:
    """By how much, for each step, the slopes miss a second-order difference over so many steps."""
    move = (x + probe_direction(x, *box, 2 * ratio * found.steps) / 2) - x
    here, near, far = batch([x, x + move, x + 2 * move])
    change = 2 * (near - here) - (far - here) / 2
    return np.asarray(np.abs(change - stencil.matrix(found.slopes) @ move) / np.max(ratio))
