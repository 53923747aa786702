"""AMPL's solver protocol, which Pyomo also speaks: from STUB.nl and options to STUB.sol."""

from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any, TextIO

from degenopt._errors import CrossedLimitsError
from degenopt._ipopt.options import understood
from degenopt._ipopt.outcome import Outcome, outcome_of
from degenopt._ipopt.scope import is_standing_in
from degenopt._ipopt.sources import with_environment
from degenopt._nl.header import open_nl
from degenopt._nl.sol import ACCEPTABLE, CODES, write_sol
from degenopt._nl.timed import read_timed
from degenopt._run.result import Status


def banner() -> str:
    return f"degenopt {version('degenopt')}"


def solve_stub(stub: str, given: Mapping[str, Any], log: TextIO) -> Outcome:
    """Solve STUB.nl and write STUB.sol."""
    options = understood(with_environment(given), file_wins=is_standing_in())
    path, solution = Path(f"{stub}.nl"), None
    log.write(options.notice)
    try:
        problem, time_left = read_timed(path, options.objective, options.keywords.get("time_limit"))
    except CrossedLimitsError as error:
        outcome = Outcome(Status.INFEASIBLE, f"{Status.INFEASIBLE}; {error}")
        log.write(f"{outcome.message}\n" * options.keywords["verbose"])
    else:
        if not options.uses_duals:
            problem.multipliers = None
        outcome = outcome_of(problem, options, log, time_limit=time_left)
        solution = (problem, outcome.result) if outcome.result else None
    code = ACCEPTABLE if outcome.is_acceptable else CODES[outcome.status]
    message = f"{banner()}: {outcome.message}"
    write_sol(Path(f"{stub}.sol"), open_nl(path)[0], message, code, options.objective, solution)
    return outcome
