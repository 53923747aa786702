"""The unit in which each variable is naturally measured, as far as one point shows it.

After Curtis and Reid (1972), a logarithm is fitted to each row and column so that the scaled data
are near 1. A change of units shifts the fit by just that change.
"""

from typing import NamedTuple

import numpy as np

from degenopt._arrays import Indices, Mask, Vector, generic, largest, nonzeros, totals
from degenopt._form.iterate import Iterate
from degenopt._model.problem import Problem

# How much each kind of number says about a unit, beside an entry of the Jacobian or the gradient.
_WEIGHT_OF_VALUE = 2.0  # a start is the modeller's own word on a magnitude
_WEIGHT_OF_RANGE = 0.5  # bounds are often generous
_WEIGHT_OF_CONSTANT = 0.5  # a row's constant scales only that row
_WEIGHT_OF_CURVATURE = 0.5  # it depends on multipliers that are not yet known
_DOUBTFUL = 1e-3  # as much as the presumption that the user's own unit is right
_CANCELLED_DIFFERENCE = 1e-9  # a difference this small beside its terms is a zero
_TRACE = 1e-6  # a variable with a smaller share in every function holds a trace amount
# A value this small, with terms as small, is what a solver has left of a zero.
_SOLVER_RESIDUE = 1e-14
_BLUR = 1e-5  # about the error of a forward difference, where the value or the curvature is 1,000
_OUTLIER = 2.0  # in bits: a misfit beyond this counts by its size, and no longer by its square
_MATTERS = 2.0  # in bits: a term this far below the largest in its function still counts
_HUGE_RANGE = 1e9  # modellers write such bounds to mean that there is none
_MOST_SWEEPS = 30  # of the alternating fit
_SETTLED_BITS = 0.2  # a change too small to matter, since units are rounded to whole bits


class _Numbers(NamedTuple):
    """Numbers that scale with one row and up to two columns. The index −1 stands for none."""

    values: Vector
    weights: Vector | float
    row: Indices | int = -1
    first: Indices | int = -1
    second: Indices | int = -1


def natural_units(iterate: Iterate, given: Vector, stated: Vector) -> Vector:
    """The base-2 logarithm of each variable's unit. Those not NaN in `given` are kept.

    `stated` is the point that the user gave, which the iterate may have had to leave.
    """
    problem, x, is_free = iterate.form.problem, iterate.x, np.isnan(given)
    spans = _spans(problem)
    kinds, is_telling = _evidence(iterate, stated)
    bits = np.log2(np.abs(np.concatenate([kind.values for kind in kinds])))
    weights, places, end = np.empty(bits.size), np.empty((3, bits.size), np.intp), 0
    for kind in kinds:
        part = slice(end, end := end + kind.values.size)
        weights[part] = kind.weights
        places[0, part], places[1, part], places[2, part] = kind.row, kind.first, kind.second
    usable = np.isfinite(bits)
    places = places[:, usable] % [[problem.m + 2], [problem.n + 1], [problem.n + 1]]

    guess = np.log2(np.where(is_telling, np.abs(x), spans))
    guess = np.where(is_free, np.where(np.isfinite(guess), guess, 0.0), given)
    units = _fit(bits[usable], weights[usable], places, problem.m + 2, guess, is_free)
    # A mole fraction that starts at 10⁻¹⁵ may well end near 1, and never beyond its range.
    ranges = np.where(np.isfinite(spans) & (spans > 0), np.log2(spans), np.nan)
    units = np.fmin(np.fmax(units, np.minimum(ranges, 0.0) - 1), ranges)
    units = np.where(is_free, np.where(spans > 0, units, 0.0), given)
    lifted = units + _shortfall(bits[usable], places, problem.m + 2, units)
    return np.where(is_free, np.fmin(lifted, np.maximum(units, np.fmin(ranges, 0.0))), units)


def _spans(problem: Problem) -> Vector:
    """The variables' ranges, of which the huge ones stand for none."""
    spans = problem.upper - problem.lower
    return np.where(spans < _HUGE_RANGE, spans, np.inf)


def _shortfall(bits: Vector, places: Indices, row_count: int, units: Vector) -> Vector:
    """By how many bits each variable's unit is too small to matter in any function."""
    rows, first, second = places
    padded = np.append(units, 0.0)
    sizes = bits + padded[first] + padded[second]
    leading, closest = np.full(row_count, -np.inf), np.full(padded.size, np.inf)
    np.maximum.at(leading, rows, sizes)
    leading[-1] = np.inf
    gaps = (leading[rows] - sizes) / np.where(second < units.size, 2.0, 1.0)
    np.minimum.at(closest, first, gaps)
    return np.where(np.isfinite(closest), np.maximum(closest - _MATTERS, 0.0), 0.0)[:-1]


def is_ordinary(iterate: Iterate, bits: float, is_warm: bool = False) -> bool:
    """Whether a fit would plainly find all units within so many bits of 1.

    A variable's value says the most. Its largest derivative must be twice as far out to overrule
    that, and its range only counts for a variable at 0, as a tiny one in a warm start may be.
    """
    at, sizes = iterate.evaluation, np.abs(iterate.x)
    slopes = at.pattern.column_maxima(at.slope_sizes)
    slopes = _resolved(slopes, iterate.x, iterate)
    is_zero = sizes <= is_warm * 2**-bits
    if is_zero.nonzero()[0].size:
        sizes = np.where(is_zero, _spans(iterate.form.problem), sizes)
        slopes = np.where(is_zero, slopes * slopes, slopes)
    sizes = np.log2(np.concatenate((sizes, np.sqrt(slopes))))
    return largest(sizes[np.isfinite(sizes)]) <= bits


def _evidence(iterate: Iterate, stated: Vector) -> tuple[list[_Numbers], Mask]:
    """The problem's numbers with their weights, and the variables whose values are magnitudes."""
    problem, evaluation, x = iterate.form.problem, iterate.evaluation, iterate.x
    n, m, gradient = problem.n, problem.m, _resolved(evaluation.gradient, x, iterate)
    rows, columns, slopes = nonzeros(evaluation.jacobian)
    slopes = _resolved(slopes, x[columns], iterate)
    hessian = iterate.hessian if iterate.form.knows_curvature else np.zeros((0, 0))
    first, second, curvatures = nonzeros(hessian)
    curvatures = curvatures / iterate.form.objective_scale

    lower, upper = problem.constraint_lower, problem.constraint_upper
    terms = slopes * x[columns]
    constants = evaluation.values[:m] - np.where(np.isfinite(upper), upper, lower)
    constants -= totals(rows, terms, m)
    sizes = totals(rows, np.abs(terms), m)
    constants[np.abs(constants) < _CANCELLED_DIFFERENCE * sizes] = 0.0

    # A value is no magnitude if it is a trace amount, or a bound that keeps a logarithm defined.
    own = np.abs(gradient * x) + totals(first, np.abs(curvatures * x[first] * x[second]), n)
    shares = totals(columns, np.abs(terms) / (sizes + np.abs(constants) + 1e-300)[rows], n)
    is_trace = shares + own / (own.sum() + 1e-300) < _TRACE
    is_trace |= np.abs(x) + totals(columns, np.abs(terms), n) + own < _SOLVER_RESIDUE
    below, above = x - problem.lower, problem.upper - x
    is_parked = (x != 0) & (is_trace | (x != stated) | (np.minimum(below, above) <= 0))
    is_parked &= below + above > 0

    # Nor is a derivative that depends on such a value, or that is only what rounding has left.
    inward = np.where(below < above, 1.0, -1.0) * np.abs(x)
    moves = np.where(is_parked, 0.5, 1e-6 * (2 + generic(n, -1))) * inward
    there = iterate.moved(x + moves, iterate.multipliers).evaluation
    moved_slopes = there.jacobian[rows, columns] if rows.size else slopes
    of_curvatures = np.where(is_parked[first] | is_parked[second], _DOUBTFUL, _WEIGHT_OF_CURVATURE)
    each = np.arange(n)
    return [
        _Numbers(slopes, _trust(slopes, moved_slopes), rows, columns),
        _Numbers(gradient, _trust(gradient, there.gradient), m, each),
        _Numbers(curvatures, of_curvatures, m, first, second),
        _Numbers(constants, _WEIGHT_OF_CONSTANT, np.arange(m)),
        _Numbers(1 / x, np.where(is_parked, _DOUBTFUL, _WEIGHT_OF_VALUE), first=each),
        _Numbers(1 / _spans(problem), _WEIGHT_OF_RANGE, first=each),
    ], (x != 0) & ~is_parked


def _resolved(slopes: Vector, x: Vector, iterate: Iterate) -> Vector:
    """Without the differences that may be the error of a zero."""
    if not iterate.form.original.accuracy.is_differenced:
        return slopes
    return np.asarray(slopes * (np.abs(slopes) * np.maximum(np.abs(x), 1.0) > _BLUR))


def _trust(here: Vector, there: Vector) -> Vector:
    return np.where(np.abs(there - here) <= 0.1 * np.abs(here), 1.0, _DOUBTFUL / 10)


def _fit(
    bits: Vector, weights: Vector, places: Indices, row_count: int, guess: Vector, is_free: Mask
) -> Vector:
    """Make bits + r[row] + u[first] + u[second] small, by turns in r and in u.

    The last row and the last column stand for none, and keep the logarithm 0.
    """
    rows, first, second = places
    units, movable, size = np.append(guess, 0.0), np.append(is_free, False), guess.size + 1
    shares = np.where(second < guess.size, 2.0, 1.0)  # both columns of a curvature move at once
    misfits, trust = bits + units[first] + units[second], weights
    for _ in range(_MOST_SWEEPS):
        change = totals(rows, trust * misfits, row_count) / (totals(rows, trust, row_count) + 1e-12)
        change[-1] = 0.0
        misfits -= change[rows]
        trust = weights / np.maximum(np.abs(misfits) / _OUTLIER, 1.0)
        change = totals(first, trust * misfits, size) + _DOUBTFUL * units
        change *= movable / (totals(first, trust * shares, size) + _DOUBTFUL)
        units -= change
        misfits -= change[first] + change[second]
        if largest(change) < _SETTLED_BITS:
            break
    return units[:-1]
