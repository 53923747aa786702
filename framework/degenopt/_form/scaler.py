"""Automatic scaling of the variables, the constraints and the objective."""

import numpy as np

from degenopt._arrays import Vector, largest
from degenopt._errors import InputError
from degenopt._form.equilibration import is_ordinary, natural_units
from degenopt._form.iterate import Iterate
from degenopt._form.standard import StandardForm
from degenopt._model.problem import Problem
from degenopt._model.scaling import Scaling

_LEAST_GRADIENT = 0.01  # a function whose gradient lies between this and the next is not scaled
_MOST_GRADIENT = 100.0  # as in Ipopt
_TOLERATED_BITS = 10.0  # one point is weak evidence, so units stand unless off by 1,000
_OUTGROWN_BITS = 3.0  # a value that the search has reached is firm evidence


class Scaler:
    """Finds the factors that the user has not given. All are powers of two."""

    def __init__(self, problem: Problem, choice: Scaling | bool = True) -> None:
        if not isinstance(choice, Scaling | bool | np.bool_):
            raise InputError(f"scaling must be True, False or a Scaling, got {choice!r:.60}")
        if not isinstance(choice, Scaling):
            choice = (problem.scaling or True) if choice else Scaling(1.0, 1.0, 1.0)
        self._is_automatic = not isinstance(choice, Scaling)
        self._units, self._functions = problem.x0 * np.nan, np.zeros(0)
        self._first_units = np.ones(problem.n)  # if no time is left to choose them
        if isinstance(choice, Scaling):
            bits = np.rint(np.log2(choice.factors(problem.n, problem.m)))
            self._units, self._functions = -bits[: problem.n], np.exp2(bits[problem.n :])

    def scaled(self, start: Iterate, stated: Vector | None = None, warm: bool = False) -> Iterate:
        """An unscaled iterate in the scaling that it suggests. `stated` is the user's own x.

        Near a solution a tiny value is likelier to be a zero's error than to be a magnitude.
        """
        if not (self._is_automatic and is_ordinary(start, _TOLERATED_BITS, warm)):
            units = self._units
            if np.isnan(units).any():
                stated = start.x if stated is None else stated
                if warm:
                    stated = np.where(np.abs(stated) < 2**-_TOLERATED_BITS, 0.0, stated)
                fitted = natural_units(start, units, stated)
                units = (
                    np.rint(fitted) if largest(fitted) > _TOLERATED_BITS else np.nan_to_num(units)
                )
            start = in_units(start, units)
        self._first_units = start.form.units
        return self._with_scaled_functions(start)

    def revised(self, iterate: Iterate) -> Iterate:
        """The iterate in a scaling for the magnitudes that it has reached, large or small.

        A unit that an earlier revision changed returns to the first one, once its reason is gone.
        """
        least = self._first_units / iterate.form.units
        change = np.log2(np.maximum(np.abs(iterate.x), least))
        change *= np.isnan(self._units)
        if largest(change) > _OUTGROWN_BITS:
            iterate = in_units(iterate, np.rint(change))
        return self._with_scaled_functions(iterate)

    def _with_scaled_functions(self, iterate: Iterate) -> Iterate:
        """Scale each function whose gradient is not of moderate size."""
        form = iterate.form
        sizes = _gradient_sizes(iterate)
        smallest = sizes[sizes.argmin()]
        is_plain = self._is_automatic and form.is_unscaled
        if is_plain and smallest >= _LEAST_GRADIENT and largest(sizes) <= _MOST_GRADIENT:
            return iterate
        if smallest < _LEAST_GRADIENT:  # a small gradient may be an accident of this point
            elsewhere = _gradient_sizes(iterate.moved(iterate.nudged(0.3), iterate.multipliers))
            sizes = np.maximum(sizes, np.minimum(elsewhere, _LEAST_GRADIENT))
            sizes[sizes < 1e-100] = 1.0
        wanted = np.where(sizes < _LEAST_GRADIENT, 1.0, np.minimum(sizes, _MOST_GRADIENT))
        scales = np.exp2(np.rint(np.log2(wanted / sizes)))
        if not self._is_automatic:
            scales = np.where(np.isnan(self._functions), scales, self._functions)
        if form.is_unscaled and not largest(scales - 1.0):
            return iterate
        return iterate.in_form(form.rescaled(float(scales[-1]), scales[:-1]))


def in_units(iterate: Iterate, bits: Vector) -> Iterate:
    """The same point with each unit larger by so many bits, and its functions unscaled."""
    if not largest(bits):
        return iterate
    form = StandardForm.of(iterate.form.stated, iterate.form.units * np.exp2(bits))
    form.hessian_source = iterate.form.hessian_source
    return Iterate(
        form, iterate.stated, form.from_stated(iterate.form.to_stated(iterate.multipliers))
    )


def _gradient_sizes(iterate: Iterate) -> Vector:
    """The maximum norm of each constraint's gradient, then of the objective's; 0 if undefined."""
    form, at = iterate.form, iterate.evaluation
    slopes = at.slope_sizes
    if form.fixed.size:
        slopes = np.where(form.stated.rows.is_free[at.pattern.columns], slopes, 0.0)
    sizes = at.pattern.row_maxima(slopes)
    sizes[~np.isfinite(sizes)] = 0.0
    return sizes
