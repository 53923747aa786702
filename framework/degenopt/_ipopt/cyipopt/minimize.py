"""cyipopt's `minimize_ipopt`."""

import sys
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import optimize, sparse

from degenopt._errors import InputError, unknown
from degenopt._interfaces.scipy_problem import SciPyProblem
from degenopt._ipopt.cyipopt.problem import INF, OptionError, information
from degenopt._ipopt.options import understood
from degenopt._ipopt.outcome import outcome_of
from degenopt._model import coerce
from degenopt._model.black_box import BlackBox
from degenopt._model.sampled import Budget, Differencing
from degenopt._run.result import Status

_UPPER_LIMITS = {"eq": 0.0, "ineq": np.inf}
_SCIPYS_NAMES = {"disp": "print_level", "maxiter": "max_iter"}


def minimize_ipopt(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    method: Any = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Any = None,
    options: Mapping[str | bytes, Any] | None = None,
) -> Any:
    """As in cyipopt, a `method` asks for that one of SciPy's, and the options are Ipopt's."""
    x0, args = coerce.vector("x0", x0), args if isinstance(args, tuple) else (args,)
    fun, jac, hess, hessp = (_with(it, (), kwargs) for it in (fun, jac, hess, hessp))
    is_one = isinstance(constraints, Mapping) or not hasattr(constraints, "__iter__")
    constraints = [_constraint(it) for it in ([constraints] if is_one else constraints)]
    hess = hess if method else _mirrored(hess)
    arguments = jac, hess, hessp, _bounds(bounds, x0.size), constraints
    if method is not None:
        return optimize.minimize(fun, x0, args, method, *arguments, tol, callback, options)
    if callback is not None:
        raise NotImplementedError("minimize_ipopt takes no callback; degenopt.minimize does")

    given = {_text(name): _text(it) for name, it in (options or {}).items()}
    renamed = {new: given.pop(old) for old, new in _SCIPYS_NAMES.items() if old in given}
    given = {"print_level": 0} | ({} if tol is None else {"tol": tol}) | renamed | given
    step = given.pop("eps", None)
    try:
        chosen = understood(given | {"print_level": int(given["print_level"])}, True, True)
    except InputError as error:
        raise OptionError(str(error)) from None
    differencing = Differencing(None if step is None else np.full(x0.size, step))
    problem = SciPyProblem(fun, x0, args, *arguments, differencing)
    problem.maximize = chosen.maximizes
    sys.stdout.write(chosen.notice)
    outcome = outcome_of(BlackBox(problem, Budget()), chosen, sys.stdout)
    if outcome.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    info = information(outcome, x0, problem.m, -1.0 if chosen.maximizes else 1.0)
    return optimize.OptimizeResult(
        x=info["x"],
        success=info["status"] == 0,
        status=info["status"],
        message=info["status_msg"],
        fun=info["obj_val"],
        info=info,
        nfev=problem.calls["fun"],
        njev=problem.calls["fun" if jac is True else "jac"],
        nit=outcome.result.iterations if outcome.result else 0,
    )


def _text(value: Any) -> Any:
    return value.decode() if isinstance(value, bytes) else value


def _with(function: Any, args: Any, kwargs: Mapping[str, Any] | None) -> Any:
    if not (callable(function) and (len(args) or kwargs)):
        return function
    return lambda *first: function(*first, *args, **(kwargs or {}))


def _mirrored(hessian: Any) -> Any:
    """Ipopt reads only the lower triangle, so the other may be left empty."""

    def whole(*arguments: Any) -> Any:
        given = hessian(*arguments)
        lower = sparse.tril(given if sparse.issparse(given) else np.atleast_2d(given))
        return lower + sparse.tril(lower, -1).T

    return whole if callable(hessian) else hessian


def _bounds(given: Any, n: int) -> Any:
    """One pair may stand for all, and None or NaN for no bound."""
    if given is None:
        return None
    try:
        both = (given.lb, given.ub) if hasattr(given, "lb") else np.atleast_2d(given).T
        lower, upper = (np.broadcast_to(np.array(it, float), n) for it in both)
    except ValueError:
        raise InputError(f"bounds must be pairs of numbers, one for all or {n}") from None
    return optimize.Bounds(
        np.where(lower > -INF, lower, -np.inf), np.where(upper < INF, upper, np.inf)
    )


def _constraint(given: Any) -> Any:
    """A dictionary of cyipopt's may also have "kwargs", "hess", and True for "jac"."""
    if not isinstance(given, Mapping):
        return given
    if (kind := str(given.get("type")).lower()) not in _UPPER_LIMITS:
        raise unknown("type of constraint", kind, _UPPER_LIMITS)
    extra = given.get("args", ()), given.get("kwargs")
    fun, jac, hess = (_with(given.get(it), *extra) for it in ("fun", "jac", "hess"))
    hess = _mirrored(hess)
    if jac is True:
        whole = fun
        both = lru_cache(1)(lambda point: whole(np.frombuffer(point).copy()))
        fun, jac = (lambda x: both(x.tobytes())[0]), (lambda x: both(x.tobytes())[1])
    derivatives = {name: it for name, it in (("jac", jac), ("hess", hess)) if it}
    return optimize.NonlinearConstraint(fun, 0.0, _UPPER_LIMITS[kind], **derivatives)
