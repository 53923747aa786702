"""A run under Ipopt's options, and its outcome by Ipopt's two levels of success."""

import copy
from typing import Any, NamedTuple, TextIO

import numpy as np

from degenopt._check import check_optimality
from degenopt._display import summary
from degenopt._errors import InputError, UndefinedError
from degenopt._ipopt.options import Options
from degenopt._model.accuracy import Thresholds
from degenopt._model.problem import Problem
from degenopt._run.result import Result, Status, ending_of
from degenopt._solve import solve

_SHORT = Status.STALLED, Status.ITERATION_LIMIT, Status.TIME_LIMIT
_NAMES = "constr_viol_tol", "dual_inf_tol", "compl_inf_tol"
_RETURNS = {
    Status.OPTIMAL: ("Solve_Succeeded", 0),
    Status.INFEASIBLE: ("Infeasible_Problem_Detected", 2),
    Status.STALLED: ("Search_Direction_Becomes_Too_Small", 3),
    Status.UNBOUNDED: ("Diverging_Iterates", 4),
    Status.INTERRUPTED: ("User_Requested_Stop", 5),
    Status.ITERATION_LIMIT: ("Maximum_Iterations_Exceeded", -1),
    Status.TIME_LIMIT: ("Maximum_WallTime_Exceeded", -5),
    Status.EVALUATION_ERROR: ("Invalid_Number_Detected", -13),
}


class Outcome(NamedTuple):
    """There is no `result` if no iteration could begin. An acceptable point counts as optimal."""

    status: Status
    message: str
    result: Result | None = None
    is_acceptable: bool = False

    @classmethod
    def without_a_run(cls, status: Status, cause: object) -> "Outcome":
        return cls(status, f"{status}; {cause}")

    @property
    def return_status(self) -> tuple[str, int]:
        """Ipopt's name and number for it."""
        return ("Solved_To_Acceptable_Level", 1) if self.is_acceptable else _RETURNS[self.status]


def outcome_of(problem: Problem, options: Options, log: TextIO, **keywords: Any) -> Outcome:
    """Solve with the options and any further `keywords`."""
    problem, keywords = copy.copy(problem), options.keywords | keywords
    problem.thresholds, is_verbose = options.desired, keywords.pop("verbose")
    try:
        result = solve(problem, verbose=is_verbose and log, **keywords)
    except UndefinedError as error:
        outcome = Outcome.without_a_run(Status.EVALUATION_ERROR, error)
    else:
        outcome = _graded(problem, result, options)
        if options.output_file:
            _write_iterations(result, outcome.message, options)
        if options.prints_summary and not is_verbose:
            print(summary(result), file=log)
    is_verbose = is_verbose or options.prints_summary
    if is_verbose and not (outcome.result and outcome.message.endswith(outcome.result.message)):
        print(outcome.message, file=log)
    return outcome


def _graded(problem: Problem, result: Result, options: Options) -> Outcome:
    """The run aimed at the tightest tolerance of all, so one that ends short may still succeed."""
    plain = Outcome(result.status, f"{result.status}; {result.message}", result)
    aim = options.keywords.get("tol", options.tol)
    is_short = result.status in _SHORT
    is_confirmed = result.success or (
        is_short and aim < options.tol and _passes(problem, result, options.tol, options.tol)
    )
    if is_confirmed and not (miss := _miss(result, options.desired)):
        return plain if result.success else Outcome(Status.OPTIMAL, "optimal within tol", result)
    tol = options.acceptable_tol
    is_near = is_confirmed or (is_short and _passes(problem, result, tol, tol**0.5))
    if is_near and not _miss(result, options.acceptable):
        reason = miss if is_confirmed else result.message
        return Outcome(Status.OPTIMAL, f"solved to acceptable_tol; {reason}", result, True)
    return Outcome(Status.STALLED, f"{Status.STALLED}; {miss}", result) if result.success else plain


def _passes(problem: Problem, result: Result, kkt_error: float, tol: float) -> bool:
    """A small KKT error is not enough if a far better point is known to be near."""
    if not result.kkt_error <= kkt_error:
        return False
    uses_hessian = "exact" in result.usage["hessian_model"].components
    return check_optimality(problem, result, tol=tol, use_hessian=uses_hessian).is_optimal


def _miss(result: Result, thresholds: Thresholds) -> str:
    """Which threshold the result misses, if any."""
    residuals = ending_of(result).residuals
    assert residuals is not None
    excess = residuals.over(thresholds)
    if excess[at := int(np.argmax(excess))] <= 1:
        return ""
    return (
        f"The KKT conditions hold but for rounding or the objective's size, yet an error of "
        f"{residuals[at]:.2g} exceeds the absolute {_NAMES[at]}. Scale the model."
    )


def _write_iterations(result: Result, message: str, options: Options) -> None:
    """In Ipopt's columns, which other programs parse, with a dash where we have no figure."""
    assert options.output_file is not None
    lines = ["iter    objective    inf_pr   inf_du lg(mu)  ||d||  lg(rg) alpha_du alpha_pr  ls"]
    lines += [
        f"{it.iteration:4d} {it.objective:14.7e} {it.infeasibility:8.2e}"
        f"{'-':>9}{'-':>7}{'-':>7}{'-':>8}{'-':>9}{'-':>9}{'-':>4}"
        for it in (result.start, *result.history)
    ]
    lines += ["", f"Number of Iterations....: {result.iterations}", "", f"EXIT: {message}", ""]
    try:
        with options.output_file.open("a" if options.appends else "w", encoding="utf-8") as stream:
            stream.write("\n".join(lines))
    except OSError as error:
        raise InputError(f"cannot write {options.output_file}: {error.strerror}") from None
