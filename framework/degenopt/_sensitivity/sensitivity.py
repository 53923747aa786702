"""`sensitivity`: how a solution moves with the data, also where it is degenerate."""

from collections.abc import Callable
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from attrs import field, frozen
from numpy.typing import ArrayLike

from degenopt._arrays import Mask, Vector, generic, largest
from degenopt._check import check_optimality
from degenopt._diagnosis.pairs import Branch
from degenopt._diagnosis.place import Place, sharpening
from degenopt._diagnosis.tables import shortened
from degenopt._errors import InputError
from degenopt._form.iterate import HUGE
from degenopt._interfaces.pyomo import from_pyomo, is_pyomo_object
from degenopt._local.branches import BranchConditions
from degenopt._local.sharpened import Sharpened
from degenopt._method.context import Context
from degenopt._method.roles import LPBackend, QPBackend
from degenopt._model.problem import Problem
from degenopt._model.tilted import tilted
from degenopt._run.result import Result
from degenopt._sensitivity.arguments import places_of, rates_of
from degenopt._sensitivity.branches import SAME, Branches
from degenopt._sensitivity.covariance import inverse_hessian
from degenopt._sensitivity.direction import Directions, Found, InfeasibleError, JumpError
from degenopt._sensitivity.linearization import Rates
from degenopt._solve import solve

_GENERIC_DIRECTIONS = 4  # beyond the axes, where the curvature may depend on the multiplier
_MOST_MODELS = 64  # that are kept, of branches and of parted limits
_NO_SOLUTION = "sensitivity needs a solution of this problem."
_TILT = 1e-4  # a slope in natural units that breaks a tie, and seldom moves past the tied solutions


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
    context, biactive = sharpening(lp=lp, qp=qp), None
    given, y, ordinary = problem.x0 if result is None else result, None, problem
    with np.errstate(all="ignore"):
        if problem.pairs:
            if not (branch := Branch(problem, given, None)).verdict:
                raise InputError(f"{_NO_SOLUTION} {branch.verdict.message}")
            ordinary, given, y, biactive = branch.at_the_corner, branch.x, branch.y, branch.biactive
        place = Place(ordinary, given, y, context)
        if place.point is None or not place.is_near_kkt_point or place.refutation is not None:
            reason = (
                check_optimality(ordinary, place.x)
                if place.refutation is None
                else place.refutation
            )
            raise InputError(f"{_NO_SOLUTION} {reason.message}")
        return Sensitivity(problem, ordinary, Sharpened(place.point, context, biactive), context)


def _directions(model: Sharpened) -> Directions:
    if names := set(model.names[model.without_multipliers]):
        raise InputError(
            f"no derivative was confirmed: {shortened(sorted(names))} can balance the objective "
            "only with multipliers that grow without limit, so the solution may move like a root "
            "of the change"
        )
    return Directions(model)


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
        self._stated, self._problem, self._usual = problem, ordinary, _directions(geometry)
        self._branches = Branches(problem, self._usual) if problem.pairs else None
        self._others: dict[bytes, Directions] = {}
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
        rates = Rates(rates_of("parameters", parameters, problem.parameter_names, problem), *limits)
        found = self._along(rates, partial)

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

        Warns
        -----
        UserWarning
            If a bound or an inequality holds one of them, so that its variance is 0.
        """
        problem, one_sided = self._stated, self._usual.model.weak.copy()
        columns = np.arange(problem.n)
        if variables is not None:
            columns = places_of("variable", variables, problem.variable_names, problem)
        factor = self._covariance_factor(variance, observations)
        if self._branches:
            one_sided[self._branches.rows[:, self._branches.undecided]] = True
        with np.errstate(all="ignore"):
            return factor * inverse_hessian(self._usual, columns, one_sided)

    def _covariance_factor(self, variance: float | None, observations: int | None) -> float:
        if variance is not None and observations is not None:
            raise InputError("give variance or observations, not both")
        if observations is not None:
            usual = self._usual.programs.usual.cone
            flat = self._usual.model.cone_at(usual.here).flat_directions(usual.held, self.x.size)
            fitted = self._usual.model.freedoms - len(flat)
            if not (isinstance(observations, Real) and observations > fitted):
                raise InputError(f"observations must exceed the {fitted} degrees of freedom")
            variance = abs(self._problem.objective(self.x)) / (observations - fitted)
        if variance is not None and not (
            isinstance(variance, Real) and 0 <= float(variance) < np.inf
        ):
            raise InputError(f"variance must be a number ≥ 0, got {variance!r}")
        return 1.0 if variance is None else 2 * variance

    def _along(self, rates: Rates, partial: bool = False) -> Found:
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
            found = self._on_the_branches(rates, (lower == upper) & (parting > 0), partial)
        if found.reason and not partial:
            raise InputError(
                f"no derivative: {found.reason}. `along(..., partial=True)` gives that of the "
                "objective, and of the variables that are unique"
            )
        return found

    def _on_the_branches(self, rates: Rates, parted: Mask, partial: bool) -> Found:
        if not (self._branches and (pairs := self._branches.reached(rates)).any()):
            return self._on(None, rates, parted, partial)
        each, errors = [], []
        for branch in self._branches.among(pairs):
            try:
                each.append((branch.held, self._on(branch, rates, parted, partial)))
            except InfeasibleError as error:
                errors.append(error)
        if not each:
            raise errors[0]
        return self._branches.combined(rates, pairs, each)

    def _on(
        self, branch: BranchConditions | None, rates: Rates, parted: Mask, partial: bool
    ) -> Found:
        """An equality whose limits are `parted` is two inequalities, a last digit apart."""
        directions, key = self._usual, parted.tobytes() + (branch.held.tobytes() if branch else b"")
        if branch or parted.any():
            if key not in self._others:
                problem, y = (branch.problem, branch.y) if branch else (self._problem, None)
                lower, upper = problem.limits
                above = np.maximum(np.nextafter(upper, np.inf), upper + HUGE**-2)
                problem = problem.within(lower, np.where(parted, above, upper))
                self._others = dict(list(self._others.items())[1 - _MOST_MODELS :])
                self._others[key] = _directions(self._usual.model.of(problem, y))
            directions = self._others[key]
        try:
            return directions.along(rates)
        except JumpError as jump:
            if not (partial and (found := _after_the_jump(directions, rates, jump.slope))):
                raise
            return found

    @cached_property
    def _is_regular(self) -> bool:
        """Whether gradients are independent, complementarity is strict and curvature positive."""
        model, is_branched = self._usual.model, self._branches and self._branches.undecided.any()
        is_degenerate = is_branched or (model.weak | model.optimal.involved).any()
        return self._usual.is_isolated and not is_degenerate

    @cached_property
    def _jacobian(self) -> Vector | str:
        """Or why there is none.

        A derivative that is linear keeps every active row active, since it must be feasible both
        ways. If it does, and is the same from both sides of each axis, it is linear throughout.
        """
        count, units = self._stated.parameters.size, self._usual.linear.units
        still = np.zeros((2, self._problem.m + self._problem.n))
        try:
            rising = [self._along(Rates(it, *still)) for it in np.eye(count)]
            columns = np.array([it.x for it in rising]).T
            if not self._is_regular:
                sizes = np.array([it.size or 1.0 for it in rising])
                others = [
                    generic(count, seed * count) / sizes for seed in range(_GENERIC_DIRECTIONS)
                ]
                for rates in (*-np.eye(count), *others, *-np.array(others)):
                    found = self._along(Rates(rates, *still))
                    size = max(found.size, largest(np.abs(columns) @ np.abs(rates) / units))
                    if largest((found.x - columns @ rates) / units) > SAME * size:
                        return self._kink(rates, found.x - columns @ rates)
        except InputError as error:
            return f"the solution has no Jacobian: for some change of the parameters, {error}"
        return columns

    def _kink(self, rates: Vector, difference: Vector) -> str:
        """To blame are the rows in which the sides differ; or else those that share multipliers."""
        model, linear, names = self._usual.model, self._usual.linear, self._stated.parameter_names
        difference = difference / linear.units
        is_left = np.abs(model.gradients @ difference) > SAME * largest(difference)
        is_blamed = is_left if is_left.any() else model.optimal.involved | model.weak
        where = f" in {names[rates.nonzero()[0][0]]}" if np.count_nonzero(rates) == 1 else ""
        return (
            f"the solution has no Jacobian, but a kink{where}: whether {linear.names(is_blamed)} "
            "binds depends on the side. Use `along` for one-sided derivatives"
        )


def _after_the_jump(directions: Directions, rates: Rates, slope: Vector) -> Found | None:
    """The derivative at that one of the tied solutions which the change favours."""
    model, linear = directions.model, directions.linear
    slope = slope * (_TILT / largest(slope * linear.units * linear.objective_scale))
    run = solve(tilted(linear.problem, linear.x, slope, keeps_objective=True), tol=_TILT**3)
    if not run.success:
        return None
    there = model.of(linear.problem, run.constraint_multipliers, run.x)
    fall = model.here.objective - there.here.stated.objective * linear.objective_scale
    found = _directions(there).along(rates)
    return found if found.reason and abs(fall) <= _TILT**2 else None
