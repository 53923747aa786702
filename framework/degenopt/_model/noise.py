"""A function's noise, from what a cubic leaves of eight values (after Moré and Wild, 2011)."""

from collections.abc import Callable, Sequence

import numpy as np

from degenopt._arrays import Mask, Vector, generic
from degenopt._model.stencil import Batch

DEVIATIONS = 3.0  # noise is seldom larger than so many times its estimate
SPACINGS = 1e-14, 1e-11, 1e-8, 1e-5  # of its table, relative to x: the least that shows it
_POINTS = 8  # in the table of values, as Moré and Wild (2011) advise
_DEGREE = 3  # a cubic takes up the smooth part, and leaves four degrees of freedom
_PLACES = np.arange(_POINTS) + generic(_POINTS, -1) / 4  # even spacing can hide a periodic noise
_SMOOTH = np.linalg.qr(np.vander(_PLACES / _POINTS, _DEGREE + 1))[0]
_SAFETY_FACTOR = 2.0  # an estimate from so few may be that much too low


def noise(
    batch: Batch,
    x: Vector,
    direction: Vector,
    spacings: Sequence[float],
    is_wanted: Mask | bool = True,
) -> Vector:
    """The standard deviation of each row's noise, at the least spacing that changes its value.

    Wider spacings are tried only for the rows that are wanted.
    """
    found: Vector = np.full(batch([x])[0].size, np.nan)
    for spacing in spacings:
        values = np.array(batch([x + spacing * it * direction for it in _PLACES]))
        changes = values - values[0]
        rough = changes - _SMOOTH @ (_SMOOTH.T @ changes)
        deviations = np.sqrt((rough**2).sum(axis=0) / (_POINTS - _DEGREE - 1))
        deviations *= _is_erratic(changes)
        is_resolved = np.count_nonzero(np.diff(values, axis=0), axis=0) >= _POINTS // 2
        found = np.where(np.isnan(found) & is_resolved, deviations, found)
        if not (np.isnan(found) & is_wanted).any():
            break
    return np.nan_to_num(_SAFETY_FACTOR * found, posinf=0.0)


def noise_bound(
    function: Callable[[Vector], Vector],
    x: Vector,
    box: tuple[Vector, Vector],
    is_wanted: Mask | bool = True,
) -> Vector:
    """What the noise in each row seldom exceeds near x, for a function that is cheap to call."""
    direction = probe_direction(x, *box, np.abs(x))
    return DEVIATIONS * noise(lambda at: [*map(function, at)], x, direction, SPACINGS, is_wanted)


def _is_erratic(table: Vector) -> Mask:
    """Whether the fourth differences change sign, as those of a pole or an exponential do not."""
    for order in range(1, _DEGREE + 2):
        table = np.diff(table, axis=0) / (_PLACES[order:] - _PLACES[:-order])[:, None]
    return np.asarray((table.min(axis=0) < 0) & (table.max(axis=0) > 0))


def probe_direction(x: Vector, lower: Vector, upper: Vector, sizes: Vector) -> Vector:
    """A generic move by about these sizes, towards the farther bound and not beyond it."""
    ahead, behind = upper - x, x - lower
    sizes = np.minimum(sizes, np.maximum(ahead, behind)) * (0.75 + generic(x.size) / 4)
    return np.asarray(np.where(ahead >= behind, sizes, -sizes))
