"""A `Problem` from the arguments of `scipy.optimize.minimize`."""

import copy
import difflib
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from attrs import evolve
from scipy import optimize, sparse
from scipy.sparse.linalg import LinearOperator

from degenopt._arrays import Mask, Matrix, Vector, stacked, summed
from degenopt._errors import InputError, unknown
from degenopt._model import coerce
from degenopt._model.accuracy import Accuracy
from degenopt._model.problem import Problem
from degenopt._model.sampled import Differencing

Function = Callable[..., Any]
_SCHEMES = ("2-point", "3-point", "cs")
_DICT_KEYS = ("type", "fun", "jac", "args")


class SciPyProblem(Problem):
    """The objective and each constraint are problems of their own, which are stacked here.

    So each has its own derivatives or differences, and an error names the one at fault.
    """

    def __init__(
        self,
        fun: Function,
        x0: Any,
        args: tuple[Any, ...],
        jac: Any,
        hess: Any,
        hessp: Function | None,
        bounds: Any,
        constraints: Any,
        differencing: Differencing,
    ) -> None:
        x0 = coerce.finite_vector("x0", x0)
        box: dict[str, Any] = dict(zip(("lower", "upper"), _bounds(bounds, x0.size), strict=True))
        self.calls: Counter[str] = Counter()
        if not callable(fun):
            raise InputError(f"fun must be a function, got {fun!r:.60}")
        value = self._counted("fun", fun, args)
        if jac is True:
            both = _paired(value)
            value, gradient = (lambda x: both(x)[0]), (lambda x: both(x)[1])
        else:
            gradient = _derivative("jac", jac) and self._counted("jac", jac, args)
        curvature = None
        if _derivative("hess", hess):
            whole = self._counted("hess", hess, args)
            curvature = lambda x, _: _matrix(whole(x))  # noqa: E731
        elif _derivative("hessp", hessp) and hessp:
            product = self._counted("hess", hessp, args)
            curvature = lambda x, _: _from_products(product, x)  # noqa: E731
        self._goal = Problem(value, x0, gradient=gradient, hessian=curvature, **box)
        self._goal.differencing = differencing

        if isinstance(constraints, Mapping) or not isinstance(constraints, Iterable):
            constraints = () if constraints is None else (constraints,)
        constraints = list(constraints)
        self._is_linear = [isinstance(it, optimize.LinearConstraint) for it in constraints]
        self.parts: list[Problem] = []
        self.constraint_calls: list[Counter[str]] = []
        for i, given in enumerate(constraints):
            self.constraint_calls.append(calls := Counter[str]())
            arguments = given, x0, box, differencing, calls
            self.parts.append(_blaming(f"constraints[{i}]", _constraint, *arguments))
        self._ends = np.cumsum([part.m for part in self.parts], dtype=np.intp)
        super().__init__(
            lambda x: _blaming("fun", self._goal.objective, x),
            x0,
            gradient=lambda x: _blaming("jac", self._goal.gradient, x),
            constraints=lambda x: np.concatenate([[], *self._each("constraints", x)]),
            jacobian=self._stacked_jacobian,
            hessian=self._summed_hessian,
            constraint_lower=np.concatenate([[], *(it.constraint_lower for it in self.parts)]),
            constraint_upper=np.concatenate([[], *(it.constraint_upper for it in self.parts)]),
            **box,
        )
        self.accuracy = Accuracy(
            max(part.accuracy.precision for part in (self._goal, *self.parts)),
            self._goal.accuracy.is_differenced,
            any(part.accuracy.is_differenced for part in self.parts),
        )

    @property
    def has_hessian(self) -> bool:
        """The objective's decides, since a constraint's alone would be a small part of it."""
        return self._goal.has_hessian

    def linear_rows(self) -> Mask:
        return np.repeat(np.array(self._is_linear, bool), [it.m for it in self.parts])

    def pieces(self) -> tuple[Problem, list[Problem]]:
        blocks = [_Blamed(part, f"constraints[{i}]") for i, part in enumerate(self.parts)]
        return _Blamed(self._goal, "fun", "jac"), list(blocks)

    def split(self, y: Vector) -> list[Vector]:
        """One array for each of the user's constraints."""
        return np.split(y, self._ends)[:-1]

    def _counted(self, name: str, function: Function, args: tuple[Any, ...]) -> Function:
        return _Latest(function, args, self.calls, name)

    def _each(self, method: str, x: Vector) -> list[Any]:
        parts = enumerate(self.parts)
        return [_blaming(f"constraints[{i}]", getattr(part, method), x) for i, part in parts]

    def _stacked_jacobian(self, x: Vector) -> Matrix:
        return stacked(self._each("jacobian", x))

    def _summed_hessian(self, x: Vector, y: Vector) -> Matrix:
        terms = [_blaming("hess", self._goal.hessian, x, ())]
        for i, (part, weights) in enumerate(zip(self.parts, self.split(y), strict=True)):
            if weights.any():
                terms.append(_blaming(f"constraints[{i}]", part.hessian, x, weights))
        return summed(terms)


class _Latest:
    """A function with its further arguments, counted, and not called again at the same point."""

    def __init__(self, function: Function, args: Any, calls: Counter[str], name: str) -> None:
        self._function, self._args, self._calls, self._name = function, args, calls, name
        self._last: tuple[list[bytes], Any] = [], None

    def __call__(self, *values: Vector) -> Any:
        key, last = [it.tobytes() for it in values], self._last
        if key != last[0]:
            self._calls[self._name] += 1
            last = self._last = key, copy.copy(self._function(*values, *self._args))
        return last[1]


def _paired(function: Function) -> Function:
    def call(x: Vector) -> Any:
        pair = function(x)
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise InputError("with jac=True, fun must return (value, gradient)")
        return pair

    return call


class _Blamed(Problem):
    """A piece of the problem whose errors name the argument that it came from."""

    def __init__(self, piece: Problem, name: str, derivative: str = "") -> None:
        self._piece, self._name, self._derivative = piece, name, derivative or name
        self.m, self.accuracy, self.differencing = piece.m, piece.accuracy, piece.differencing

    def objective(self, x: Any) -> Any:
        return _blaming(self._name, self._piece.objective, x)

    def constraints(self, x: Any) -> Any:
        return _blaming(self._name, self._piece.constraints, x)

    def gradient(self, x: Any) -> Any:
        return _blaming(self._derivative, self._piece.gradient, x)

    def jacobian(self, x: Any) -> Any:
        return _blaming(self._derivative, self._piece.jacobian, x)


def _blaming(argument: str, function: Function, *values: Any) -> Any:
    try:
        return function(*values)
    except InputError as error:
        raise InputError(f"{argument}: {error}") from None


def _derivative(name: str, given: Any) -> Any:
    """The function, or None where SciPy would approximate it."""
    if isinstance(given, optimize.HessianUpdateStrategy) or given is None or given is False:
        return None
    if callable(given):
        return given
    if isinstance(given, str) and given in _SCHEMES:
        return None
    raise InputError(
        f"{name} must be a function or one of {', '.join(_SCHEMES)}; got {given!r:.60}"
    )


def _matrix(value: Any) -> Any:
    return value @ np.eye(value.shape[1]) if isinstance(value, LinearOperator) else value


def _from_products(product: Function, x: Vector) -> Matrix:
    """The Hessian, one column at a time, without ever holding its zeros."""
    values, columns = [], []
    for j in range(x.size):
        row = coerce.vector(
            "the result of hessp", product(x.copy(), np.eye(1, x.size, j)[0]), x.size
        )
        columns.append(np.flatnonzero(row))
        values.append(row[columns[-1]])
    starts = np.cumsum([0, *map(len, columns)])
    return sparse.csr_array(
        (np.concatenate(values), np.concatenate(columns), starts), (x.size,) * 2
    )


def _bounds(bounds: Any, size: int) -> tuple[Vector, Vector]:
    if bounds is None:
        lower = upper = None
    elif isinstance(bounds, optimize.Bounds):
        lower, upper = bounds.lb.tolist(), bounds.ub.tolist()
    else:
        try:
            lower, upper = ([_limit(it) for it in side] for side in zip(*bounds, strict=True))
        except (TypeError, ValueError):
            raise InputError(
                "bounds must be a Bounds, or a (low, high) pair for each variable"
            ) from None
    limits: tuple[Vector, Vector] = _blaming("bounds", coerce.limits, "", lower, upper, size)
    return limits


def _limit(value: Any) -> Any:
    return value.item() if isinstance(value, np.ndarray) and value.size == 1 else value


def _constraint(
    given: Any, x0: Vector, box: dict[str, Any], differencing: Differencing, calls: Counter[str]
) -> Problem:
    if np.any(getattr(given, "keep_feasible", False)):
        _warn("degenopt ignores keep_feasible: only the bounds hold at every point evaluated")
    hessian: Function | None = None
    jac: Function | None
    pattern = None
    if isinstance(given, optimize.LinearConstraint):
        matrix = coerce.matrix("A", given.A, (given.A.shape[0], x0.size))
        flat = sparse.csr_array((x0.size, x0.size))
        fun, jac, hessian = (lambda x: matrix @ x), (lambda _: matrix), (lambda *_: flat)
        lower, upper = given.lb, given.ub
    elif isinstance(given, optimize.NonlinearConstraint):
        fun, jac, lower, upper = given.fun, _derivative("jac", given.jac), given.lb, given.ub
        if _derivative("hess", given.hess):
            hessian = lambda x, y: _matrix(given.hess(x, y))  # noqa: E731
        if (step := given.finite_diff_rel_step) is not None:
            differencing = evolve(differencing, step=None, relative_step=np.asarray(step, float))
        pattern = given.finite_diff_jac_sparsity
    elif isinstance(given, Mapping):
        for key in given.keys() - _DICT_KEYS:  # SciPy ignores them too, but one may be misspelt
            if near := difflib.get_close_matches(str(key), _DICT_KEYS, 1, 0.5):
                _warn(f"degenopt ignores a constraint's key {key!r}; did you mean {near[0]!r}?")
        kind, args = str(given.get("type")).lower(), given.get("args", ())
        if kind not in ("eq", "ineq"):
            raise unknown("type", given.get("type"), ("eq", "ineq"))
        if not callable(given.get("fun")):
            raise InputError("'fun' must be a function")
        fun = lambda x: given["fun"](x, *args)  # noqa: E731
        jac = _derivative("jac", given.get("jac")) and (lambda x: given["jac"](x, *args))
        lower, upper = 0.0, 0.0 if kind == "eq" else np.inf
    else:
        raise InputError(f"expected a dict, LinearConstraint or NonlinearConstraint: {given!r:.60}")
    block = Problem(
        lambda _: 0.0,
        x0,
        gradient=np.zeros_like,
        constraints=_Latest(fun, (), calls, "fun"),
        jacobian=jac and _Latest(jac, (), calls, "jac"),
        hessian=hessian and _Latest(hessian, (), calls, "hess"),
        constraint_lower=lower,
        constraint_upper=upper,
        **box,
    )
    if pattern is not None and np.shape(pattern) != (block.m, block.n):
        _warn(f"degenopt ignores finite_diff_jac_sparsity, whose shape is not {block.m, block.n}")
    elif pattern is not None:
        differencing = evolve(differencing, pattern=sparse.csr_array(pattern))
    block.differencing = evolve(differencing, spread=map)
    return block


def _warn(message: str) -> None:
    warnings.warn(message, optimize.OptimizeWarning, stacklevel=7)
