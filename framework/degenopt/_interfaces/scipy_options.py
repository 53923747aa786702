"""The options of SciPy's methods: each is honoured or draws a warning."""

import math
import warnings
from collections.abc import Callable, Iterable
from numbers import Integral, Real
from typing import Any, NamedTuple

from scipy import optimize

from degenopt._arrays import Vector
from degenopt._errors import InputError, unknown
from degenopt._model import coerce
from degenopt._solve import OPTIONS

_RENAMED = {"maxiter": "max_iterations", "disp": "verbose"}
_HONOURED = "eps", "finite_diff_rel_step", "maxfev", "maxfun", "workers"
_SCIPY_METHODS = """nelder-mead powell cg bfgs newton-cg l-bfgs-b tnc cobyla cobyqa slsqp
    trust-constr dogleg trust-ncg trust-exact trust-krylov""".split()
_IGNORED = """accuracy adaptive barrier_tol c1 c2 catol direc eta f_target factorization_method
    fatol feasibility_tol final_tr_radius ftol gtol hess_inv0 inexact initial_barrier_parameter
    initial_barrier_tolerance initial_constr_penalty initial_simplex initial_tr_radius
    initial_trust_radius iprint max_trust_radius maxCGit maxcor maxls mesg_num minfev norm offset
    rescale return_all rhobeg scale sparse_jacobian stepmx subproblem_maxiter xatol xrtol
    xtol""".split()


class ScipyOptions(NamedTuple):
    keywords: dict[str, Any]
    """For `solve`."""
    step: Vector | None
    relative_step: Vector | None
    evaluations: float
    workers: int | Callable[..., Iterable[Any]]


def sorted_out(options: dict[str, Any], hess: Any, size: int) -> ScipyOptions:
    keywords: dict[str, Any] = {}
    for name, value in options.items():
        if name in _IGNORED:
            message = f"degenopt ignores SciPy's option {name!r}"
            warnings.warn(message, optimize.OptimizeWarning, stacklevel=3)
        elif name not in (*_RENAMED, *_HONOURED, *OPTIONS):
            raise unknown("option", name, [*_RENAMED, *_HONOURED, *OPTIONS])
        elif value is not None and name not in _HONOURED:
            keywords[_RENAMED.get(name, name)] = value
    if str(keywords.get("method")).lower() in _SCIPY_METHODS:
        del keywords["method"]
    if isinstance(hess, optimize.HessianUpdateStrategy):
        keywords.setdefault("hessian_model", "sr1" if isinstance(hess, optimize.SR1) else "bfgs")
    elif isinstance(hess, str):
        keywords.setdefault("hessian_model", "differences")
    steps = (_step(name, options.get(name), size) for name in ("eps", "finite_diff_rel_step"))
    limit = min(_limit(name, options.get(name)) for name in ("maxfev", "maxfun"))
    workers = 1 if options.get("workers") is None else options["workers"]
    workers = int(workers) if isinstance(workers, Integral) else workers
    is_count = isinstance(workers, int) and (workers > 0 or workers == -1)
    if not (callable(workers) or (is_count)):
        raise InputError(f"workers must be a map-like function, a count or -1; got {workers!r:.60}")
    return ScipyOptions(keywords, next(steps), next(steps), limit, workers)


def _step(name: str, value: Any, size: int) -> Vector | None:
    if value is None:
        return None
    steps = coerce.finite_vector(name, value)
    if steps.size not in (1, size) or not (steps > 0).all():
        raise InputError(
            f"{name} must be positive: one number, or one for each of {size} variables"
        )
    return steps


def _limit(name: str, value: Any) -> float:
    if value is not None and not (isinstance(value, Real) and float(value) >= 1):
        raise InputError(f"{name} must be a number of evaluations ≥ 1, got {value!r}")
    return math.inf if value is None else float(value)
