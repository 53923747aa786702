"""The nonlinear program as the user states it."""

import copy
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from degenopt._arrays import EPSILON, Matrix, Vector, generic
from degenopt._errors import InputError
from degenopt._model import coerce, differences
from degenopt._model.accuracy import Accuracy, Differences
from degenopt._model.sampled import Differencing
from degenopt._model.scaling import Scaling

Function = Callable[..., Any]


class _Family:
    """What a problem and its updates have in common, as a key to what runs have learnt of them."""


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
    ) -> None:
        self._objective, self._gradient, self._hessian = objective, gradient, hessian
        self._constraints, self._jacobian = constraints, jacobian
        for name in ("objective", "gradient", "constraints", "jacobian", "hessian"):
            given = getattr(self, f"_{name}")
            if not callable(given) and (given is not None or name == "objective"):
                raise InputError(f"{name} must be a function, got {given!r:.60}")
        if constraints is None and jacobian is not None:
            raise InputError("jacobian was given without constraints")

        self._state(
            x0,
            None,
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
        m: int | None,
        *,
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
        """Check and keep all but the functions. If m is None, one call of theirs finds it."""
        self.x0 = coerce.finite_vector("x0", x0)
        self.n = self.x0.size
        if not self.n:
            raise InputError("x0 is empty: a problem needs at least one variable")
        self.lower, self.upper = coerce.limits("", lower, upper, self.n)
        if m is None:
            with np.errstate(all="ignore"):
                values = self._constraints(inside(self, self.x0, 1e-8)) if self._constraints else ()
            m = coerce.vector("the result of constraints", values).size
        self.m = m
        self.constraint_lower, self.constraint_upper = coerce.limits(
            "constraint_", constraint_lower, constraint_upper, m
        )
        self.variable_names = coerce.names("variable_names", variable_names, self.n, "x")
        self.constraint_names = coerce.names("constraint_names", constraint_names, m, "c")
        if variable_names is not None or constraint_names is not None:
            coerce.require_distinct(self.variable_names + self.constraint_names)
        self.maximize = bool(maximize)
        self.multipliers = (
            None if multipliers is None else coerce.finite_vector("multipliers", multipliers, m)
        )
        if scaling is not None and not isinstance(scaling, Scaling):
            raise InputError(f"scaling must be a Scaling, got {scaling!r:.60}")
        if scaling is not None:
            scaling.factors(self.n, m)
        self.scaling, self.family = scaling, _Family()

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

        What is left out stays, and an infinity removes a limit. `parameters` are a CasADi
        problem's: all their values, or a dict from some of their symbols to values.

        Examples
        --------
        >>> problem = Problem(lambda x: x @ x, [3, 1], lower=0)
        >>> problem.updated(lower=[1, -np.inf]).lower, problem.lower
        (array([  1., -inf]), array([0., 0.]))
        """
        other = copy.copy(self)
        if parameters is not None:
            other._set_parameters(parameters)
        if x0 is not None:
            other.x0 = coerce.finite_vector("x0", x0, self.n)
        if lower is not None or upper is not None:
            bounds = _either(lower, self.lower), _either(upper, self.upper)
            other.lower, other.upper = coerce.limits("", *bounds, self.n)
            vars(other).pop("_sparse_hessian", None)  # a variable that was fixed showed no pattern
        if constraint_lower is not None or constraint_upper is not None:
            other.constraint_lower, other.constraint_upper = coerce.limits(
                "constraint_",
                _either(constraint_lower, other.constraint_lower),
                _either(constraint_upper, other.constraint_upper),
                self.m,
            )
        return other

    def _set_parameters(self, values: ArrayLike) -> None:
        raise InputError("this problem has no parameters; from_casadi takes them under 'p'")

    def __repr__(self) -> str:
        return f"<Problem with {self.n} variables and {self.m} constraints>"

    def objective(self, x: ArrayLike) -> float:
        """f(x)."""
        return coerce.scalar("the result of objective", self._objective(np.array(x, float)))

    def constraints(self, x: ArrayLike) -> Vector:
        """c(x)."""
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
        if self._jacobian is None:
            return self._difference(self.constraints, x)
        values = self._jacobian(np.array(x, float))
        return coerce.matrix("the result of jacobian", values, (self.m, self.n))

    def hessian(self, x: ArrayLike, y: ArrayLike) -> Matrix:
        """The Hessian of f + y·c at x, dense or sparse."""
        if self._hessian is None:
            return self.differenced_hessian(x, y)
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
        if self.n <= 300:
            return differences.hessian(gradient, x, self.lower, self.upper, step)
        return self._sparse_hessian(gradient, x, step)

    @cached_property
    def accuracy(self) -> Accuracy:
        """How the derivatives are obtained, and whether the functions compute in float32."""
        x = inside(self, self.x0, 1e-8)
        functions = self._objective, self._constraints, self._gradient
        types = [np.asarray(function(x.copy())).dtype for function in functions if function]
        units = [float(np.finfo(kind).eps) for kind in types if kind.kind == "f"]
        differenced = self._gradient is None, self._jacobian is None and self.m > 0
        return Accuracy(max([EPSILON, *units]), *differenced)

    def uncertainty(self, x: Vector, y: Vector) -> Vector:
        """An estimate of the error in each entry of the gradient of f + y·c, in a run."""
        precision = self.accuracy.precision
        return np.full(self.n, 0.0 if precision == EPSILON else 10 * precision)

    def measured_differences(self, x: Vector) -> Differences | None:
        """The differenced derivatives at x with their errors, in a run that has any."""
        return None

    def sparsity(self) -> Matrix | None:
        """Which variables each constraint has, where that is known without evaluating."""
        return None

    def pieces(self) -> tuple["Problem", list["Problem"]]:
        """The problems that hold the objective and each block of the constraints."""
        return self, [self] if self.m else []

    def sharpen(self) -> bool:
        """Make the derivatives as accurate as they can be, and say whether they were not."""
        return False

    def _difference(self, function: differences.Function, x: ArrayLike) -> Vector:
        step = self.accuracy.precision ** (1 / 3)
        return differences.jacobian(function, np.array(x, float), self.lower, self.upper, step)

    def _lagrangian_gradient(self, y: Vector) -> differences.Function:
        return lambda x: self.gradient(x) + y @ self.jacobian(x)

    @cached_property
    def _sparse_hessian(self) -> differences.SparseHessian:
        gradient = self._lagrangian_gradient(np.random.default_rng(0).uniform(1, 2, self.m))
        elsewhere = nudged(self, self.x0, 1e-2)
        return differences.SparseHessian(gradient, elsewhere, self.lower, self.upper)


def _either(given: ArrayLike | None, own: Vector) -> ArrayLike:
    return own if given is None else given


def inside(problem: Problem, x: Vector, margin: float) -> Vector:
    """The nearest point that keeps a relative margin from each bound."""
    lower, upper = problem.lower, problem.upper
    x = np.minimum(np.maximum(x, lower), upper)
    gap = margin * np.minimum(np.maximum(1.0, np.abs(x)), upper - lower)
    return np.asarray(np.minimum(np.maximum(x, lower + gap), upper - gap))


def nudged(problem: Problem, x: Vector, size: float, seed: int = 0) -> Vector:
    """A generic point within the bounds, at a relative distance of about `size` from x."""
    x = inside(problem, x, size)
    room = np.minimum(np.maximum(1.0, np.abs(x)), problem.upper - problem.lower)
    return inside(problem, x + size * room * generic(x.size, seed), size / 10)
