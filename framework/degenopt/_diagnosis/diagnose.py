"""`diagnose`: choose the point, refine it if it is nearly a solution, and gather the findings."""

from contextlib import suppress
from typing import Any

import numpy as np
from attrs import field, frozen
from numpy.typing import ArrayLike

from degenopt._check import check_optimality
from degenopt._diagnosis import sizes
from degenopt._diagnosis.conflict import Conflict
from degenopt._diagnosis.degeneracy import Degeneracy
from degenopt._diagnosis.equalities import Equalities
from degenopt._diagnosis.pairs import Branch, branch_at
from degenopt._diagnosis.place import ROUNDING, Place, sharpening
from degenopt._diagnosis.report import Diagnosis
from degenopt._diagnosis.structure import Structure
from degenopt._diagnosis.tables import Section, Suspicion
from degenopt._diagnosis.undefined import undefined_functions, undefined_section
from degenopt._errors import InputError, UndefinedError
from degenopt._interfaces.pyomo import from_pyomo, is_pyomo_object
from degenopt._local.refine import RADIUS, distance, residual
from degenopt._method.context import Context
from degenopt._method.roles import LPBackend
from degenopt._model.problem import Problem
from degenopt._run.result import Result, Status
from degenopt._solve import solve


def diagnose(
    problem: Problem | Any,
    result_or_x: Result | ArrayLike | None = None,
    multipliers: ArrayLike | None = None,
    *,
    lp: LPBackend | str = "highs",
) -> Diagnosis:
    """Say why a model does not solve, or what is degenerate about its solution.

    The point may come from any solver, and need be no solution. If a KKT point is near, that is
    what is diagnosed. No verdict depends on the units of variables, constraints or objective.

    Parameters
    ----------
    problem
        A `Problem` or a Pyomo model.
    result_or_x
        The point. By default the problem's own, such as a solved Pyomo model's values; if that
        is no solution, the problem is solved first.
    multipliers
        The constraints' multipliers in f + y·c; estimated if they are missing or do not fit.

    Examples
    --------
    >>> problem = Problem(lambda x: x[0], [3], constraints=lambda x: [-x[0], -2 * x[0]])
    >>> diagnosis = diagnose(problem, [1e-6])
    >>> diagnosis.licq, diagnosis.mfcq, np.round(diagnosis.multiplier_ranges["c[1]"], 6)
    (False, True, array([0. , 0.5]))
    """
    if is_pyomo_object(problem):
        problem = from_pyomo(problem)
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem (see read_nl for files), got {problem!r:.60}")
    context = sharpening(lp=lp)
    is_own = result_or_x is None or is_pyomo_object(result_or_x)  # a solved model holds its point
    with np.errstate(all="ignore"):
        place, branch = _placed(
            problem, problem.x0 if is_own else result_or_x, multipliers, context
        )
        if is_own and not (place.is_near_kkt_point or place.raises or place.run):
            with suppress(UndefinedError):
                place, branch = _placed(problem, solve(problem), None, context)
        if place.status is not None:
            place.note_undefined(undefined_functions(problem, problem.x0), "at the starting point")
        return _gathered(problem, place, branch, context)


def _placed(
    problem: Problem, given: Any, multipliers: Any, context: Context
) -> tuple[Place, Branch | None]:
    """With pairs that hold, the place is in the problem without their products."""
    branch = branch_at(problem, given, multipliers)
    if branch is None or branch.without_repeats is None:
        place = Place(problem, given, multipliers, context, may_refine=branch is None)
        return place, branch
    place = Place(branch.without_repeats, branch.x, branch.y_without_repeats, context)
    if not place.is_near_kkt_point:
        return Place(problem, given, multipliers, context, may_refine=False), branch
    if place.point is not None:
        place.distance = distance(place.point.iterate, branch.given)
    place.is_optimal = bool(branch.verdict)
    if not branch.verdict:
        verdict = check_optimality(problem, place.x)
        place.refutation = verdict if verdict.better is not None else place.refutation
    return place, branch


@frozen(slots=False)
class _Sections:
    """The report's sections on demand, since the multipliers' ranges take LPs."""

    faults: list[Section]
    degeneracy: Degeneracy | None
    suspicion: Suspicion
    last: list[Section]
    _made: dict[bool, list[Section]] = field(factory=dict, init=False)

    def __call__(self, everything: bool) -> list[Section]:
        if everything not in self._made:
            with np.errstate(all="ignore"):
                middle = self.degeneracy and self.degeneracy.sections(self.suspicion, everything)
                self._made[everything] = [*self.faults, *(middle or ()), *self.last]
        return self._made[everything]


def _gathered(problem: Problem, place: Place, branch: Branch | None, context: Context) -> Diagnosis:
    """The sections stand in the order in which their faults are best mended."""
    suspicion, point = Suspicion(problem.constraint_names), place.point
    structure = Structure(problem, place.x, suspicion)
    found: dict[str, Any] = {
        "degrees_of_freedom": structure.degrees_of_freedom,
        "overdetermined": set(structure.overdetermined),
        "overdetermined_variables": set(structure.overdetermined_variables),
        "underdetermined": set(structure.underdetermined),
        "underdetermined_equalities": set(structure.underdetermined_equalities),
        "unused_variables": set(structure.unused),
        "undefined": place.undefined,
        "maximize": problem.maximize,
    }
    faults = [*undefined_section(place.undefined, place.where), *structure.excess()]
    last: list[Section] = []
    conflict = degeneracy = None
    if point is not None and place.is_infeasible:
        conflict = Conflict(point.iterate, place.run, context.lp)
        found |= {"conflict": conflict.names, "relaxations": conflict.gives}
        faults += conflict.sections(suspicion)
    if point is not None and place.is_near_kkt_point:
        degeneracy = Degeneracy(point, context, structure.has_objective, branch)
        found |= _classification(degeneracy)
    if branch is not None:
        faults.append(branch.section(degeneracy.findings["licq"].verdict if degeneracy else None))
        found |= {"pairs": branch.zero, "stationarity": branch.verdict.stationarity}
    if point is not None:
        accuracy = degeneracy.model.accuracy if degeneracy else ROUNDING
        equalities = Equalities(point, accuracy, suspicion, problem)
        faults += equalities.sections(structure)
        found["dependent_equalities"] = list(map(set, equalities.dependent))
        found["nearly_dependent_equalities"] = [
            (set(names), misfit) for names, misfit in equalities.nearly_dependent
        ]
        if not degeneracy:
            found["residuals"] = sizes.residuals(point)
            last += sizes.residuals_section(found["residuals"], problem.variable_names)
        found["badly_scaled"] = sizes.badly_scaled(point)
        last += sizes.scaling_section(found["badly_scaled"], problem.variable_names)
    faults += [*structure.shortfall(), structure.overview()]

    sections = _Sections(faults, degeneracy, suspicion, last)
    error = np.nan if point is None else residual(point.iterate)
    if degeneracy:
        message = (
            f"{_verdict(place, degeneracy)} The point was refined to a KKT error of {error:.0e}, "
            f"and moved by {place.distance:.0e}."
        )
    else:
        message = _not_near(place, found.get("residuals", {}), conflict, problem)
    return Diagnosis(
        place.is_near_kkt_point, message, place.x, error, place.distance, sections=sections, **found
    )


def _verdict(place: Place, degeneracy: Degeneracy) -> str:
    if place.refutation is None and place.distance > RADIUS and not place.is_optimal:
        return f"This point is not optimal; the report is on a far KKT point. {degeneracy.verdict}"
    if place.refutation is None:
        return degeneracy.verdict
    return (
        "Not a local solution. " * (place.refutation.better is not None) + place.refutation.message
    )


def _classification(degeneracy: Degeneracy) -> dict[str, Any]:
    return {
        "strongly_active": degeneracy.strong,
        "weakly_active": degeneracy.weak,
        "inactive": degeneracy.inactive,
        "dependent_sets": degeneracy.dependent_sets,
        "findings": degeneracy.findings,
        "close_calls": [" ".join(call) for call in degeneracy.close_calls],
        "ranges": degeneracy.ranges,
        "unpriced": degeneracy.unpriced,
        "unconfirmed": degeneracy.unconfirmed_prices,
    }


def _not_near(
    place: Place, residuals: dict[str, float], conflict: Conflict | None, problem: Problem
) -> str:
    name, advice = next(iter(residuals), None), ""
    is_variable = name in problem.variable_names
    if place.is_outside and place.distance > RADIUS:
        cause = "it lies outside the variables' bounds"
    elif place.undefined and place.where == "here":
        cause = "a function is undefined"
    elif conflict is not None:
        cause = f"it violates {name or 'the constraints'}"
        if conflict.is_feasible:
            advice = " A feasible point was found from here, so the constraints do not conflict."
        elif not conflict.members:
            advice = " Whether the constraints can hold together is undecided: no run settled it."
    else:
        cause = "no multipliers balance the objective's slope" + f" in {name}" * is_variable
        if place.status is Status.UNBOUNDED:
            advice = " The objective is unbounded; a bound or a constraint is missing."
    return f"This point is not near a KKT point: {cause}.{advice}"
