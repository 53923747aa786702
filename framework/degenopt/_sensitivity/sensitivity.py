"""`sensitivity`: how a solution moves with the data, also where it is degenerate."""

from collections.abc import Callable
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from attrs import field, frozen
from numpy.typing import ArrayLike

from degenopt._arrays import Indices, Vector, generic, largest
from degenopt._check import check_optimality
from degenopt._diagnosis.geometry import Geometry
from degenopt._diagnosis.pairs import Branch
from degenopt._diagnosis.place import Place
from degenopt._diagnosis.tables import shortened
from degenopt._errors import InputError
from degenopt._interfaces.pyomo import from_pyomo, is_pyomo_object
from degenopt._method.context import Context
from degenopt._method.roles import LPBackend, QPBackend
from degenopt._model.problem import Problem
from degenopt._run.result import Result
from degenopt._sensitivity.arguments import places_of, rates_of
from degenopt._sensitivity.cone import NotIsolatedError
from degenopt._sensitivity.direction import Directions, Found
from degenopt._sensitivity.linearization import Curvature, Linearization, Rates

_SAME = 1e-6  # a difference of two derivatives, or a slack's rate, beside the direction's size
_GENERIC_DIRECTIONS = 4  # beyond the axes, where the curvature may depend on the multiplier
_NOWHERE = np.zeros(0, np.intp)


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
    context = Context(
        "polish", tol=1e-15, warm=True, active_set="ffk", adjuster="none", lp=lp, qp=qp
    )
    given, y, ordinary = problem.x0 if result is None else result, None, problem
    with np.errstate(all="ignore"):
        if problem.pairs:
            ordinary, given, y = _on_its_branch(problem, given)
        place = Place(ordinary, given, y, context)
        if place.point is None or not place.is_near_kkt_point or place.refutation is not None:
            reason = place.refutation or check_optimality(ordinary, place.x)
            raise InputError(f"sensitivity needs a solution of this problem. {reason.message}")
        if names := (geometry := Geometry(place.point, context)).without_multipliers:
            raise InputError(
                f"no derivative was confirmed: {shortened(sorted(names))} can balance the "
                "objective only with multipliers that grow without limit, so the solution may move "
                "like a root of the change"
            )
        return Sensitivity(problem, ordinary, geometry, context)


def _on_its_branch(problem: Problem, given: Any) -> tuple[Problem, Vector, Vector]:
    """Where no pair is biactive, the solution stays on its branch."""
    branch = Branch(problem, given, None)
    if not branch.verdict:
        raise InputError(f"sensitivity needs a solution of this problem. {branch.verdict.message}")
    if biactive := branch.named("both"):
        raise InputError(
            f"no derivative was confirmed: both sides of {shortened(biactive)} are zero, so the "
            "solution may move to either branch"
        )
    return branch.conditions.problem, branch.x, branch.conditions.y


@frozen(eq=False, slots=False)
class Derivative:
    """The rates at which a solution leaves along one direction, in the user's units.

    Index it with a variable's name, a Pyomo variable or a CasADi symbol for their rates.

    Attributes
    ----------
    x, objective
        The rates of the variables, and of the optimal f in the user's sense.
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
        self, problem: Problem, ordinary: Problem, geometry: Geometry, context: Context
    ) -> None:
        self._stated, self._problem = problem, ordinary
        self._geometry, self._context = geometry, context
        self.x: Vector = geometry.iterate.user_point
        self._usual = self._latest = self._prepared(_NOWHERE)

    def along(
        self,
        parameters: Any = None,
        *,
        lower: Any = None,
        upper: Any = None,
        constraint_lower: Any = None,
        constraint_upper: Any = None,
    ) -> Derivative:
        """The one-sided derivative when the data move at these rates.

        Each is one number for all, one for each, or a mapping from some names, Pyomo components or
        CasADi symbols to their rates. To move an equality or a fixed variable, move both limits.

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
        rates = Rates(rates_of("parameters", parameters, problem.parameter_names, problem), *limits)
        directions, found = self._along(rates)
        linear = directions.linear

        def multipliers() -> Vector:
            with np.errstate(all="ignore"):
                is_unique = ~linear.optimal.involved & directions.has_unique_rates(found, rates)
            stacked = linear.to_user(np.where(is_unique, found.solution.multipliers, np.nan))
            stacked[np.r_[problem.pairs.entries.ravel(), problem.pairs.products]] = np.nan
            return stacked + 0.0

        return Derivative(
            found.solution.w * linear.units + 0.0, found.objective + 0.0, problem, multipliers
        )

    @property
    def is_differentiable(self) -> bool:
        """Whether x has one derivative by the parameters, from every side.

        For a problem without parameters, whether it has one by the limits and the bounds.
        """
        if self._stated.parameters.size:
            return not isinstance(self._jacobian, str)
        return self._is_regular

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
        """
        problem, directions, linear = self._stated, self._usual, self._usual.linear
        columns = np.arange(problem.n)
        if variables is not None:
            columns = places_of("variable", variables, problem.variable_names, problem)
        factors, basis, hessian = directions.factors, directions.prices.basis, directions.hessian
        factor = self._covariance_factor(variance, observations) * abs(linear.objective_scale)
        other = directions.prices.center + basis @ generic(basis.shape[1])
        if linear.weak.any():
            raise InputError(
                f"no covariance: {linear.names(linear.weak)} is only weakly active, so errors in "
                "the data move the fit one way only"
            )
        if not factors.is_convex:
            flat = NotIsolatedError(factors.flat_direction())
            raise InputError(f"no covariance: {directions.not_isolated(flat)}")
        if not factors.serves(linear.curvature(other, linear.still).hessian, ~linear.weak):
            raise InputError(
                "no covariance: the curvature depends on the multipliers of "
                f"{linear.names(linear.optimal.involved)}, which are not unique"
            )
        block = np.empty((columns.size, columns.size))
        for at, column in enumerate(columns.tolist()):
            pull = Curvature(hessian, -1.0 * (np.arange(problem.n) == column), 0.0)
            if (found := factors.solve(pull, np.zeros(linear.weak.size))) is None:
                raise InputError("no covariance: the active constraints are too ill-conditioned")
            block[at] = (found.w * linear.units)[columns] * linear.units[column]
        return np.asarray(factor * (block + block.T) / 2)

    def _covariance_factor(self, variance: float | None, observations: int | None) -> float:
        if variance is not None and observations is not None:
            raise InputError("give variance or observations, not both")
        if observations is not None:
            linear = self._usual.linear
            fitted = self.x.size - linear.weak.size + linear.optimal.basis.shape[1]
            if not (isinstance(observations, Real) and observations > fitted):
                raise InputError(f"observations must exceed the {fitted} degrees of freedom")
            variance = abs(self._problem.objective(self.x)) / (observations - fitted)
        if variance is not None and not (
            isinstance(variance, Real) and 0 <= float(variance) < np.inf
        ):
            raise InputError(f"variance must be a number ≥ 0, got {variance!r}")
        return 1.0 if variance is None else 2 * variance

    def _prepared(self, opened: Indices) -> Directions:
        linear = Linearization(self._problem, self._geometry, self._context.lp, opened)
        return Directions(linear.with_fixed_variables_balanced(self._context.lp), self._context)

    def _along(self, rates: Rates) -> tuple[Directions, Found]:
        problem, pairs = self._problem, self._stated.pairs
        names = problem.constraint_names + problem.variable_names
        for at in pairs.entries[
            (rates.lower[pairs.entries] != 0) | (rates.upper[pairs.entries] != 0)
        ][:1]:
            raise InputError(
                f"the limits of {names[at]} belong to a complementarity pair, and cannot be moved"
            )
        with np.errstate(all="ignore"):
            parting = rates.upper - rates.lower
            if rates.parameters.any():
                for at in problem.lifted.unserved.keys() & rates.parameters.nonzero()[0]:
                    raise InputError(f"no derivative was confirmed: {problem.lifted.unserved[at]}")
                parting = parting + self._usual.linear.parting_limits @ rates.parameters
            lower, upper = problem.limits
            for at in np.flatnonzero((lower == upper) & (parting < 0))[:1]:
                raise InputError(
                    f"no derivative: the two limits of {names[at]} are equal, and would cross. To "
                    "move an equality or a fixed variable, give both limits the same rate"
                )
            opened = np.flatnonzero((lower == upper) & (parting > 0))
            if opened.size and not np.array_equal(opened, self._latest.linear.opened):
                self._latest = self._prepared(opened)
            directions = self._latest if opened.size else self._usual
            return directions, directions.along(rates)

    @cached_property
    def _is_regular(self) -> bool:
        """Whether gradients are independent, complementarity is strict and curvature positive."""
        linear = self._usual.linear
        return self._usual.factors.is_convex and not (linear.weak | linear.optimal.involved).any()

    @cached_property
    def _jacobian(self) -> Vector | str:
        """Or why there is none.

        A derivative that is linear keeps every active row active, since it must be feasible both
        ways. If it does, and is the same from both sides of each axis, it is linear throughout.
        """
        count, linear = self._stated.parameters.size, self._usual.linear
        still = np.zeros((2, self._problem.m + self._problem.n))
        try:
            rising = [self._along(Rates(it, *still))[1] for it in np.eye(count)]
            columns = np.array([it.solution.w for it in rising]).T
            if not self._is_regular:
                sizes = np.array([it.size or 1.0 for it in rising])
                others = [
                    generic(count, seed * count) / sizes for seed in range(_GENERIC_DIRECTIONS)
                ]
                for rates in (*-np.eye(count), *others, *-np.array(others)):
                    found = self._along(Rates(rates, *still))[1]
                    size = max(found.size, largest(np.abs(columns) @ np.abs(rates)))
                    if largest(found.solution.w - columns @ rates) > _SAME * size:
                        return self._kink([found, *rising], rates)
        except InputError as error:
            return f"the solution has no Jacobian: for some change of the parameters, {error}"
        return np.asarray(columns * linear.units[:, None] + 0.0)

    def _kink(self, sides: list[Found], rates: Vector) -> str:
        """To blame are the rows that some side leaves; or else those that share multipliers."""
        linear, names = self._usual.linear, self._stated.parameter_names
        is_left = np.any([it.slacks[: linear.weak.size] > _SAME * it.size for it in sides], axis=0)
        is_blamed = is_left if is_left.any() else linear.optimal.involved | linear.weak
        where = f" in {names[rates.nonzero()[0][0]]}" if np.count_nonzero(rates) == 1 else ""
        return (
            f"the solution has no Jacobian, but a kink{where}: whether {linear.names(is_blamed)} "
            "binds depends on the side. Use `along` for one-sided derivatives"
        )
