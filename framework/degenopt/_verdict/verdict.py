"""`check_optimality`: the one rule by which every answer is judged."""

import math

import numpy as np
from attrs import field, frozen

from degenopt._arrays import Vector, largest
from degenopt._form.newton import NewtonSystem
from degenopt._verdict.conditions import Conditions
from degenopt._verdict.refutation import Better, Neighbourhood

_POOREST_SLOPES = 1e-2  # differences with a larger relative error confirm nothing
_MOST_BLUR = 1e-4  # nor does a sum of multipliers whose rounding is a larger share of the slope


@frozen(eq=False)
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
    """

    is_optimal: bool
    message: str
    kkt_error: float
    constraint_multipliers: Vector = field(repr=False)
    bound_multipliers: Vector = field(repr=False)
    _better: Better | None = field(default=None, repr=False)

    def __bool__(self) -> bool:
        return self.is_optimal

    @property
    def better(self) -> Vector | None:
        return self._better and self._better.iterate.user_point


def judge(
    conditions: Conditions, tol: float, use_hessian: bool, system: NewtonSystem
) -> tuple[Verdict, Better | None]:
    """The verdict, and the iterate that refutes the point."""
    problem, differences = conditions.problem, conditions.differences
    names = problem.constraint_names + problem.variable_names

    def verdict(
        is_optimal: bool, message: str, error: float, better: Better | None = None
    ) -> tuple[Verdict, Better | None]:
        z = conditions.bound_multipliers(tol)
        return Verdict(is_optimal, message, error, conditions.y, z, better), better

    if (error := conditions.error_at(tol)) == math.inf:
        return verdict(False, "A function or a derivative is undefined at this point.", error)
    if error > tol:
        violations, gaps = conditions.residuals()
        fault = (
            "violation of" if largest(violations) >= largest(gaps) else "optimality condition for"
        )
        name = names[int(np.maximum(violations, gaps).argmax())]
        return verdict(False, f"The KKT error is {error:.2g}, in the {fault} {name}.", error)
    if share := largest(shares := conditions.relative_violations(tol)):
        message = f"{names[int(shares.argmax())]} is violated by {share:.2g} of its own terms."
        return verdict(False, message, share)
    if differences and (doubt := differences.relative_error(conditions.y)) > _POOREST_SLOPES:
        message = (
            f"The point is unconfirmed: the derivatives are only good to {doubt:.2g} of the slopes."
        )
        return verdict(False, message, error)
    if (blur := conditions.multiplier_rounding) > max(tol, _MOST_BLUR):
        message = f"The point is unconfirmed: the multipliers are so large that their rounding hides {blur:.2g} of the slope."
        return verdict(False, message, blur)

    around = Neighbourhood(conditions, tol, use_hessian, system)
    violation = largest(conditions.violations[: problem.m] - conditions.noise)
    if violation > math.sqrt(tol) and around.stays_violated():
        message = "x is too large for its rounding to show whether the constraints can all hold."
        return verdict(False, message, violation)
    if better := around.better_point():
        way = "Newton's step" if better.is_newtons else "flat or negative curvature"
        objective = better.iterate.evaluation.objective
        change = objective - conditions.at.objective
        is_gain = (change > 0) if problem.maximize else (change < 0)
        effect = f"changes the objective by {change:.2g}" if is_gain else "removes the violation"
        return verdict(
            False, f"The KKT conditions hold, but a move along {way} {effect}.", error, better
        )

    message = f"The KKT conditions hold to within {tol:.2g}"
    if differences:
        message += (
            ", as far as finite differences and the functions' noise allow: derivatives are good "
            f"to {doubt:.1g} of the slopes"
        )
    elif not problem.accuracy.is_exact:
        message += ", as far as single precision allows"
    elif (violation := largest(conditions.violations)) > tol:
        message += f", but for a violation of {violation:.2g} that is rounding error"
    return verdict(True, f"{message}.", error)
