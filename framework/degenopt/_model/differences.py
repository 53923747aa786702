"""Finite differences that never leave the variable bounds."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import sparse

from degenopt._arrays import Indices, Matrix, Vector

Function = Callable[[Vector], Vector]
_BESIDE_A_BOUND = 1e-3  # the share of the distance to it that a step may be, beside a pole
_STEEP = 1e3  # a curvature that may be a pole's, and that shows even over so short a step


def _steps(x: Vector, lower: Vector, upper: Vector, size: float, reach: int) -> Vector:
    """Signed steps h towards the roomier side, with x + reach·h within the bounds."""
    ahead, behind = upper - x, x - lower
    # Near a bound a function often varies on the scale of that distance, as a logarithm does.
    scale = np.maximum(np.abs(x), np.clip(np.minimum(ahead, behind), 1e-2, 1.0))
    length = np.minimum(size * scale, np.maximum(ahead, behind) / reach)
    return np.asarray(np.where(ahead >= behind, length, -length))


def _moved(
    x: Vector, j: int | Indices, step: float | Vector, lower: Vector, upper: Vector
) -> Vector:
    point = x.copy()
    point[j] += step
    return np.minimum(np.maximum(point, lower), upper)


def jacobian(function: Function, x: Vector, lower: Vector, upper: Vector, size: float) -> Vector:
    return np.array(list(columns(function, x, lower, upper, size))).T


def columns(
    function: Function, x: Vector, lower: Vector, upper: Vector, size: float
) -> Iterator[Vector]:
    """The Jacobian's columns to second order: central where there is room, else one-sided.

    `size` is the relative step. Where the function is undefined on one side the other is used,
    and failing that a shorter step. A fixed variable's column is zero.
    """
    base = function(x)

    def estimates(j: int, step: float) -> Iterator[Vector]:
        def change(h: float) -> Vector:
            return function(_moved(x, j, h, lower, upper)) - base

        for h in (step, 1e-3 * step):
            if lower[j] <= x[j] - h <= upper[j]:
                yield (change(h) - change(-h)) / (2 * h)
            yield (4 * change(h) - change(2 * h)) / (2 * h)
            if lower[j] <= x[j] - 2 * h <= upper[j]:
                yield (change(-2 * h) - 4 * change(-h)) / (2 * h)

    for j, step in enumerate(_steps(x, lower, upper, size, reach=2)):
        column = np.zeros(base.size)
        for column in estimates(j, step) if step else ():
            if np.isfinite(column).all():
                break
        yield column


def hessian(gradient: Function, x: Vector, lower: Vector, upper: Vector, size: float) -> Vector:
    """A dense symmetric Hessian from forward differences of the gradient."""
    base = gradient(x)
    result = np.zeros((x.size, x.size))

    def column(j: int, step: float) -> Vector:
        found = np.zeros(x.size)
        for h in (step, -step):
            point = _moved(x, j, h, lower, upper)
            if point[j] != x[j]:
                found = (gradient(point) - base) / (point[j] - x[j])
                if np.isfinite(found).all():
                    break
        return found

    shorter = _BESIDE_A_BOUND * np.minimum(x - lower, upper - x)
    for j, step in enumerate(_steps(x, lower, upper, size, reach=1)):
        result[j] = column(j, step)
        # A bound may keep x from a pole, whose curvature changes within the distance to it.
        if 0 < shorter[j] < abs(step) and abs(result[j, j]) > _STEEP:
            result[j, j] = column(j, np.copysign(shorter[j], step))[j]
    return (result + result.T) / 2


def coloured(rows_by_column: Sequence[Indices], rows: int) -> Indices:
    """A colour for each column, such that no two of one colour share a row."""
    colours = np.zeros(len(rows_by_column), dtype=np.intp)
    taken = [0] * rows  # for each row, a bit set of the colours that touch it
    for j, members in enumerate(rows_by_column):
        used = 0
        for i in members.tolist():
            used |= taken[i]
        first_free = ~used & (used + 1)
        colours[j] = first_free.bit_length() - 1
        for i in members.tolist():
            taken[i] |= first_free
    return colours


class SparseHessian:
    """A differenced Hessian for large problems.

    The pattern is found once, with one gradient for each variable, at a generic point. After
    that, variables that share no row are moved together (Curtis, Powell and Reid, 1974).
    """

    def __init__(self, gradient: Function, generic: Vector, lower: Vector, upper: Vector) -> None:
        self.lower, self.upper = lower, upper
        base = gradient(generic)
        changed = [
            np.flatnonzero(gradient(_moved(generic, j, step, lower, upper)) != base)
            for j, step in enumerate(_steps(generic, lower, upper, 1e-2, reach=1))
        ]
        self.rows = np.concatenate(changed)
        self.columns = np.repeat(np.arange(generic.size), [rows.size for rows in changed])
        self.colours = coloured(changed, generic.size)

    def __call__(self, gradient: Function, x: Vector, size: float) -> Matrix:
        base, steps = gradient(x), _steps(x, self.lower, self.upper, size, reach=1)
        values, entry_colours = np.zeros(self.rows.size), self.colours[self.columns]
        for colour in range(self.colours.max() + 1):
            group, at = np.flatnonzero(self.colours == colour), entry_colours == colour
            change = gradient(_moved(x, group, steps[group], self.lower, self.upper)) - base
            values[at] = change[self.rows[at]] / steps[self.columns[at]] / 2
        both = np.r_[self.rows, self.columns], np.r_[self.columns, self.rows]
        return sparse.csr_array((np.r_[values, values], both), shape=(x.size, x.size))
