"""The one rule by which every answer is judged."""

import math
from typing import SupportsIndex

import numpy as np
from attrs import field, frozen

from degenopt._arrays import EPSILON, Vector, largest
from degenopt._form.newton import NewtonSystem
from degenopt._local.conditions import DEFAULT_TOL, Conditions
from degenopt._local.given import AsGiven
from degenopt._verdict.refutation import Better, Search

_POOREST_SLOPES = 1e-2  # differences with a larger relative error confirm nothing
_MOST_HIDDEN = 1e-4  # nor does a sum of multipliers whose rounding is a larger share of the slope
_INDISTINCT_RATIO = 1.05  # a ratio that two digits hardly show
_UNCONFIRMED = "The point is unconfirmed:"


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
        model = AsGiven(conditions, use_hessian, system)
        error, objection = _of_the_violation(conditions, model, tol)
    if not objection:
        if better := (search := Search(conditions, model, tol)).better_point():
            objection = refuted(conditions, better)
        elif search.errors.is_undecided and (hidden := search.errors.hidden_fall()):
            objection = _of_the_slopes(conditions, search.errors.of_slopes, hidden)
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
        aside = _left_out(conditions, error)
        return error, f"The KKT error is {error:.2g}, in the {fault} {name}{aside}."
    if share := largest(shares := conditions.relative_violations(tol, tol)):
        name = _name(conditions, shares.argmax())
        return share, f"{name} is violated by {share:.2g} of its own terms."
    differences = conditions.differences
    if differences and (slope_error := differences.relative_error(conditions.y)) > _POOREST_SLOPES:
        return (
            error,
            f"{_UNCONFIRMED} the derivatives are only good to {slope_error:.2g} of the slopes.",
        )
    if (hidden := conditions.multiplier_rounding(most := max(tol, _MOST_HIDDEN))) > most:
        return hidden, f"{_UNCONFIRMED} the multipliers' rounding hides {hidden:.2g} of the slope."
    return error, ""


def _of_the_violation(conditions: Conditions, model: AsGiven, tol: float) -> tuple[float, str]:
    """Whether rounding may excuse it."""
    violations = conditions.violations[: conditions.y.size]
    if largest(violations) + EPSILON * largest(conditions.terms) <= math.sqrt(tol):
        return conditions.error, ""
    if (row := conditions.unexcused_row(tol, model.data_size)) is not None:
        most = float(conditions.possible_violations[row])
        return most, (
            f"{_UNCONFIRMED} {_name(conditions, row)} may be violated by {most:.2g}. Rounding "
            "hides that, because x has run away or lies beside a pole, or because large terms "
            "cancel. Bound the variables, or centre them."
        )
    beyond_noise = (violations - conditions.noise).max(initial=0.0)
    if beyond_noise > math.sqrt(tol) and model.is_inconsistent():
        return largest(violations), "The constraints contradict each other within x's rounding."
    return conditions.error, ""


def _of_the_slopes(conditions: Conditions, errors: Vector, hidden: float) -> str:
    """Their errors are no excuse, since they can hide such a fall in the objective."""
    name = conditions.problem.variable_names[errors.argmax()]
    return (
        f"{_UNCONFIRMED} rounding error of {largest(errors):.2g} in the slope of {name} could "
        f"hide a fall of {hidden:.2g} in the objective. Large terms cancel here: centre the "
        "variables or the data, as t − 2000 does for years, or bound what has run away."
    )


def _name(conditions: Conditions, entry: SupportsIndex) -> str:
    return (conditions.problem.constraint_names + conditions.problem.variable_names)[entry]


def refuted(conditions: Conditions, better: Better) -> str:
    way = "Newton's step" if better.way == "newton" else "flat or negative curvature"
    change = better.iterate.stated.objective - conditions.at.objective
    is_gain = change > 0 if conditions.problem.maximize else change < 0
    effect = f"changes the objective by {change:.2g}" if is_gain else "removes the violation"
    aside = _left_out(conditions, max(conditions.error, DEFAULT_TOL))
    return f"The KKT conditions hold{aside}, but a move along {way} {effect}."


def _confirmation(conditions: Conditions, tol: float) -> str:
    message = f"The KKT conditions hold to within {tol:.2g}"
    if differences := conditions.differences:
        return (
            f"{message}, as far as finite differences and the functions' noise allow: derivatives "
            f"are good to {differences.relative_error(conditions.y):.1g} of the slopes."
        )
    if not conditions.problem.accuracy.is_exact:
        return f"{message}, as far as single precision allows."
    return f"{message}{_left_out(conditions, tol)}."


def _left_out(conditions: Conditions, quoted: float) -> str:
    """Why a residual that the user can compute is larger than the quoted error, if one is."""
    violation, slope, parts = largest(conditions.violations), conditions.unbalanced_slopes, []
    if violation > _INDISTINCT_RATIO * quoted:
        parts.append(f"a violation is {violation:.2g} before its rounding error is taken off")
    if (size := largest(slope)) > _INDISTINCT_RATIO * quoted:
        reason = f"and counts relative to the objective's steepest, {conditions.slope_size:.2g}"
        if size > _INDISTINCT_RATIO * quoted * conditions.slope_size:
            reason = "before its rounding error is taken off"
        name = conditions.problem.variable_names[slope.argmax()]
        parts.append(f"the slope left in {name} is {size:.2g} {reason}")
    return f" ({'; '.join(parts)})" if parts else ""
