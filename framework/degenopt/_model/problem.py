"""The nonlinear program as the user states it."""

import copy
from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from attrs import evolve
from numpy.typing import ArrayLike

from degenopt._arrays import EPSILON, Mask, Matrix, Vector, stacked, summed
from degenopt._errors import InputError
from degenopt._lazy import once
from degenopt._model import coerce, differences
from degenopt._model.accuracy import Accuracy, MeasuredDifferences, Thresholds
from degenopt._model.equilibrium import Equilibrium
from degenopt._model.lifted import Lifted
from degenopt._model.pairs import NO_PAIRS, Pairs, row_limits, row_names, row_values
from degenopt._model.points import between, inside, nudged
from degenopt._model.sampled import Differencing
from degenopt._model.scaling import Scaling

Function = Callable[..., Any]

_OFF_THE_BOUNDS = 1e-8  # the relative margin of a first call, since a pole may lie on a bound
_DENSE_DIFFERENCES = 300  # variables; for more, it pays to find the Hessian's pattern first
_TO_A_GENERIC_POINT = 1e-2  # a relative move from the start, whose zeros would hide that pattern


class _Family:
    """What runs have worked out for a problem, which also holds for its updates."""

    def __init__(self) -> None:
        self.rows: dict[bytes, Any] = {}  # of the standard form, by the kinds of the limits
        self._names: dict[str, tuple[str, ...]] = {}
        self.patterns: dict[str, Any] = {}  # of the latest sparse Jacobian and Hessian

    def default_names(self, stem: str, count: int) -> tuple[str, ...]:
        if stem not in self._names:
            self._names[stem] = coerce.names(stem, None, count, stem)
        return self._names[stem]

    def __reduce__(self) -> tuple[Any, ...]:
        return _Family, ()


class Problem:
    """Minimize f(x) subject to constraint_lower ≤ c(x) ≤ constraint_upper, lower ≤ x ≤ upper.

    The Lagrangian is f + y·c + z·x, so a multiplier is positive at an upper limit and negative
    at a lower one. The functions are called only within the bounds, each with its own copy of x.

    Parameters
    ----------
    objective, constraints
        f(x), a number, and c(x), a vector.
    x0
        The starting point. It may lie outside the bounds.
    gradient, jacobian, hessian
        ∇f(x), the m×n matrix c′(x), and `hessian(x, y)`, the whole symmetric Hessian of
        f + y·c. Matrices may be dense or `scipy.sparse`. Those left out are differenced.
    constraint_lower, constraint_upper, lower, upper
        Scalars or vectors. Equal limits make an equality. The default is c(x) ≤ 0.
    variable_names, constraint_names
        Distinct names for reports; by default x[j] and c[i].
    maximize
        Maximize f. Results report f itself, and the multipliers of minimizing −f.
    complementarity
        A function from x to two vectors (G, H), for 0 ≤ G ⟂ H ≥ 0. Each pair adds three rows
        after the constraints: first every G, then every H, then every product G·H ≤ 0. The
        other arguments describe the constraints alone, and these rows are differenced.
    equilibrium
        A function F with a value for each variable, which is ≥ 0 at that variable's lower bound,
        ≤ 0 at its upper one, and 0 between them. That adds, last of all and differenced, the rows
        F[name], and for each finite bound a product F[name].lower or F[name].upper.
    multipliers
        A starting estimate of y.
    scaling
        Factors for `solve` to use instead of those that it would find.

    Examples
    --------
    >>> problem = Problem(lambda x: x @ x, [3, 1], constraints=lambda x: 1 - x[0])
    >>> problem.n, problem.m, problem.objective([1, 2])
    (2, 1, 5.0)
    """

    is_trusted = False  # whether the functions are mere expressions, safe to evaluate anywhere
    differencing = Differencing()
    thresholds: Thresholds | None = None  # that a run tries to meet too, once it has a solution
    stated_pairs = NO_PAIRS  # also those that `updated` has relaxed
    parameters: Vector = np.zeros(0)
    parameter_names: tuple[str, ...] = ()
    lifting: Callable[[], Lifted] | None = None
    added_rows = 0  # at the end of c, for `complementarity` and `equilibrium`
    _complementarity: Function | None = None
    _equilibrium: Function | None = None
    _box: Equilibrium | None = None  # the bounds to which that is complementary
    _added: Function | None = None  # the rows of those two, if they are mere functions

    def __init__(
        self,
        objective: Function,
        x0: ArrayLike,
        *,
        gradient: Function | None = None,
        constraints: Function | None = None,
        jacobian: Function | None = None,
        hessian: Function | None = None,
        constraint_lower: ArrayLike | None = -np.inf,
        constraint_upper: ArrayLike | None = 0.0,
        lower: ArrayLike | None = -np.inf,
        upper: ArrayLike | None = np.inf,
        variable_names: Iterable[str] | None = None,
        constraint_names: Iterable[str] | None = None,
        maximize: bool = False,
        multipliers: ArrayLike | None = None,
        scaling: Scaling | None = None,
        complementarity: Function | None = None,
        equilibrium: Function | None = None,
    ) -> None:
        self._complementarity, self._equilibrium = complementarity, equilibrium
        self._objective, self._gradient, self._hessian = objective, gradient, hessian
        self._constraints, self._jacobian = constraints, jacobian
        for name in (
            "objective",
            "gradient",
            "constraints",
            "jacobian",
            "hessian",
            "complementarity",
            "equilibrium",
        ):
            given = getattr(self, f"_{name}")
            if not callable(given) and (given is not None or name == "objective"):
                raise InputError(f"{name} must be a function, got {given!r:.60}")
        if constraints is None and jacobian is not None:
            raise InputError("jacobian was given without constraints")

        start = coerce.finite_vector("x0", x0)
        bounds = coerce.limits("", lower, upper, start.size)
        start, box = between(start, *bounds, _OFF_THE_BOUNDS), equilibrium and Equilibrium(*bounds)
        if complementarity or equilibrium:
            self._added = partial(_added_rows, complementarity, equilibrium, box)
        with np.errstate(all="ignore"):
            values = constraints(start.copy()) if constraints and start.size else ()
            added = self._added(start) if self._added and start.size else ()
        self._state(
            x0,
            coerce.vector("the result of constraints", values).size,
            pair_count=(len(added) - (box.size if box else 0)) // 3,
            box=box,
            constraint_lower=constraint_lower,
            constraint_upper=constraint_upper,
            lower=lower,
            upper=upper,
            variable_names=variable_names,
            constraint_names=constraint_names,
            maximize=maximize,
            multipliers=multipliers,
            scaling=scaling,
        )

    def _state(
        self,
        x0: ArrayLike,
        m: int,
        *,
        pair_count: int = 0,
        box: Equilibrium | None = None,
        constraint_lower: ArrayLike | None = -np.inf,
        constraint_upper: ArrayLike | None = 0.0,
        lower: ArrayLike | None = -np.inf,
        upper: ArrayLike | None = np.inf,
        variable_names: Iterable[str] | None = None,
        constraint_names: Iterable[str] | None = None,
        maximize: bool = False,
        multipliers: ArrayLike | None = None,
        scaling: Scaling | None = None,
    ) -> None:
        """Check and keep all but the functions. The pairs' rows follow the m constraints."""
        self.x0 = coerce.finite_vector("x0", x0)
        self.n, self.m = self.x0.size, m
        if not self.n:
            raise InputError("x0 is empty: a problem needs at least one variable")
        self.lower, self.upper = coerce.limits("", lower, upper, self.n)
        self.constraint_lower, self.constraint_upper = coerce.limits(
            "constraint_", constraint_lower, constraint_upper, m
        )
        if variable_names is not None:
            self.variable_names = coerce.names("variable_names", variable_names, self.n, "x")
        if constraint_names is not None or pair_count or box:
            self.constraint_names = coerce.names("constraint_names", constraint_names, m, "c")
        self.maximize = bool(maximize)
        self.multipliers = (
            None if multipliers is None else coerce.finite_vector("multipliers", multipliers, m)
        )
        if scaling is not None and not isinstance(scaling, Scaling):
            raise InputError(f"scaling must be a Scaling, got {scaling!r:.60}")
        if scaling is not None:
            scaling.factors(self.n, m)
        self.scaling, self.family = scaling, _Family()
        if pair_count or box:
            self._add_pairs(pair_count, box)
        if variable_names is not None or constraint_names is not None:
            coerce.require_distinct(self.variable_names + self.constraint_names)

    def _add_pairs(self, count: int, box: Equilibrium | None) -> None:
        m, added, self._box = self.m, 3 * count + (box.size if box else 0), box
        self.stated_pairs, self.added_rows, self.m = Pairs.after(m, count), added, m + added
        limits = [(self.constraint_lower, self.constraint_upper), row_limits(count)]
        self.constraint_names += row_names(count)
        if box:
            self.stated_pairs = box.after(self.stated_pairs, self.m)
            self.constraint_names += box.names(self.variable_names)
            limits.append(box.limits)
        self.constraint_lower, self.constraint_upper = np.concatenate(limits, axis=1)
        if self.multipliers is not None:
            self.multipliers = np.pad(self.multipliers, (0, added))
        if self.scaling is not None:
            own = self.scaling.factors(self.n, m)[self.n : -1]
            self.scaling = evolve(self.scaling, constraints=np.r_[own, np.full(added, np.nan)])

    @once
    def variable_names(self) -> tuple[str, ...]:
        return self.family.default_names("x", self.n)

    @once
    def constraint_names(self) -> tuple[str, ...]:
        return self.family.default_names("c", self.m)

    @once
    def family(self) -> _Family:
        return _Family()

    @property
    def limits(self) -> tuple[Vector, Vector]:
        """The lower and the upper limits of c(x) followed by x."""
        lower = np.concatenate((self.constraint_lower, self.lower))
        return lower, np.concatenate((self.constraint_upper, self.upper))

    @property
    def pairs(self) -> Pairs:
        """The complementarity pairs. One whose limits `updated` has loosened is none any more."""
        if not (pairs := self.stated_pairs):
            return pairs
        is_signed = pairs.least_sides(*self.limits)[0] >= 0
        return pairs.chosen(is_signed & (self.constraint_upper[pairs.products] == 0))

    def updated(
        self,
        *,
        x0: ArrayLike | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        constraint_lower: ArrayLike | None = None,
        constraint_upper: ArrayLike | None = None,
        parameters: ArrayLike | None = None,
    ) -> Self:
        """A new problem with other data, which shares this one's functions and leaves it as it is.

        What is left out stays, and an infinity removes a limit. `parameters` are all their values;
        or, from CasADi, a dict from some of their symbols to values. Limits for
        fewer rows than m, or one for all, leave the rows that `complementarity` added as they are.
        An `equilibrium` becomes complementary to the new bounds.

        Examples
        --------
        >>> problem = Problem(lambda x: x @ x, [3, 1], lower=0)
        >>> problem.updated(lower=[1, -np.inf]).lower, problem.lower
        (array([  1., -inf]), array([0., 0.]))
        """
        other = self._changed(x0, lower, upper, constraint_lower, constraint_upper, parameters)
        if self._box and (lower is not None or upper is not None):
            other._move_the_box(self._box)
        return other

    def _changed(self, *changes: ArrayLike | None) -> Self:
        x0, lower, upper, constraint_lower, constraint_upper, parameters = changes
        other = copy.copy(self)
        if parameters is not None:
            other._set_parameters(parameters)
        if x0 is not None:
            other.x0 = coerce.finite_vector("x0", x0, self.n)
        if lower is not None or upper is not None:
            bounds = _either(lower, self.lower), _either(upper, self.upper)
            other.lower, other.upper = coerce.limits("", *bounds, self.n)
            vars(other).pop("_sparse_hessian", None)  # a variable that was fixed showed no pattern
            vars(other).pop("_own_and_added", None)
        if constraint_lower is not None or constraint_upper is not None:
            other.constraint_lower, other.constraint_upper = coerce.limits(
                "constraint_",
                self._for_all_rows("constraint_lower", constraint_lower, other.constraint_lower),
                self._for_all_rows("constraint_upper", constraint_upper, other.constraint_upper),
                self.m,
            )
        return other

    def within(self, lower: Vector, upper: Vector) -> Self:
        """With other `limits`. An equilibrium stays complementary to the bounds that it had."""
        m = self.m
        return self._changed(None, lower[m:], upper[m:], lower[:m], upper[:m], None)

    @property
    def has_equilibrium(self) -> bool:
        """Whether it was stated with one, so that its bounds are part of its rows too."""
        return self._box is not None

    def _move_the_box(self, earlier: Equilibrium) -> None:
        """The equilibrium's products have the bounds in them, so they are formed anew."""
        box = Equilibrium(self.lower, self.upper)
        if not np.array_equal(box.has_product, earlier.has_product):
            raise InputError(
                "updated can move an equilibrium's bounds, but cannot add or remove one, or fix or "
                "free a variable, since that changes its rows; state the problem again"
            )
        others = self.stated_pairs.chosen(self.stated_pairs.products < self.m - box.size)
        self._box, self.stated_pairs, self.family = box, box.after(others, self.m), _Family()
        self._restate(box)

    def _restate(self, box: Equilibrium) -> None:
        self._added = partial(_added_rows, self._complementarity, self._equilibrium, box)

    def has_functions_of(self, other: "Problem") -> bool:
        """Whether the two differ in no more than their limits and their start."""
        return self.family is other.family and self.parameters is other.parameters

    def _for_all_rows(self, name: str, given: ArrayLike | None, own: Vector) -> ArrayLike:
        if given is None or not self.added_rows or np.size(given) == self.m:
            return _either(given, own)
        stated, absent = self.m - self.added_rows, np.inf if name.endswith("upper") else -np.inf
        return np.concatenate((coerce.limit(name, given, stated, absent), own[stated:]))

    def _set_parameters(self, values: ArrayLike) -> None:
        self.require_parameters()
        self.parameters = coerce.finite_vector("parameters", np.ravel(values), self.parameters.size)

    def require_parameters(self) -> None:
        if not self.parameters.size:
            raise InputError(
                "this problem has no parameters; from_casadi takes them under 'p', and from_numpy "
                "and from_jax as parameters="
            )

    @property
    def lifted(self) -> Lifted:
        """The functions with the parameters as further variables, in a problem that has any."""
        self.require_parameters()
        assert self.lifting is not None
        return self.lifting()

    def __repr__(self) -> str:
        return f"<Problem with {self.n} variables and {self.m} constraints>"

    def objective(self, x: ArrayLike) -> float:
        """f(x)."""
        return coerce.scalar("the result of objective", self._objective(np.array(x, float)))

    def constraints(self, x: ArrayLike) -> Vector:
        """c(x)."""
        if self._added:
            return np.concatenate([it.constraints(x) for it in self._own_and_added])
        if self._constraints is None:
            return np.zeros(0)
        values = self._constraints(np.array(x, float))
        return coerce.vector("the result of constraints", values, self.m)

    def gradient(self, x: ArrayLike) -> Vector:
        """∇f(x)."""
        if self._gradient is None:
            return self._difference(lambda at: np.array([self.objective(at)]), x).ravel()
        return coerce.vector("the result of gradient", self._gradient(np.array(x, float)), self.n)

    def jacobian(self, x: ArrayLike) -> Matrix:
        """c′(x), dense or sparse."""
        if not self.m:
            return np.zeros((0, self.n))
        if self._added:
            return stacked([it.jacobian(x) for it in self._own_and_added])
        if self._jacobian is None:
            return self._difference(self.constraints, x)
        values = self._jacobian(np.array(x, float))
        return coerce.matrix("the result of jacobian", values, (self.m, self.n))

    def hessian(self, x: ArrayLike, y: ArrayLike) -> Matrix:
        """The Hessian of f + y·c at x, dense or sparse."""
        if self._hessian is None:
            return self.differenced_hessian(x, y)
        if self._added:
            (own, added), y = self._own_and_added, np.asarray(y, float)
            return summed([own.hessian(x, y[: own.m]), added.hessian(x, y[own.m :])])
        matrix = self._hessian(np.array(x, float), np.array(y, float))
        return coerce.matrix("the result of hessian", matrix, (self.n, self.n))

    @property
    def has_hessian(self) -> bool:
        """Whether `hessian` needs no differences."""
        return self._hessian is not None

    def differenced_hessian(self, x: ArrayLike, y: ArrayLike) -> Matrix:
        """The same from differences of the first derivatives."""
        x, y = np.array(x, float), np.array(y, float)
        step = self.accuracy.precision ** (1 / 3 if self.accuracy.is_differenced else 1 / 2)
        gradient = self._lagrangian_gradient(y)
        if self.n <= _DENSE_DIFFERENCES:
            return differences.hessian(gradient, x, self.lower, self.upper, step)
        return self._sparse_hessian(gradient, x, step)

    @cached_property
    def accuracy(self) -> Accuracy:
        """How the derivatives are obtained, and whether the functions compute in float32."""
        x = inside(self, self.x0, _OFF_THE_BOUNDS)
        functions = self._objective, self._constraints, self._gradient
        types = [np.asarray(function(x.copy())).dtype for function in functions if function]
        units = [float(np.finfo(kind).eps) for kind in types if kind.kind == "f"]
        differenced = self._gradient is None, self._jacobian is None and self.m > 0
        if self._added:
            units += [it.accuracy.precision for it in self._own_and_added]
            differenced = differenced[0], True
        return Accuracy(max([EPSILON, *units]), *differenced)

    def uncertainty(self, x: Vector, y: Vector) -> Vector:
        """An estimate of the error in each entry of the gradient of f + y·c, in a run."""
        precision = self.accuracy.precision
        return np.full(self.n, 0.0 if precision == EPSILON else 10 * precision)

    def measured_differences(self, x: Vector) -> MeasuredDifferences | None:
        """The differenced derivatives at x with their errors, in a run that has any."""
        return None

    def sparsity(self) -> Matrix | None:
        """Which variables each constraint has, where that is known without evaluating."""
        return None

    def linear_rows(self) -> Mask:
        """Which constraints are known to be linear. A mere function's never are."""
        return np.zeros(self.m, bool)

    def pieces(self) -> tuple["Problem", list["Problem"]]:
        """The problems that hold the objective and each block of the constraints."""
        return self, [it for it in (self._own_and_added if self._added else [self]) if it.m]

    @cached_property
    def _own_and_added(self) -> list["Problem"]:
        """The problem without its pairs, and one of their rows alone."""
        box: dict[str, Any] = {"lower": self.lower, "upper": self.upper}
        own = {
            it: getattr(self, f"_{it}") for it in ("gradient", "constraints", "jacobian", "hessian")
        }
        return [
            Problem(self._objective, self.x0, **own, **box),
            Problem(_zero, self.x0, gradient=np.zeros_like, constraints=self._added, **box),
        ]

    def sharpen(self) -> bool:
        """Make the derivatives as accurate as they can be, and say whether they were not."""
        return False

    def _own_oracle(self) -> Any:
        """One that is faster than calling the five functions, if there is any."""
        return None

    def _difference(self, function: differences.Function, x: ArrayLike) -> Vector:
        step = self.accuracy.precision ** (1 / 3)
        return differences.jacobian(function, np.array(x, float), self.lower, self.upper, step)

    def _lagrangian_gradient(self, y: Vector) -> differences.Function:
        return lambda x: self.gradient(x) + y @ self.jacobian(x)

    @cached_property
    def _sparse_hessian(self) -> differences.SparseHessian:
        gradient = self._lagrangian_gradient(np.random.default_rng(0).uniform(1, 2, self.m))
        elsewhere = nudged(self, self.x0, _TO_A_GENERIC_POINT)
        return differences.SparseHessian(gradient, elsewhere, self.lower, self.upper)


def _added_rows(
    complementarity: Function | None, equilibrium: Function | None, box: Any, x: Vector
) -> Vector:
    rows = row_values(complementarity, x.copy()) if complementarity else np.zeros(0)
    if not equilibrium:
        return rows
    values = coerce.vector("the result of equilibrium", equilibrium(x.copy()))
    return np.concatenate((rows, box.rows(x, values, np.concatenate)))


def _zero(x: Vector) -> float:
    return 0.0


def _either(given: ArrayLike | None, own: Vector) -> ArrayLike:
    return own if given is None else given
