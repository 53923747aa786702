"""`solve`: check the arguments, then hand over to the driver."""

import inspect
import math
import sys
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, TextIO

import numpy as np
from numpy.typing import ArrayLike

from degenopt._display import IterationTable
from degenopt._errors import InputError, unknown
from degenopt._form.scaler import Scaler
from degenopt._method.changes import with_changes
from degenopt._method.chosen import chosen_components, named, plain, warn_of_idle
from degenopt._method.context import Context
from degenopt._method.method import Method
from degenopt._method.roles import ROLES
from degenopt._model.problem import Problem
from degenopt._model.scaling import Scaling
from degenopt._run.driver import Driver
from degenopt._run.result import Record, Result
from degenopt._run.start import first_iterate, stated_point


def solve(
    problem: Problem,
    method: Method | str = "auto",
    *,
    tol: float = 1e-8,
    max_iterations: int = 3000,
    time_limit: float | None = None,
    x0: ArrayLike | Result | None = None,
    multipliers: ArrayLike | None = None,
    bound_multipliers: ArrayLike | None = None,
    callback: Callable[[Record], object] | None = None,
    verbose: bool | TextIO = False,
    identify: bool = False,
    scaling: Scaling | bool = True,
    assisted: bool = True,
    **components: Any,
) -> Result:
    """Find a local solution of a nonlinear program.

    Parameters
    ----------
    method
        "auto", "ssqpa", "ssqpa-local", "ssqp", "sqp", "interior-point",
        "augmented-lagrangian", another registered name, or a `Method`. For a problem without a
        Hessian "auto" is "black-box", unless `hessian_model="differences"`. A name may go on
        with changes, as in "ssqpa+adjuster=none+subproblem.sigma=0.5".
    tol
        The accuracy of a success, by the rule of `check_optimality`.
    max_iterations, time_limit
        At a limit (in seconds for the time), or at Ctrl-C, the best point so far is returned:
        the feasible one with the best objective or, failing that, the least violated one.
    x0, multipliers, bound_multipliers
        Where to start instead of the problem's own point. An earlier `Result` as `x0` gives all
        three. The multipliers of the bounds follow from the constraints' unless given.
    callback
        Called with each iteration's `Record`. Return True, or raise StopIteration, to stop.
    verbose
        Print a table of the iterations and a summary; to this stream, if it is one.
    identify
        Ask the active set estimator at every iterate, for the history.
    scaling
        True finds factors for the variables, the constraints and the objective, apart from those
        in the problem's own `scaling`. False turns that off, and a `Scaling` gives factors.
    assisted
        False runs the method alone, to study it: its algorithm is started once, in one scaling,
        and every iterate is its own. A success is judged by the same rule.
    **components
        Replacements by role, each an object or a registered name: `error_bound`, `active_set`,
        `adjuster`, `subproblem`, `globalization`, `algorithm`, `hessian_model`, `lp`, `qp`,
        `linear_solver`. One that is never called, or always fails, draws a `ComponentWarning`.

    Raises
    ------
    InputError
        Before iterating, if an argument or a function's result cannot be used.

    Examples
    --------
    The same constraint twice, so that the multipliers are not unique:

    >>> problem = Problem(lambda x: x @ x, [3, 1], constraints=lambda x: [1 - x[0], 1 - x[0]])
    >>> result = solve(problem)
    >>> result.success, result.x.round(6) + 0, result.constraint_multipliers.round(6)
    (True, array([1., 0.]), array([1., 1.]))
    """
    check_options(components, tol, max_iterations, time_limit, assisted)
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function, got {callback!r:.60}")
    if x0 is None and multipliers is None:
        multipliers = getattr(problem, "multipliers", None)
        if bound_multipliers is None:
            bound_multipliers = getattr(problem, "bound_multipliers", None)

    warm = multipliers is not None or isinstance(x0, Result)
    if isinstance(method, str) and "=" in method:
        method, components = with_changes(method, components)
    asked, components = named(components), {role: plain(it) for role, it in components.items()}
    method = _suited(method, problem, components)
    context = Context(
        method, tol=tol, time_limit=time_limit, warm=warm, assisted=assisted, **components
    )
    context.chosen = frozenset(chosen := chosen_components(method) | asked)
    table = None
    with np.errstate(all="ignore"):
        start = first_iterate(problem, x0, multipliers, bound_multipliers, context=context)
        start = context.scaled(start, Scaler(problem, scaling), stated_point(problem, x0))
        if verbose:
            stream: Any = verbose if hasattr(verbose, "write") else None
            callback = table = IterationTable(problem, callback, stream)
        driver = Driver(start, context, int(min(max_iterations, sys.maxsize)), callback, identify)
        if table:
            table.show(driver.start)
        result = driver.run()
    context.analysis.release()
    if table:
        table.summarize(result)
    warn_of_idle(chosen, context)
    return result


def _suited(method: Method | str, problem: Any, components: dict[str, Any]) -> Method | str:
    is_black_box = isinstance(problem, Problem) and not problem.has_hessian
    may_learn = components.get("hessian_model") not in ("exact", "differences")
    return "black-box" if method == "auto" and is_black_box and may_learn else method


OPTIONS = (*list(inspect.signature(solve).parameters)[1:-1], *ROLES)


def check_options(
    components: dict[str, Any],
    tol: Any,
    max_iterations: Any = 0,
    time_limit: Any = None,
    assisted: Any = True,
) -> None:
    for name in components:
        if name not in ROLES:
            raise unknown("option", name, OPTIONS)
    if not (isinstance(tol, (float, Real)) and 0 < float(tol) < math.inf):
        raise InputError(f"tol must be a positive number, got {tol!r}")
    whole = isinstance(max_iterations, (int, Integral)) or (
        isinstance(max_iterations, Real)
        and float(max_iterations) == np.floor(float(max_iterations))
    )
    if not (whole and max_iterations >= 0):
        raise InputError(f"max_iterations must be a whole number ≥ 0, got {max_iterations!r}")
    if time_limit is not None and not (isinstance(time_limit, Real) and float(time_limit) >= 0):
        raise InputError(f"time_limit must be a number of seconds ≥ 0, got {time_limit!r}")
    if not isinstance(assisted, bool | np.bool_):
        raise InputError(f"assisted must be True or False, got {assisted!r}")
