"""`polish`: from any solver's answer to full accuracy."""

from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from degenopt._form.iterate import Iterate
from degenopt._form.scaler import Scaler
from degenopt._local.branches import conditions_at
from degenopt._local.estimates import with_good_multipliers
from degenopt._method.chosen import warn_of_idle
from degenopt._method.context import Context
from degenopt._model.problem import Problem
from degenopt._model.scaling import Scaling
from degenopt._run.driver import Driver
from degenopt._run.progress import NEARLY, scaled_infeasibility
from degenopt._run.result import Result
from degenopt._run.start import first_iterate
from degenopt._solve import check_options

_HAIR = 1e-13  # how far the point may be moved off a bound at which a derivative is undefined


def polish(
    problem: Problem,
    x: ArrayLike | Result,
    multipliers: ArrayLike | None = None,
    *,
    tol: float = 1e-12,
    max_iterations: int = 200,
    scaling: Scaling | bool = True,
    **components: Any,
) -> Result:
    """Sharpen an approximate solution by identification and stabilized SQP steps.

    An interior-point solver stops about the square root of its tolerance away from a weakly
    active constraint; this closes the gap. The result is never worse than what was given: its
    KKT error is no larger, and its objective no higher than becoming feasible explains.

    Parameters
    ----------
    x, multipliers
        The point, and the constraints' multipliers in f + y·c. Multipliers that are missing, or
        fit worse than an estimate does, are estimated.
    scaling
        As in `solve`.

    Examples
    --------
    >>> problem = Problem(lambda x: x @ x, [1.0], gradient=lambda x: 2 * x, lower=0)
    >>> bool(polish(problem, [3e-5]).x[0] < 1e-12)
    True
    """
    check_options(components, tol=tol, max_iterations=max_iterations)
    own: dict[str, Any] = {"algorithm": "homotopy"} if getattr(problem, "pairs", None) else {}
    context = Context("polish", tol=tol, warm=True, **(own | components))
    with np.errstate(all="ignore"):
        given = given_point(problem, x, multipliers, context)
        given = context.scaled(given, Scaler(problem, scaling))
        start = with_good_multipliers(given, context)
        result = Driver(start, context, max_iterations).run()
        error, given = min(((_error(it, tol), it) for it in (given, start)), key=itemgetter(0))
        if not result.kkt_error <= max(error, tol * result.success) or _has_wandered(given, result):
            result = Driver(given, context, 0).keep_start(result)
    context.analysis.release()
    warn_of_idle(components, context)
    return result


def given_point(
    problem: Problem,
    x: ArrayLike | Result,
    multipliers: ArrayLike | None,
    context: Context | None = None,
) -> Iterate:
    return first_iterate(problem, x, multipliers, margin=_HAIR, search=False, context=context)


def _error(iterate: Iterate, tol: float) -> float:
    x, y = iterate.user_point, iterate.user_multipliers[0]
    return conditions_at(iterate.form.original, x, y, tol).error_at(tol)


def _has_wandered(given: Iterate, result: Result) -> bool:
    """Whether a nearly feasible point was given up for one with a worse objective."""
    if scaled_infeasibility(given) > NEARLY:
        return False
    form = given.form
    of_bounds = result.bound_multipliers * form.units
    reached = form.from_user(np.r_[result.constraint_multipliers, of_bounds])
    prices = np.maximum(np.abs(given.multipliers), np.abs(reached))
    allowance = 10 * prices.dot(np.abs(given.violation)) + 1e-9 * max(1.0, abs(given.objective))
    return bool(form.objective_scale * result.objective > given.objective + allowance)
