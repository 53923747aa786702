"""A derivative is checked against the model, which may have a kink or a jump in a parameter.

Differentiation returns some number for |p| at 0. So the functions are evaluated a short way along
the derivative. What the prediction misses there must shrink faster than the way does.
"""

import numpy as np

from degenopt._arrays import EPSILON, Vector, largest
from degenopt._errors import InputError
from degenopt._sensitivity.linearization import Linearization, Rates

_STEP = 1e-4  # in natural units, and relative to a parameter
_SHORTER = 16.0  # by this a smooth function's miss falls, for each unit of the step
_NEGLIGIBLE_MISS = 1e-3  # beside the direction's size
_ROUNDING_UNITS = 1e3  # that a function's terms may leave in its value
_FAR_STEP = 1e-2  # at which a cubic term is clear of rounding, and of the error in x


def require_smooth(
    linear: Linearization, rates: Rates, w: Vector, price: Vector, size: float
) -> None:
    """`w` is the derivative of x, and `price` the multiplier that it was found with."""
    if not rates.parameters.any():
        return
    parameters, direction = linear.problem.parameters, np.r_[w, rates.parameters]
    relative = largest(rates.parameters / np.where(parameters != 0, parameters, 1.0))
    own = rates._replace(lower=0 * rates.lower, upper=0 * rates.upper)
    curvature = linear.curvature(price, own)
    predicted = np.r_[
        linear.gradients @ w + linear.changes(own)[0],
        linear.objective_slope(w) + linear.objective_change(own),
        curvature.hessian @ w + curvature.mixed,
    ]
    here = np.concatenate(linear.lifted_values(0 * direction, price))
    noise = _ROUNDING_UNITS * EPSILON * (1 + np.abs(here) + largest(price))
    if not linear.problem.accuracy.is_exact:
        noise += linear.geometry.accuracy

    def misses(step: float) -> Vector:
        change = np.concatenate(linear.lifted_values(step * direction, price)) - here
        return np.asarray(np.maximum(np.abs(change - step * predicted) - noise, 0.0) / step)

    step = _STEP / max(size, relative)
    longer, allowed = misses(step), _NEGLIGIBLE_MISS * np.maximum(size, np.abs(predicted))
    if (is_suspect := longer > allowed).any():
        is_suspect &= misses(step / _SHORTER) > longer / 2
    if is_suspect.any():
        is_row = is_suspect[: price.size]
        culprit = linear.names(is_row) if is_row.any() else "the objective, or a gradient,"
        raise InputError(
            f"no derivative was confirmed: {culprit} is not smooth along this direction. State a "
            "kink such as abs, min or max with constraints"
        )


def require_flat_rows_hold(linear: Linearization, w: Vector, changes: Vector) -> None:
    """A row whose gradient vanishes, as that of x³ ≤ 0 does, restricts no linearization."""
    rows = np.flatnonzero(linear.is_flat & (changes == 0) & (linear.source < linear.problem.m))
    if not (rows.size and w.any()):
        return
    problem, source = linear.problem, linear.source[rows]
    there = np.clip(
        linear.x + _FAR_STEP * w / largest(w) * linear.units, problem.lower, problem.upper
    )
    values, (lower, upper) = problem.constraints(there)[source], problem.limits
    violations = np.maximum(lower[source] - values, values - upper[source])
    is_violated = violations * np.abs(linear.factors[rows]) > _FAR_STEP**4
    if is_violated.any():
        raise InputError(
            f"no derivative was confirmed: the gradient of {linear.names(rows[is_violated])} "
            "vanishes, and this direction violates it at a higher order"
        )
