"""Each regularity condition: its verdict, its evidence, and what it means for the modeller."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import sparse

from degenopt._arrays import Indices, Mask, Vector
from degenopt._diagnosis.report import Finding
from degenopt._diagnosis.tables import counted, shortened
from degenopt._local.dependence import Combination
from degenopt._local.second_order import second_order
from degenopt._local.sharpened import Sharpened

_NO_MOVE = 1e-12  # a relative entry of a direction
_RATE_ERROR = 0.1  # the rates sought are at least 1, so this leaves each decrease a true one
_OF_CURVATURE = {
    "rank": "The rank of the active gradients is undecided.",
    "none": "The solution seems to have no multipliers.",
    "vertex": "The strongly active constraints leave no direction to move in.",
    "positive": "The curvature is positive on the critical cone, for every optimal multiplier.",
    "negative": "For some optimal multiplier the curvature is negative",
    "flat": "The least curvature is zero, to the accuracy of the point.",
    "faces": "The critical cone has too many faces to search them all.",
    "many": "The curvature is positive at this multiplier, but their set has too many vertices.",
    "ray": "The curvature is positive at this multiplier, but their set is unbounded in a "
    "direction that lowers it.",
}


def licq(model: Sharpened) -> Finding:
    if not (circuits := model.circuits):
        if model.unconfirmed:
            return _undecided("licq", model)
        count = np.count_nonzero(model.strong | model.weak)
        evidence = f"The gradients of all active constraints ({count}) are independent."
        return Finding("licq", True, evidence if count else "No constraint is active.")
    weights = named_weights(model, circuits[0].rows, circuits[0].weights)
    return Finding(
        "licq",
        False,
        f"The active gradients have {counted(len(circuits), 'minimal dependent set')}.",
        "Within a set, one constraint says to first order what the others already do, so that "
        "Newton-type solvers meet singular matrices.",
        weights,
    )


def _undecided(condition: str, model: Sharpened) -> Finding:
    names = shortened([model.names[at] for at in model.unconfirmed[0]], most=3)
    reason = f"The gradients of {names} look dependent, but no combination was found to vanish."
    return Finding(condition, None, reason)


def mfcq(model: Sharpened, has_objective: bool) -> Finding:
    advice = "The multipliers are unbounded. " * has_objective + (
        "The smallest change in the data can make the model infeasible, and interior-point "
        "solvers struggle. "
    )
    if (among := model.combinations_among(~model.signed)).shape[1]:
        weights = named_weights(model, *_first(among))
        evidence = "The equalities are dependent."
        return Finding("mfcq", False, evidence, advice + "Drop a redundant equality.", weights)
    if (ray := _ray(model)) is not None:
        names = [model.names[at] for at in ray.rows[model.signed[ray.rows]]]
        return Finding(
            "mfcq",
            False,
            f"No feasible direction moves strictly inside {shortened(names, most=3)}.",
            advice + "Remove a bound that the equalities already imply, write opposed inequalities "
            "as one equality, and state a product G·H ≤ 0 as a complementarity pair.",
            named_weights(model, ray.rows, ray.weights),
        )
    if model.unconfirmed:
        return _undecided("mfcq", model)
    if not model.signed.any():
        return Finding("mfcq", True, "No inequality is active, and no equality is dependent.")
    n, everything = model.here.x.size, model.strong | model.weak
    if (rates := model.optimal.consistent_decreases()) is not None:
        direction = model.nearest(np.zeros(n), everything, -rates[everything])
        if (np.abs(model.gradients @ direction + rates) < _RATE_ERROR).all():
            evidence = "A direction enters every active inequality."
            return Finding("mfcq", True, evidence, weights=_direction(model, direction))
    if not model.circuits:
        return Finding("mfcq", True, "It follows from the gradients' independence.")
    return Finding(
        "mfcq", None, "Neither a direction into the interior nor a proof against one was found."
    )


def _ray(model: Sharpened) -> Combination | None:
    """A vanishing combination whose inequalities all have weights of one sign."""

    def is_ray(it: Combination) -> bool:
        signs = np.sign(it.weights[model.signed[it.rows]])
        return bool(signs.size and signs.min() == signs.max())

    found = next(filter(is_ray, model.circuits), None)
    if found is None and (ray := model.optimal.ray).any():
        found = model.confirmed(ray.nonzero()[0], ray[ray != 0])
    return found if found and is_ray(found) else None


def strict_complementarity(model: Sharpened, has_objective: bool) -> Finding:
    weak = sorted({model.names[at] for at in np.flatnonzero(model.weak)})
    if not weak:
        evidence = "Each active inequality has a positive multiplier for some optimal choice."
        return Finding("strict_complementarity", True, evidence)
    return Finding(
        "strict_complementarity",
        False,
        f"Every optimal multiplier is zero for {shortened(weak, most=3)}.",
        "These constraints touch the solution without holding it: removing them leaves it a KKT "
        "point. The solution is not differentiable in the data, and interior-point solvers stop "
        "about the square root of their tolerance away; `polish` closes that gap." * has_objective,
    )


def unique_multipliers(model: Sharpened, has_objective: bool) -> Finding:
    # Some optimal multiplier is positive in all strongly active rows, and all are zero elsewhere.
    basis = model.combinations_among(~model.weak)
    if not basis.shape[1]:
        if model.unconfirmed:
            return _undecided("unique_multipliers", model)
        evidence = "The equalities and strongly active constraints have independent gradients."
        return Finding("unique_multipliers", True, evidence)
    return Finding(
        "unique_multipliers",
        False,
        f"The multipliers of {counted(np.unique(basis.indices).size, 'constraint')} fill a range.",
        "A solver returns an arbitrary value in each range, so it is not a shadow price. The "
        "ends are the prices of tightening and of loosening that constraint alone." * has_objective,
        named_weights(model, *_first(basis)),
    )


def curvature(model: Sharpened, has_objective: bool) -> Finding:
    holds, cause, direction = second_order(model)
    reason = _OF_CURVATURE[cause]
    if direction is None:
        advice = (
            ""
            if holds or not has_objective
            else "The solution may not be isolated, and convergence may be slow."
        )
        return Finding("second_order", holds, reason, advice)
    weights = _direction(model, direction)
    return Finding(
        "second_order",
        holds,
        f"{reason} along a direction that moves {shortened(list(weights), most=3)}.",
        "If the multiplier is unique, this point is not a local solution: start again a little "
        "way along that direction. If not, a solver can be drawn to a multiplier that slows it.",
        weights,
    )


def multiplier_ranges(model: Sharpened, wanted: Mask) -> dict[str, tuple[float, float]]:
    """The ranges of the wanted active rows, in the user's units and signs."""
    ends = np.where(model.weak, 0.0, model.optimal.ranges(wanted))
    scales = model.user_factors / abs(model.here.form.objective_scale)
    low, high = (np.sort(ends * scales, axis=0) + 0.0).tolist()
    result: dict[str, tuple[float, float]] = {}
    for at in np.flatnonzero(wanted).tolist():
        other_side = result.get(model.names[at], (0.0, 0.0))
        result[model.names[at]] = other_side[0] + low[at], other_side[1] + high[at]
    return result


def _first(basis: sparse.csc_array) -> tuple[Indices, Vector]:
    return basis.indices[: basis.indptr[1]], basis.data[: basis.indptr[1]]


def named_weights(model: Sharpened, rows: Indices, weights: Vector) -> dict[str, float]:
    """A combination of the user's own gradients, whose first weight is 1."""
    weights = weights * model.user_factors[rows]
    return _named((model.names[at] for at in rows), (weights / weights[0]).tolist())


def _direction(model: Sharpened, direction: Vector) -> dict[str, float]:
    """A direction's entries, the largest first."""
    form, sizes = model.here.form, np.abs(direction) / np.abs(direction).max()
    order = np.argsort(-sizes.round(9), kind="stable")[: np.count_nonzero(sizes > _NO_MOVE)]
    moves = (direction * form.units)[order]
    names = form.problem.variable_names
    return _named((names[j] for j in order), (moves / np.abs(moves).max()).tolist())


def _named(names: Iterable[str], values: Sequence[float]) -> dict[str, float]:
    return dict(zip(names, values, strict=True))
