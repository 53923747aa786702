"""Differences that are fitted to a function at one point, with their measured error.

Forward differences stand if one more pair of values shows them good to six digits. Otherwise the
differences are central. Their step is long enough once they stand clear of the noise, and short
enough once a generic move confirms the slopes. None of these tests depends on units or origins.
The result depends on the function and the point alone, so a verdict can rest on it.
"""

from typing import NamedTuple

import numpy as np

from degenopt._arrays import EPSILON, Vector
from degenopt._model.noise import noise, probe_direction
from degenopt._model.stencil import Batch, Estimate, Stencil

FORWARD_STEP = 2.0**-26  # relative to the length over which a function bends: √ε
_CENTRAL_STEP = 2.0**-17  # about ε^(1/3)
_GOOD_ENOUGH = 1e-6  # the relative error of forward differences that may stand
_SMALL = 1e-3  # in the user's units
_RESIDUE = 3e-8  # what forward differences leave of a zero
_SHORTEST = 1e3 * EPSILON  # relative to x
_LONGEST = 0.25  # relative to x or to the user's unit, unless a function has shown a slope
_CLEAR_SLOPE = 1e8  # times the noise: a first difference that has eight digits
_FAIR_SLOPE = 1e5  # one that is not worth a step beyond the longest
_CLEAR_BEND = 1e2  # or a second one, which places a minimum to within the noise
_OVERSHOT = 1e10  # a second difference that no lengthening was aiming at
_MOST_CHANGE = 2.0**10  # of a step in one round
_ROUNDS = 8
_MISFIT_BESIDE_NOISE = 10.0  # what the noise explains of a misfit, beside a few differences' sum
_MISFIT_BESIDE_BEND = 1e-3  # one that moves a minimum by no more than this share of the step
_NOISE_SPACINGS = 1 / 64, 1 / 4  # in steps; the wider one finds the treads of a rounded output
_TREAD_SPACINGS = 1e-7, 1e-5, 1e-3, 3e-2  # relative, for variables that seem to have no effect


class Fitted(NamedTuple):
    """The differences; for each row its noise, and the error of one first difference; and for each
    variable about the length over which the function bends."""

    estimate: Estimate
    noise: Vector
    errors: Vector
    lengths: Vector


def rounding_errors(here: Vector, stencil: Stencil, found: Estimate, x: Vector) -> Vector:
    """Of each row's value, as far as its slopes show its terms."""
    return np.asarray(EPSILON * (np.abs(here) + abs(stencil.matrix(found.slopes)) @ np.abs(x)))


def has_small_values(x: Vector, box: tuple[Vector, Vector]) -> bool:
    """Whether a variable off its bounds may be so small in size that a step of √ε is long."""
    room = np.minimum(np.abs(x), np.minimum(x - box[0], box[1] - x))
    return bool(((np.abs(x) < _SMALL) & (room > _RESIDUE)).any())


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
    ratio = _CENTRAL_STEP / FORWARD_STEP
    errors = np.maximum(errors, _misfit(batch, stencil, x, box, found, ratio))
    is_good = (errors < _GOOD_ENOUGH * changes).all()
    return Fitted(found, 0 * here, errors, lengths) if is_good else None


def central_differences(
    batch: Batch, stencil: Stencil, x: Vector, box: tuple[Vector, Vector], given: Vector | None
) -> Fitted:
    """With the `given` steps, if there are any."""
    [here], size = batch([x]), np.abs(x)
    # A large value may be an origin or a magnitude. The first step is halfway between the two.
    steps = _CENTRAL_STEP * np.where(size > 1, np.sqrt(size), np.where(size > 0, size, 1.0))
    longest = _LONGEST * np.maximum(size, 1.0)
    levels = treads = np.zeros(here.size)
    is_idle, is_capped = np.zeros((2, x.size), bool)
    earlier, errors = steps, levels
    for _ in range(_ROUNDS):
        steps = np.exp2(np.rint(np.log2(steps))) if given is None else given
        found = stencil.estimate(batch, x, box, steps, 2)
        assert found.bends is not None
        first, second = np.abs(found.slopes) * found.steps[stencil.columns], np.abs(found.bends)
        if not np.isfinite(first).all():
            return Fitted(found, levels, levels, np.maximum(size, 1.0))
        floor = np.maximum(rounding_errors(here, stencil, found, x), levels) + 1e-300
        slopes, bends = (stencil.most(it / floor[stencil.rows]) for it in (first, second))

        if (is_overshot := (steps > 2 * earlier) & (bends > _OVERSHOT)).any():  # as exp x does
            steps, is_capped = np.where(is_overshot, earlier, steps), is_capped | is_overshot
            continue
        is_still = (stencil.most(first + second) == 0) & ~is_idle & (found.steps > 0)
        if is_still.any() and given is None:
            direction = probe_direction(x, *box, is_still * longest / _LONGEST)
            if (batch([x + _LONGEST * direction])[0] == here).all():
                is_idle |= is_still
            elif (steps >= _CENTRAL_STEP * longest)[is_still].any() and not treads.any():
                levels = treads = noise(batch, x, direction, _TREAD_SPACINGS)
        is_short = (slopes < _CLEAR_SLOPE) & (bends < _CLEAR_BEND) & ~is_idle & ~is_capped
        is_short &= (found.steps >= steps) & ((steps < longest / 2) | (levels == 0).all())
        errors = floor
        if is_short.any() and given is None:
            factors = np.minimum(100 * _CLEAR_SLOPE / slopes, np.sqrt(100 * _CLEAR_BEND / bends))
            wanted = steps * np.minimum(factors, _MOST_CHANGE)
            is_capped |= is_short & (wanted >= longest) & (slopes > _FAIR_SLOPE)
            ceiling = np.where((levels == 0).all() & (steps > longest / 2), wanted, longest)
            earlier, steps = steps, np.where(is_short, np.minimum(wanted, ceiling), steps)
            continue

        misfit = _misfit(batch, stencil, x, box, found, 0.25)
        harmless = first / _CLEAR_SLOPE + _MISFIT_BESIDE_BEND * second
        counts = np.bincount(stencil.rows, harmless > 0, here.size).clip(1)
        typical = np.bincount(stencil.rows, np.log(harmless + (harmless == 0)), here.size) / counts
        explained = _MISFIT_BESIDE_NOISE * (floor + np.exp(typical))
        errors = floor + misfit
        if not (is_off := ~(misfit <= explained)).any():
            break
        direction = probe_direction(x, *box, found.steps)
        measured = noise(batch, x, direction, _NOISE_SPACINGS, is_off)
        if (measured > 2 * floor)[is_off].any():
            levels = np.maximum(measured, levels)
            errors = np.maximum(errors, levels)
            is_off &= misfit > _MISFIT_BESIDE_NOISE * levels
        if given is not None:
            break
        if is_off.any():  # it is truncation error
            bends = stencil.most(
                second / np.maximum(floor, levels)[stencil.rows] * is_off[stencil.rows]
            )
            is_long = bends > 10 * _CLEAR_BEND
            if not is_long.any():
                break
            factors = np.clip(np.sqrt(_CLEAR_BEND**2 / bends), 1 / _MOST_CHANGE, 1 / 3)
            steps = np.where(is_long, np.maximum(steps * factors, _SHORTEST * size), steps)
    return Fitted(found, levels, errors, steps / _CENTRAL_STEP)


def _misfit(
    batch: Batch,
    stencil: Stencil,
    x: Vector,
    box: tuple[Vector, Vector],
    found: Estimate,
    ratio: float,
) -> Vector:
    """By how much, for each step, the slopes miss a second-order difference over so many steps."""
    move = (x + probe_direction(x, *box, 2 * ratio * found.steps) / 2) - x
    here, near, far = batch([x, x + move, x + 2 * move])
    change = 2 * (near - here) - (far - here) / 2
    return np.asarray(np.abs(change - stencil.matrix(found.slopes) @ move) / ratio)
