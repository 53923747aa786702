"""A derivative is checked against the model, which may have a kink or a jump in a parameter.

Differentiation returns some number for |p| at 0. So the functions are evaluated a short way along
the derivative. What the prediction misses there must shrink faster than the way does.
"""

import numpy as np

from degenopt._arrays import EPSILON, Mask, Vector, largest, row_sizes
from degenopt._errors import InputError
from degenopt._local.program import Face
from degenopt._sensitivity.linearization import Linearization, Rates

_STEP = 1e-4  # in natural units, and relative to a parameter
_SHORTER = 16.0  # by this a smooth function's miss falls, for each unit of the step
_NEGLIGIBLE_MISS = 1e-3  # beside the direction's size
_ROUNDING_UNITS = 1e3  # that a function's terms may leave in its value
_FAR_STEP = 1e-2  # at which a cubic term is clear of rounding, and of the error in x
_LEAST_DETOUR = 0.1  # of that step, to remove a violation; Newton's step for xᵏ is 1/k of it
_CORRECTIONS = 6  # each leaves of a gap about the share of that step
_SHORT_STEP = 1e-6  # a difference over it has errors that are 100 times less than this


def require_smooth(
    linear: Linearization, parameters: Vector, w: Vector, price: Vector, size: float
) -> None:
    """`w` is the derivative of x, and `price` the multiplier that it was found with."""
    if not parameters.any():
        return
    problem, n = linear.problem, w.size
    relative = largest(parameters / np.where(problem.parameters != 0, problem.parameters, 1.0))
    of_rows = linear.changes(Rates(parameters, *np.zeros((2, problem.m + n))))[0]
    of_x = linear.objective_scale * problem.gradient(linear.x).dot(w * linear.units)
    predicted = np.r_[
        linear.model.gradients @ w + of_rows,
        of_x + linear.objective_change(parameters),
        linear.second_derivative(price, w, parameters)[:n],
    ]

    def values(step: float) -> Vector:
        rows, slopes = linear.after(step * w, step * parameters, price)
        return np.append(rows, slopes[:n])

    here = values(0.0)
    noise = _ROUNDING_UNITS * EPSILON * (1 + np.abs(here) + largest(price))
    if not problem.accuracy.is_exact:
        noise += linear.model.accuracy

    def misses(step: float) -> Vector:
        change = values(step) - here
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


def require_flat_rows_hold(linear: Linearization, rates: Rates, w: Vector, size: float) -> None:
    """A row whose gradient vanishes, as that of x³ ≤ 0 does, restricts no linearization."""
    model = linear.model
    is_flat = (model.strong | model.weak) & (row_sizes(model.gradients) == 0)
    if not (size and is_flat.any()):
        return
    step, of_limits = _FAR_STEP / size, linear.changes(rates._replace(parameters=np.zeros(0)))[0]

    here, there = (
        linear.after(it * w, it * rates.parameters, 0 * of_limits)[0] for it in (0, step)
    )
    moved = (there - here)[:-1] + step * of_limits
    is_violated = is_flat & (np.where(model.signed, moved, np.abs(moved)) > _FAR_STEP**4)
    if is_violated.any():
        raise InputError(
            f"no derivative was confirmed: the gradient of {linear.names(is_violated)} vanishes, "
            "and this direction violates it at a higher order"
        )


def require_dependent_rows_hold(
    linear: Linearization, face: Face, rates: Rates, w: Vector, size: float
) -> None:
    """Without MFCQ, rows that agree to second order may still part, as y ≤ (1 − x)³ and y ≥ 0 do.

    So a point along the derivative is corrected towards the face's rows. The direction is refused
    if a combination of them stays positive, with the signs of a ray, and no short move removes it.
    """
    model, held, count = linear.model, face.cone.held, linear.model.signed.size
    moves_a_bound = rates.lower[linear.problem.m :].any() or rates.upper[linear.problem.m :].any()
    if not size or rates.may_curve or moves_a_bound:
        return
    step, of_limits = _FAR_STEP / size, linear.changes(rates._replace(parameters=np.zeros(0)))[0]
    parameters, move = step * rates.parameters, step * w
    here = linear.after(0 * w, 0 * parameters, np.zeros(count))[0]
    for _ in range(_CORRECTIONS):
        there, slopes = linear.after(move, parameters, np.zeros(count))
        gaps = ((there - here)[:-1] + step * of_limits)[: held.size] * held
        if not (is_open := np.abs(gaps) > _FAR_STEP * (_FAR_STEP**4 + model.accuracy)).any():
            return
        correction, weights = face.cone.solve(0 * w, -gaps)
        move = move + correction
    if (is_open & model.signed[: held.size] & (gaps < 0)).any():
        return  # an inequality is merely left
    weights = np.pad(weights * held / largest(weights), (0, count - held.size))
    pull = (linear.after(move - correction, parameters, weights)[1] - slopes)[: w.size]
    is_stuck = weights[: held.size].dot(gaps) > _LEAST_DETOUR * _FAR_STEP * largest(pull)
    if is_stuck and (rows := np.flatnonzero(is_open & model.optimal.involved[: held.size])).size:
        raise InputError(
            f"no derivative was confirmed: {linear.names(rows)} touch, and this direction violates "
            "them at a higher order"
        )


def require_same_cost(
    linear: Linearization, face: Face, price: Vector, parameters: Vector, size: float
) -> None:
    """The change must cost the same in the solutions that lie along the face's flat directions."""
    if parameters.any():
        move, change = face.tied_solution
        here = linear.after(0 * move, 0 * parameters, price)[1]
        changed_price = price + np.pad(change, (0, price.size - change.size))
        there = linear.after(move, 0 * parameters, changed_price)[1]
        if abs((there - here)[move.size :].dot(parameters)) > _FAR_STEP**4 * size:
            raise InputError(
                "no derivative was confirmed: the solution is not isolated, and the change costs "
                "more in some of the tied solutions than in others, which makes it jump"
            )


def unsteady_rates(
    linear: Linearization, face: Face, w: Vector, parameters: Vector, price: Vector, size: float
) -> Mask:
    """The variables whose rates differ among the solutions, as y's do for y = p·x with x free."""
    step, n, rows = _SHORT_STEP / (size or 1.0), w.size, face.cone.held.size

    def residual_rates(start: Vector) -> Vector:
        ends = (linear.after(start + it * w, it * parameters, price) for it in (0, step))
        here, there = (np.append(slopes[:n], values[:rows]) for values, slopes in ends)
        return np.asarray((there - here) / step)

    top, bottom = np.split(residual_rates(face.tied_solution[0]) - residual_rates(0 * w), [n])
    free = face.cone.here.form.stated.rows.is_free
    return np.abs(face.cone.solve(top * free, bottom * face.cone.held)[0]) > _SHORT_STEP * size
