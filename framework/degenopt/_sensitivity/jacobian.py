"""Whether the one-sided derivatives by the parameters make up one linear map."""

import numpy as np

from degenopt._arrays import Vector, generic, largest
from degenopt._errors import InputError
from degenopt._sensitivity.branches import SAME
from degenopt._sensitivity.linearization import Rates
from degenopt._sensitivity.one_sided import OneSided

_GENERIC_DIRECTIONS = 4  # beyond the axes, where the curvature may depend on the multiplier


def jacobian(one_sided: OneSided) -> Vector | str:
    """That map, or why there is none.

    A derivative that is linear keeps every active row active, since it must be feasible both
    ways. If it does, and is the same from both sides of each axis, it is linear throughout.
    """
    problem, units = one_sided.stated, one_sided.usual.linear.units
    count, still = problem.parameters.size, np.zeros((2, problem.m + problem.n))
    try:
        rising = [one_sided.along(Rates(it, *still)) for it in np.eye(count)]
        columns = np.array([it.x for it in rising]).T
        sizes = np.array([it.size or 1.0 for it in rising])
        others = [generic(count, seed * count) / sizes for seed in range(_GENERIC_DIRECTIONS)]
        for rates in () if one_sided.is_regular else (*-np.eye(count), *others, *-np.array(others)):
            found = one_sided.along(Rates(rates, *still))
            size = max(found.size, largest(np.abs(columns) @ np.abs(rates) / units))
            if largest(difference := (found.x - columns @ rates) / units) > SAME * size:
                return _kink(one_sided, rates, difference)
    except InputError as error:
        return f"the solution has no Jacobian: for some change of the parameters, {error}"
    return columns


def _kink(one_sided: OneSided, rates: Vector, difference: Vector) -> str:
    """To blame are the rows in which the sides differ; or else those that share multipliers."""
    model, linear = one_sided.usual.model, one_sided.usual.linear
    is_left = np.abs(model.gradients @ difference) > SAME * largest(difference)
    is_blamed = is_left if is_left.any() else model.optimal.involved | model.weak
    moved = [one_sided.stated.parameter_names[at] for at in rates.nonzero()[0]]
    where = f" in {moved[0]}" if len(moved) == 1 else ""
    return (
        f"the solution has no Jacobian, but a kink{where}: whether {linear.names(is_blamed)} "
        "binds depends on the side. Use `along` for one-sided derivatives"
    )
