"""AMPL's solver protocol, which Pyomo also speaks: `degenopt STUB -AMPL [OPTION=VALUE ...]`."""

import os
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from degenopt._check import check_optimality
from degenopt._cli.options import understood, words_of
from degenopt._cli.reading import read_timed
from degenopt._errors import CrossedLimitsError, InputError, UndefinedError
from degenopt._model.problem import Problem
from degenopt._nl.header import open_nl
from degenopt._nl.sol import ACCEPTABLE, CODES, write_sol
from degenopt._run.result import Result, Status
from degenopt._solve import solve


def banner() -> str:
    return f"degenopt {version('degenopt')}"


def run(words: list[str]) -> int:
    """The verdict is in the .sol file, so the exit code is 0."""
    words = [word for word in words if word not in ("-AMPL", "-s")]
    if not words:
        raise InputError("usage: degenopt STUB -AMPL [OPTION=VALUE ...]")
    # The shell has already split these, so a value may have spaces and no quotes.
    quoted = (it.replace("=", '="', 1) + '"' if _has_spaced_value(it) else it for it in words[1:])
    given = words_of(os.environ.get("degenopt_options", "")) | words_of(" ".join(quoted))  # noqa: SIM112
    solve_stub(words[0].removesuffix(".nl"), given)
    return 0


def _has_spaced_value(word: str) -> bool:
    name, _, value = word.partition("=")
    return name.isidentifier() and " " in value.strip() and not set(value) & set("='\"")


def solve_stub(stub: str, given: Mapping[str, Any]) -> Result | None:
    """Solve STUB.nl and write STUB.sol. There is no result if no iteration could begin."""
    options, path = understood(given), Path(f"{stub}.nl")
    keywords, problem, result = options.keywords, None, None
    if options.ignored:
        print(f"degenopt: these options of Ipopt have no effect: {', '.join(options.ignored)}")
    try:
        problem, keywords["time_limit"] = read_timed(
            path, options.objective, keywords.get("time_limit")
        )
        if not options.uses_duals:
            problem.multipliers = None
        result = solve(problem, **keywords)
    except (CrossedLimitsError, UndefinedError) as error:
        status = Status.EVALUATION_ERROR if problem else Status.INFEASIBLE
        code, message = CODES[status], f"{status}; {error}"
        if keywords["verbose"]:
            print(message)
    else:
        code, message = CODES[result.status], f"{result.status}; {result.message}"
        has_ended_short = result.status in (
            Status.STALLED,
            Status.ITERATION_LIMIT,
            Status.TIME_LIMIT,
        )
        if (
            has_ended_short
            and result.kkt_error <= options.acceptable_tol
            and _is_acceptable(problem, result, options.acceptable_tol)
        ):
            code, message = ACCEPTABLE, f"solved to acceptable_tol; {result.message}"
    solution = (problem, result) if problem and result else None
    write_sol(
        Path(f"{stub}.sol"),
        open_nl(path)[0],
        f"{banner()}: {message}",
        code,
        options.objective,
        solution,
    )
    return result


def _is_acceptable(problem: Problem, result: Result, tol: float) -> bool:
    """A small KKT error is not enough if a far better point is known to be near."""
    uses_hessian = "exact" in result.usage["hessian_model"].components
    return check_optimality(problem, result, tol=tol**0.5, use_hessian=uses_hessian).is_optimal
