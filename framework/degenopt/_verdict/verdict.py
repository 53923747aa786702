"""`check_optimality`: the one rule by which every answer is judged."""

import math
from typing import SupportsIndex

import numpy as np
from attrs import field, frozen

from degenopt._arrays import Vector, largest
from degenopt._form.newton import NewtonSystem
from degenopt._local.conditions import Conditions
from degenopt._local.given import AsGiven
from degenopt._verdict.refutation import Better, Search

_POOREST_SLOPES = 1e-2  # differences with a larger relative error confirm nothing
_MOST_BLUR = 1e-4  # nor does a sum of multipliers whose rounding is a larger share of the slope


@frozen(eq=False, slots=False)
class Verdict:
    """Whether a point is optimal, and why. It is true or false as `is_optimal` is.

    Attributes
    ----------
    kkt_error
        The largest residual of the KKT conditions, less its rounding error.
    constraint_multipliers, bound_multipliers
        The y that was judged, and the z that stationarity then asks of the active bounds.
    better
        A point nearby with a lower objective or less violation, if that is what refutes this one.
    stationarity
        For an optimal point of a problem with complementarity pairs, "strong" or "B"; else None.
    """

    is_optimal: bool
    message: str
    kkt_error: float
    constraint_multipliers: Vector = field(repr=False)
    bound_multipliers: Vector = field(repr=False)
    better: Vector | None = field(repr=False)
    stationarity: str | None = field(default=None, kw_only=True)

    def __bool__(self) -> bool:
        return self.is_optimal


def judge(
    conditions: Conditions, tol: float, use_hessian: bool, system: NewtonSystem
) -> tuple[Verdict, Better | None]:
    """The verdict, and the iterate that refutes the point if there is one."""
    error, objection = _objection(conditions, tol)
    better = None
    if not objection:
        violation = largest(conditions.violations[: conditions.y.size] - conditions.noise)
        model = AsGiven(conditions, use_hessian, system)
        if violation > math.sqrt(tol) and model.is_inconsistent():
            error = violation
            objection = "The constraints contradict each other within x's rounding."
        elif better := Search(conditions, model, tol).better_point():
            objection = refuted(conditions, better)
    message, z = objection or _confirmation(conditions, tol), conditions.bound_multipliers(tol)
    refuting = better and better.iterate.user_point
    return Verdict(not objection, message, error, conditions.y, z, refuting), better


def _objection(conditions: Conditions, tol: float) -> tuple[float, str]:
    """The KKT error; and which condition fails or cannot be confirmed, if any."""
    if (error := conditions.error_at(tol)) == math.inf:
        return error, "A function or a derivative is undefined at this point."
    if error > tol:
        violations, gaps = conditions.residuals()
        fault = "violation of" if largest(violations) >= error else "optimality condition for"
        name = _name(conditions, np.maximum(violations, gaps).argmax())
        return error, f"The KKT error is {error:.2g}, in the {fault} {name}."
    if share := largest(shares := conditions.relative_violations(tol, tol)):
        name = _name(conditions, shares.argmax())
        return share, f"{name} is violated by {share:.2g} of its own terms."
    unconfirmed, differences = "The point is unconfirmed:", conditions.differences
    if differences and (doubt := differences.relative_error(conditions.y)) > _POOREST_SLOPES:
        return error, f"{unconfirmed} the derivatives are only good to {doubt:.2g} of the slopes."
    if (blur := conditions.multiplier_rounding(most := max(tol, _MOST_BLUR))) > most:
        return blur, f"{unconfirmed} the multipliers' rounding hides {blur:.2g} of the slope."
    if (at := conditions.row_beside_a_pole(tol)) is not None:
        name, violation = _name(conditions, at), conditions.violations[at]
        return violation, f"{unconfirmed} {name} is violated by {violation:.2g} beside a pole."
    return error, ""


def _name(conditions: Conditions, entry: SupportsIndex) -> str:
    return (conditions.problem.constraint_names + conditions.problem.variable_names)[entry]


def refuted(conditions: Conditions, better: Better) -> str:
    way = "Newton's step" if better.way == "newton" else "flat or negative curvature"
    change = better.iterate.stated.objective - conditions.at.objective
    is_gain = change > 0 if conditions.problem.maximize else change < 0
    effect = f"changes the objective by {change:.2g}" if is_gain else "removes the violation"
    return f"The KKT conditions hold, but a move along {way} {effect}."


def _confirmation(conditions: Conditions, tol: float) -> str:
    message = f"The KKT conditions hold to within {tol:.2g}"
    if differences := conditions.differences:
        return (
            f"{message}, as far as finite differences and the functions' noise allow: derivatives "
            f"are good to {differences.relative_error(conditions.y):.1g} of the slopes."
        )
    if not conditions.problem.accuracy.is_exact:
        return f"{message}, as far as single precision allows."
    if (violation := largest(conditions.violations)) > tol:
        return f"{message}, but for a violation of {violation:.2g} that is rounding error."
    return f"{message}."
