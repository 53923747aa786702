"""Each status in words, with its cause in the model's own names."""

import math
from collections.abc import Sequence

import numpy as np

from degenopt._arrays import largest
from degenopt._form.iterate import Iterate
from degenopt._method.context import Context
from degenopt._model.problem import Problem
from degenopt._run.certificate import Blame, Member, described
from degenopt._run.kinks import kinked
from degenopt._run.progress import NEARLY
from degenopt._run.result import Status
from degenopt._verdict.verdict import Verdict

_DIVERGING_MULTIPLIER = 1e5  # a multiplier of this relative size suggests that none exists
_NAMED = 4  # constraints in one message
_MENTIONED = 1e-3  # a violation, beside the largest, that is worth a word
_STOPS = {
    Status.ITERATION_LIMIT: "Reached the iteration limit",
    Status.TIME_LIMIT: "Reached the time limit",
    Status.INTERRUPTED: "Interrupted",
    Status.STALLED: "No further progress is possible",
    Status.EVALUATION_ERROR: (
        "A function or derivative is NaN or infinite where the search has to go; "
        "add bounds that keep x where it is defined"
    ),
}


def explain(
    status: Status,
    iterate: Iterate,
    verdict: Verdict,
    conflict: Blame,
    trail: Sequence[Iterate],
    context: Context,
) -> str:
    problem = iterate.form.original
    if status is Status.OPTIMAL:
        return verdict.message
    if status is Status.INFEASIBLE and conflict.is_certain:
        scope = f" within {conflict.radius:.1g} of the start" * (conflict.radius < np.inf)
        return (
            f"Infeasible: {_in_words(conflict.members, problem)}. These are linear, so that is "
            f"certain{scope}. `diagnose` says how far each must give."
        )
    if status is Status.INFEASIBLE and not conflict.members:
        return (
            f"Locally infeasible: no move reduces the violation of {_violated(iterate)}. Unless "
            "the problem is convex, another start may find a feasible point."
        )
    if status is Status.INFEASIBLE:
        return (
            f"Locally infeasible: {_in_words(conflict.members, problem)}. `diagnose` says how far "
            "each must give. Unless the problem is convex, another start may find a feasible point."
        )
    if status is Status.UNBOUNDED:
        x = iterate.user_point
        runaway = int(np.argmax(np.abs(x)))
        return (
            f"The objective is unbounded: it is {iterate.stated.objective:.3g} at a feasible "
            f"point with {problem.variable_names[runaway]} = {x[runaway]:.3g}."
        )
    is_rationed = context.budget.is_spent and status is Status.ITERATION_LIMIT
    cause = "Reached the limit on evaluations" if is_rationed else _STOPS[status]
    name = kinked(trail) if status is Status.STALLED else None
    if verdict.kkt_error <= context.tol and not name:
        return f"{cause}. {verdict.message}"
    if verdict.kkt_error == math.inf and context.budget.is_spent:
        return f"{cause}, before the best point could be judged."
    message = f"{cause}. The best point has a KKT error of {verdict.kkt_error:.2g}"
    if name:
        return (
            f"{message}. The slopes of {name} jump between points close together, as at a kink "
            "of abs, min or max; state that with a further variable and smooth constraints."
        )
    if iterate.infeasibility > max(NEARLY, context.tol):
        return f"{message}, and violates {_violated(iterate)}."
    if largest(iterate.multipliers) > _DIVERGING_MULTIPLIER * iterate.slope_size:
        name = iterate.form.names[int(np.argmax(np.abs(iterate.multipliers)))]
        return f"{message}. The multiplier of {name} is huge: the solution may have none."
    return f"{cause}. {verdict.message}"


def _in_words(members: Sequence[Member], problem: Problem) -> str:
    """Bounds and inequalities come first, since they are what a user can change."""
    names = problem.constraint_names + problem.variable_names
    limits = [described(it, names) for it in members if it.side != "equal"]
    equalities = [described(it, names) for it in members if it.side == "equal"]
    if limits and len(equalities) > _NAMED:
        return f"{_listed(limits)} cannot hold together with {len(equalities)} equalities"
    return f"{_listed(limits + equalities)} cannot hold" + " together" * (len(members) > 1)


def _listed(items: list[str], count: int | None = None) -> str:
    """The first few of `count` items."""
    more = (count or len(items)) - _NAMED
    return ", ".join(items[:_NAMED]) + (f" and {more} more" if more > 0 else "")


def _violated(iterate: Iterate) -> str:
    sizes, names = np.abs(iterate.violation), iterate.form.names
    count = int(np.count_nonzero(sizes > _MENTIONED * largest(sizes)))
    amounts, rows = sizes / iterate.form.user_factors, np.argsort(-sizes, kind="stable")
    return _listed([f"{names[it]} (by {amounts[it]:.3g})" for it in rows[:count][:_NAMED]], count)
