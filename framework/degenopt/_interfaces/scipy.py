"""`minimize`, with SciPy's arguments and result."""

import inspect
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from degenopt._arrays import Vector, largest
from degenopt._errors import InputError
from degenopt._local.conditions import DEFAULT_TOL
from degenopt._model import coerce
from degenopt._model.black_box import BlackBox
from degenopt._model.problem import Problem
from degenopt._model.sampled import Budget, Differencing
from degenopt._run.result import Record, Status
from degenopt._solve import solve

if TYPE_CHECKING:
    from degenopt._interfaces.scipy_problem import SciPyProblem

_CONSTRAINT_CALLS = {"constr_nfev": "fun", "constr_njev": "jac", "constr_nhev": "hess"}
_TRUST_CONSTR_ONLY = {  # its inner workings, so that a callback which logs them goes on working
    "method": "degenopt",
    **dict.fromkeys(("cg_niter", "cg_stop_cond"), 0),
    **dict.fromkeys("tr_radius constr_penalty barrier_tolerance barrier_parameter".split(), np.nan),
}


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: Any = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
    **more_options: Any,
) -> Any:
    """`scipy.optimize.minimize`, solved by degenopt. It also serves as SciPy's `method=`.

    `method` is one of degenopt's; a name of SciPy's means "auto". The options are `maxiter`,
    `maxfev`, `maxfun`, `disp`, `eps`, `finite_diff_rel_step`, `workers` and the keywords of
    `solve`. Those that tune one of SciPy's own methods draw a warning.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With `x`, `fun`, `jac`, `success`, `status` (0 on success), `message`, `nit`, `nfev`,
        `njev`, `nhev` and `maxcv`. The multipliers come in three forms: `constraint_multipliers`
        and `bound_multipliers` as in `Result`, `v` as trust-constr gives them, and `multipliers`
        as SLSQP does. `result` is the whole `Result`. trust-constr's fields are there too, and in
        a callback's state; `jac` stays the objective's gradient.

    Examples
    --------
    >>> above = {"type": "ineq", "fun": lambda x: x[0] + x[1] - 2}
    >>> found = minimize(lambda x: x @ x, [3, 0], constraints=above)
    >>> found.x.round(6), found.multipliers.round(6)
    (array([1., 1.]), array([2.]))
    """
    from scipy.optimize import OptimizeResult

    from degenopt._interfaces.scipy_options import sorted_out
    from degenopt._interfaces.scipy_problem import SciPyProblem

    given = {"method": method, "tol": tol, **(options or {}), **more_options}
    chosen = sorted_out(given, hess, coerce.finite_vector("x0", x0).size)
    args, began = args if isinstance(args, tuple) else (args,), time.perf_counter()
    with _spread_over(chosen.workers) as spread:
        differencing = Differencing(chosen.step, chosen.relative_step, spread=spread)
        problem = SciPyProblem(fun, x0, args, jac, hess, hessp, bounds, constraints, differencing)
        box = BlackBox(problem, Budget(evaluations=chosen.evaluations))

        def state(x: Vector, objective: float, y: Vector, z: Vector, iterations: int) -> Any:
            fields = _fields(problem, box, x, y, z, has_bounds=bounds is not None)
            fields["njev"] = problem.calls["fun" if jac is True else "jac"]
            fields["niter"] = iterations
            seconds = time.perf_counter() - began
            return OptimizeResult(
                x=x, fun=objective, nit=iterations, execution_time=seconds, **fields
            )

        adapted = None if callback is None else _adapted(callback, state, method)
        asked = chosen.keywords.get("tol", DEFAULT_TOL)
        is_too_tight = (
            not box.accuracy.is_exact and isinstance(asked, float) and 0 < asked < DEFAULT_TOL
        )
        if is_too_tight:
            chosen.keywords["tol"] = DEFAULT_TOL
        result = solve(box, callback=adapted, **chosen.keywords)
        y, z = result.constraint_multipliers, result.bound_multipliers
        found = state(result.x, result.objective, y, z, result.iterations)
    message = f"{result.status}: {result.message}"
    if is_too_tight:
        message += f" tol={asked:g} is tighter than these derivatives can confirm."
    status = list(Status).index(result.status)
    found.update(success=result.success, status=status, message=message, result=result)
    return found


@contextmanager
def _spread_over(workers: int | Callable[..., Iterable[Any]]) -> Iterator[Any]:
    """A count of workers means threads, since processes could not be sent a lambda."""
    if callable(workers) or workers == 1:
        yield map if workers == 1 else workers
        return
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(None if workers == -1 else workers) as pool:
        yield pool.map


def _fields(
    problem: "SciPyProblem", box: BlackBox, x: Vector, y: Vector, z: Vector, has_bounds: bool
) -> dict[str, Any]:
    """What SciPy's methods say of a point, from what the run remembers."""
    with np.errstate(all="ignore"):
        values, gradient = box.constraints(x), box.gradient(x)
        slopes = gradient + y @ box.jacobian(x) + np.nan_to_num(z)
    violations = np.r_[0.0, problem.constraint_lower - values, values - problem.constraint_upper]
    return {
        "jac": gradient,
        "grad": gradient,
        "lagrangian_grad": slopes,
        "optimality": largest(slopes),
        "constr": problem.split(values) + [x] * has_bounds,
        "constr_violation": float(violations.max()),
        "maxcv": float(violations.max()),
        "constraint_multipliers": y,
        "bound_multipliers": z,
        "v": problem.split(y) + [z] * has_bounds,
        "multipliers": _as_slsqp(problem.parts, problem.split(y)),
        "nfev": problem.calls["fun"],
        "nhev": problem.calls["hess"],
        **{
            field: [calls[name] for calls in problem.constraint_calls] + [0] * has_bounds
            for field, name in _CONSTRAINT_CALLS.items()
        },
        **_TRUST_CONSTR_ONLY,
    }


def _adapted(
    callback: Callable[..., Any], state: Callable[..., Any], method: Any
) -> Callable[[Record], object]:
    """SciPy tells a callback's three forms apart by its signature, and by the method."""
    if not callable(callback):
        raise InputError(f"callback must be a function, got {callback!r:.60}")
    try:
        parameters = dict(inspect.signature(callback).parameters)
    except ValueError:
        parameters = {}
    needed = sum(
        it.default is it.empty and it.kind <= it.POSITIONAL_OR_KEYWORD for it in parameters.values()
    )
    has_room = len(parameters) > 1 or any(
        it.kind is it.VAR_POSITIONAL for it in parameters.values()
    )
    takes_state = needed == 2 or (has_room and str(method).lower() == "trust-constr")

    def adapted(record: Record) -> object:
        x = record.x.copy()
        if list(parameters) != ["intermediate_result"] and not takes_state:
            callback(x)
            return None
        whole = state(x, record.objective, *record.multipliers or (), record.iteration)
        if takes_state:
            return callback(x, whole)
        callback(intermediate_result=whole)
        return None

    return adapted


def _as_slsqp(parts: list[Problem], multipliers: list[Vector]) -> Vector:
    """Equalities first; each inequality as c ≥ 0 with a nonnegative multiplier."""
    equalities, inequalities = [], []
    for part, y in zip(parts, multipliers, strict=True):
        equal = part.constraint_lower == part.constraint_upper
        equalities.append(-y[equal])
        inequalities.append(np.maximum(-y, 0.0)[~equal & np.isfinite(part.constraint_lower)])
        inequalities.append(np.maximum(y, 0.0)[~equal & np.isfinite(part.constraint_upper)])
    return np.concatenate([[], *equalities, *inequalities])
