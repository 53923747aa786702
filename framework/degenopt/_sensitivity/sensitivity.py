"""`sensitivity`: how a solution moves with the data, also where it is degenerate."""

from collections.abc import Callable
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from attrs import field, frozen
from numpy.typing import ArrayLike

from degenopt._arrays import Vector
from degenopt._check import check_optimality
from degenopt._diagnosis.pairs import Branch
from degenopt._diagnosis.place import Place, sharpening
from degenopt._errors import InputError
from degenopt._interfaces.pyomo import from_pyomo, is_pyomo_object
from degenopt._local.refine import refined
from degenopt._local.sharpened import Sharpened
from degenopt._method.context import Context
from degenopt._method.roles import LPBackend, QPBackend
from degenopt._model.problem import Problem
from degenopt._polish import given_point
from degenopt._run.result import Result
from degenopt._sensitivity.arguments import places_of, rates_of
from degenopt._sensitivity.covariance import degrees_of_freedom, inverse_hessian
from degenopt._sensitivity.jacobian import jacobian
from degenopt._sensitivity.linearization import Rates
from degenopt._sensitivity.one_sided import OneSided

_NO_SOLUTION = "sensitivity needs a solution of this problem."


def sensitivity(
    problem: Problem | Any,
    result: Result | ArrayLike | None = None,
    *,
    lp: LPBackend | str = "highs",
    qp: QPBackend | str = "factorization",
) -> "Sensitivity":
    """How a solution moves when the parameters, the limits or the bounds do.

    Active gradients may be dependent, and constraints only weakly active. The derivatives are then
    one-sided, and where none exists there is an error that names the cause.

    Parameters
    ----------
    problem
        A `Problem` or a Pyomo model.
    result
        A successful `Result`, or a point that is nearly a solution. By default the problem's own
        point, such as a solved Pyomo model's values.

    Examples
    --------
    x = max(p, 0), at its kink:

    >>> from degenopt import from_numpy, solve
    >>> problem = from_numpy(lambda x, p: (x[0] - p) ** 2, [1], parameters=0.0, lower=0)
    >>> found = sensitivity(problem, solve(problem))
    >>> found.along(parameters=1).x, found.along(parameters=-1).x, found.is_differentiable
    (array([1.]), array([0.]), False)
    """
    if is_pyomo_object(problem):
        problem = from_pyomo(problem)
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem (see read_nl for files), got {problem!r:.60}")
    if isinstance(result, Result) and not result.success:
        raise InputError(f"sensitivity needs a solution, but the run ended {result.status}")
    context = sharpening(lp=lp, qp=qp)
    model = _checked_model(problem, problem.x0 if result is None else result, None, context)
    return Sensitivity(problem, model.here.form.original, model, context)


@np.errstate(all="ignore")
def one_sided_at(problem: Problem, x: Vector, y: Vector) -> OneSided:
    """The derivatives at a solution that a run has just confirmed."""
    context = sharpening()
    if not problem.pairs and (point := refined(given_point(problem, x, y), context)).is_kkt_point:
        return OneSided(problem, Sharpened(point, context))
    return OneSided(problem, _checked_model(problem, x, y, context))


@np.errstate(all="ignore")
def _checked_model(
    problem: Problem, given: Result | ArrayLike, y: Vector | None, context: Context
) -> Sharpened:
    """With pairs, it is that of the problem which holds every side that is zero."""
    biactive = None
    if problem.pairs:
        if not (branch := Branch(problem, given, y)).verdict:
            raise InputError(f"{_NO_SOLUTION} {branch.verdict.message}")
        problem, given, y, biactive = branch.at_the_corner, branch.x, branch.y, branch.biactive
    place = Place(problem, given, y, context)
    if place.point is None or not place.is_near_kkt_point or place.refutation is not None:
        reason = (
            check_optimality(problem, place.x) if place.refutation is None else place.refutation
        )
        raise InputError(f"{_NO_SOLUTION} {reason.message}")
    return Sharpened(place.point, context, biactive)


@frozen(eq=False, slots=False)
class Derivative:
    """The rates at which a solution leaves along one direction, in the user's units.

    Index it with a variable's name, a Pyomo variable or a CasADi symbol for their rates.

    Attributes
    ----------
    x, objective
        The rates of the variables, and of the optimal f in the user's sense. In a partial
        derivative, those of the variables that are not unique are NaN.
    """

    x: Vector
    objective: float
    _problem: Problem = field(repr=False)
    _multipliers: Callable[[], Vector] = field(repr=False)

    @cached_property
    def constraint_multipliers(self) -> Vector:
        """The rates of y; NaN where they are not unique."""
        return self._multipliers()[: self._problem.m]

    @cached_property
    def bound_multipliers(self) -> Vector:
        """The same for z."""
        return self._multipliers()[self._problem.m :]

    def __getitem__(self, key: Any) -> Any:
        found = self.x[places_of("variable", key, self._problem.variable_names, self._problem)]
        return found.item() if found.size == 1 and not isinstance(key, list) else found


class Sensitivity:
    """The derivatives of one solution. `sensitivity` makes it.

    Attributes
    ----------
    x
        The solution, refined.
    """

    def __init__(
        self, problem: Problem, ordinary: Problem, geometry: Sharpened, context: Context
    ) -> None:
        self._stated, self._problem = problem, ordinary
        with np.errstate(all="ignore"):
            self._one_sided = OneSided(problem, geometry)
        self.x: Vector = geometry.here.user_point

    def along(
        self,
        parameters: Any = None,
        *,
        lower: Any = None,
        upper: Any = None,
        constraint_lower: Any = None,
        constraint_upper: Any = None,
        partial: bool = False,
    ) -> Derivative:
        """The one-sided derivative when the data move at these rates.

        Each is one number for all, one for each, or a mapping from some names, Pyomo components or
        CasADi symbols to their rates. To move an equality or a fixed variable, move both limits.

        With `partial`, a solution that is not unique is no error. The objective's derivative is
        given, and those of the variables that are unique; the others are NaN.

        Raises
        ------
        InputError
            If there is no derivative along this direction, with the cause.
        """
        problem = self._stated
        if parameters is not None:
            problem.require_parameters()
        rows = problem.constraint_names[: problem.m - problem.added_rows]
        limits = [
            np.r_[
                rates_of(f"constraint_{side}", of_rows, rows, problem),
                np.zeros(problem.added_rows),
                rates_of(side, of_bounds, problem.variable_names, problem),
            ]
            for side, of_rows, of_bounds in (
                ("lower", constraint_lower, lower),
                ("upper", constraint_upper, upper),
            )
        ]
        if problem.has_equilibrium and any(it[problem.m :].any() for it in limits):
            raise InputError(
                "an equilibrium's bounds are part of its pairs, so there is no derivative by them "
                "here; solve with updated(lower=..., upper=...), or put a parameter in F"
            )
        rates = Rates(rates_of("parameters", parameters, problem.parameter_names, problem), *limits)
        found = self._one_sided.along(rates, partial)

        def multipliers() -> Vector:
            with np.errstate(all="ignore"):
                stacked = found.multipliers()
            stacked[np.r_[problem.pairs.entries.ravel(), problem.pairs.products]] = np.nan
            return stacked + 0.0

        return Derivative(found.x, found.objective, problem, multipliers)

    @property
    def is_differentiable(self) -> bool:
        """Whether x has one derivative by the parameters, from every side.

        For a problem without parameters, whether it has one by the limits and the bounds.
        """
        if self._stated.parameters.size:
            return not isinstance(self._jacobian, str)
        return self._one_sided.is_regular

    @property
    def jacobian(self) -> Vector:
        """That derivative, with a row for each variable and a column for each parameter.

        Raises
        ------
        InputError
            If there is none. The message names the constraints responsible.
        """
        self._stated.require_parameters()
        if isinstance(self._jacobian, str):
            raise InputError(self._jacobian)
        return self._jacobian.copy()

    def covariance(
        self,
        variables: Any = None,
        *,
        variance: float | None = None,
        observations: int | None = None,
    ) -> Vector:
        """The covariance of fitted variables: their block of the inverse reduced Hessian.

        As it stands, that is for an objective that is a negative log-likelihood. For a sum of
        squared residuals, give their `variance`, or the number of `observations` to estimate it.

        Parameters
        ----------
        variables
            Names, indices, Pyomo variables or CasADi symbols; by default all.

        Warns
        -----
        UserWarning
            If a bound or an inequality holds one of them, so that its variance is 0.
        """
        problem = self._stated
        columns = np.arange(problem.n)
        if variables is not None:
            columns = places_of("variable", variables, problem.variable_names, problem)
        with np.errstate(all="ignore"):
            factor = self._covariance_factor(variance, observations)
            return factor * inverse_hessian(self._one_sided, columns)

    def _covariance_factor(self, variance: float | None, observations: int | None) -> float:
        if variance is not None and observations is not None:
            raise InputError("give variance or observations, not both")
        if observations is not None:
            fitted = degrees_of_freedom(self._one_sided.usual.model)
            if not (isinstance(observations, Real) and observations > fitted):
                raise InputError(f"observations must exceed the {fitted} degrees of freedom")
            variance = abs(self._problem.objective(self.x)) / (observations - fitted)
        if variance is not None and not (
            isinstance(variance, Real) and 0 <= float(variance) < np.inf
        ):
            raise InputError(f"variance must be a number ≥ 0, got {variance!r}")
        return 1.0 if variance is None else 2 * variance

    @cached_property
    def _jacobian(self) -> Vector | str:
        return jacobian(self._one_sided)
