"""What each variable and multiplier at a point is to be measured against.

A value of 10⁻⁹ may be what a solver has left of a zero, or a trace amount that the equations
determine. To tell them apart, all small values are set to zero. A condition that this breaks, by a
share of its own terms, gets its values back, until none is broken. Those that remain are zeros.
"""

from contextlib import suppress

import numpy as np
from scipy import sparse

from degenopt._arrays import (
    EPSILON,
    Mask,
    Matrix,
    Vector,
    column_sizes,
    generic,
    largest,
    nonzeros,
    with_entries,
)
from degenopt._errors import InputError
from degenopt._form.iterate import HUGE, SLOPE_PROBE, Iterate
from degenopt._form.transfer import form_like
from degenopt._local.conditions import ULPS

_SMALL_VALUE = 1e-3  # beside 1 or the value that it came from; about how near min x⁴ gets to 0
_BROKEN_SHARE = 1e-3  # a condition is broken if its residual exceeds this share of its terms,
_RESIDUAL_GROWTH = 10.0  # plus so many times what it was
_CULPABLE = 0.1  # of the largest term that was set to zero in a broken condition
# A chain of small values that is still being restored by then is real throughout.
_RESTORING_ROUNDS = 200
_INHERITING_SWEEPS = 8  # how far a unit is handed on from one zero to the next
_PARAMETER_PROBE = 1e-8  # a relative move, so small that it seldom crosses a limit
_LEAST_MAGNITUDE = 1e-14  # a smaller normalized number is rounding error, and sets no unit
_TRUSTED_MULTIPLE = 1e3  # beyond this multiple of a value, the derivatives at it say nothing


class Magnitudes:
    """The zeros of a normalized iterate, and units that change with the user's.

    `given` is the user's own point, from which this one may have been refined. If `is_coarse`,
    all small values count as zeros, in the units that the start or the user suggests.

    Attributes
    ----------
    is_zero, is_trace
        The small variables that are zeros, and those that are not.
    is_priced
        The rows whose multipliers are needed for stationarity, however small they are.
    """

    def __init__(self, iterate: Iterate, given: Vector, is_coarse: bool = False) -> None:
        self._iterate, form, n, x = iterate, iterate.form, iterate.form.n, iterate.x
        start, given = np.abs(form.original.x0), np.abs(given)
        self._usual = np.maximum(np.maximum(start, given), 1.0) / form.units
        self._guesses = np.where(_SMALL_VALUE * start > given, start, 1.0) / form.units
        self._jacobian, self._hessian = _sizes(iterate.jacobian), _sizes(iterate.hessian)
        is_small = np.abs(np.r_[x / self._usual, iterate.multipliers]) < _SMALL_VALUE
        self._is_coarse, self._of_parameters = is_coarse, _terms_of_parameters(iterate)
        self._twin, is_dropped = (iterate, is_small) if is_coarse else self._without(is_small)
        self.is_zero: Mask = is_dropped[:n]
        self.is_trace: Mask = is_small[:n] & ~self.is_zero
        self.is_priced: Mask = ~is_dropped[n:]

    def _without(self, is_dropped: Mask) -> tuple[Iterate, Mask]:
        """The point without as many of these variables and multipliers as it can spare."""
        here, n = self._iterate, self._iterate.form.n
        values = np.r_[here.x, here.multipliers]
        blocks = [[self._hessian, self._jacobian.T], [self._jacobian, None]]
        terms = sparse.csr_array(sparse.block_array(blocks) @ sparse.diags_array(np.abs(values)))
        sizes = terms.sum(axis=1) + np.r_[np.abs(here.gradient), here.form.scaled_limits]
        sizes += self._of_parameters
        is_held = here.form.is_equality | (np.abs(here.values) <= _BROKEN_SHARE * sizes[n:])

        def residuals(at: Iterate) -> Vector:
            rows = np.where(is_held, at.values, at.violation)
            return np.asarray(np.abs(np.r_[at.lagrangian_gradient, rows]))

        allowed, twin = _RESIDUAL_GROWTH * residuals(here) + _BROKEN_SHARE * sizes, here
        for _ in range(_RESTORING_ROUNDS):
            x, multipliers = np.split(values * ~is_dropped, [n])
            is_same = np.array_equal(x, twin.x)
            twin = twin.with_multipliers(multipliers) if is_same else here.moved(x, multipliers)
            is_broken = ~((left := residuals(twin)) <= allowed)
            # Where no slope explains the residual, a curvature does, and other rows may name it.
            is_explained = is_broken & (terms @ (1.0 * is_dropped) >= _BROKEN_SHARE * left)
            chosen = np.flatnonzero(is_explained if is_explained.any() else is_broken)
            rows, columns, lost = nonzeros(terms[chosen])
            lost, most = lost * is_dropped[columns], np.zeros(sizes.size)
            np.maximum.at(most, rows, lost)
            if not (restored := columns[lost > _CULPABLE * most[rows]]).size:
                return twin, is_dropped
            is_dropped = is_dropped.copy()
            is_dropped[restored] = False
        return here, values == 0

    def units(self) -> Vector:
        """For each variable, the least move that changes some condition by the size of its terms.

        Only for a zero among zeros does the start, or else the user's unit, have a say.
        """
        twin, form = self._twin, self._twin.form
        if self._is_coarse:
            return np.where(self.is_zero, self._guesses, np.maximum(np.abs(twin.x), self._guesses))
        sizes, k = np.abs(twin.x) * ~self.is_zero, form.general
        inward = generic(form.n) / 4 - 0.75
        there = twin.moved(twin.x + SLOPE_PROBE * inward * twin.x, twin.multipliers)
        slopes = _sizes(twin.jacobian) + _sizes(there.jacobian - twin.jacobian) / SLOPE_PROBE
        gradient, hessian = _finite(twin.gradient), _sizes(twin.hessian)
        matrix = sparse.vstack((slopes[:k], hessian), format="csr")
        gaps = _finite(twin.values[:k])
        limits = form.scaled_limits[:k]  # one that is a last digit away from 0 sets no unit
        of_rows = limits * (limits > 1 / HUGE) + gaps * (gaps > _LEAST_MAGNITUDE)
        of_columns = gradient + slopes.T @ np.abs(twin.multipliers)
        constants = np.r_[of_rows, of_columns * (of_columns > _LEAST_MAGNITUDE)]
        constants += np.r_[self._of_parameters[form.n :][:k], self._of_parameters[: form.n]]

        units = _reach(matrix, constants + matrix @ sizes)
        units = np.where(sizes > 0, np.minimum(units, _TRUSTED_MULTIPLE * sizes), units)
        for _ in range(_INHERITING_SWEEPS):
            known = np.where(np.isfinite(units), units, 0.0)
            units = np.where(known > 0, known, _reach(matrix, matrix @ known))

        filled, curvatures = np.where(np.isfinite(units), units, self._guesses), hessian.diagonal()
        changes = filled * (gradient + curvatures * filled)
        objective = largest(changes[np.isfinite(units) | (curvatures == 0)]) or largest(changes)
        units = np.where(
            np.isinf(units) & (curvatures > 0), np.sqrt(objective / curvatures), filled
        )

        # A zero may be a trace amount that is not yet resolved. Then its error must look small.
        violations = sparse.diags_array(_finite(twin.violation[:k]))
        needed = column_sizes(violations @ _reciprocals(slopes[:k]))
        errors = np.maximum(np.abs(self._iterate.x), np.minimum(needed, units))
        units = np.maximum(units, self.is_zero * errors / _SMALL_VALUE)
        spans = form.problem.upper - form.problem.lower
        all_but_fixed = np.maximum(ULPS * EPSILON * np.abs(twin.x), 1 / HUGE)
        is_wide = spans > all_but_fixed
        ceilings = np.fmin(np.where(is_wide, spans, np.nan), _TRUSTED_MULTIPLE**2 * self._usual)
        return np.asarray(np.maximum(np.minimum(units, ceilings), sizes))


def _terms_of_parameters(here: Iterate) -> Vector:
    """In the Lagrangian's gradient and in the rows. What they leave by cancelling is no trace."""
    form, problem = here.form, here.form.original
    with suppress(InputError):  # there are none, or they cannot be changed
        moved = problem.parameters * (1 + _PARAMETER_PROBE * generic(problem.parameters.size))
        other = form_like(form, problem.updated(parameters=moved))
        if np.array_equal(other.source, form.source):
            there = Iterate(other, other.evaluation(here.stated.x), here.multipliers)
            slopes = there.lagrangian_gradient - here.lagrangian_gradient
            return _finite(np.r_[slopes, there.values - here.values]) / _PARAMETER_PROBE
    return np.zeros(form.n + form.rows)


def _finite(values: Vector) -> Vector:
    return np.asarray(np.nan_to_num(np.abs(values), posinf=0.0))


def _sizes(matrix: Matrix) -> sparse.csr_array:
    result = sparse.csr_array(matrix, copy=True)
    result.data = _finite(result.data)
    return result


def _reciprocals(matrix: sparse.csr_array) -> sparse.csr_array:
    return with_entries(matrix, np.where(matrix.data > 0, 1 / matrix.data, 0.0))


def _reach(matrix: sparse.csr_array, terms: Vector) -> Vector:
    """For each column, the least ratio of a row's terms to its entry; infinite if there is none."""
    rows, columns, slopes = nonzeros(matrix)
    reach = np.full(matrix.shape[1], np.inf)
    np.minimum.at(reach, columns, np.where(terms[rows] > 0, terms[rows] / slopes, np.inf))
    return reach
