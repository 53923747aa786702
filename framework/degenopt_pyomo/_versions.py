"""`pyomo.contrib.solver` under one set of names, for each of its layouts since Pyomo 6.8."""

from importlib import import_module
from pathlib import Path
from typing import Any

from pyomo.core import Suffix
from pyomo.version import version_info

_VERSION = version_info[:3]
_IS_NESTED = _VERSION >= (6, 9, 2)


def _module(folder: str, name: str) -> Any:
    return import_module(".".join(["pyomo.contrib.solver", *[folder] * _IS_NESTED, name]))


_base, _results, _errors = (_module("common", it) for it in ("base", "results", "util"))
SolverBase = _base.SolverBase
Availability = (_base if _IS_NESTED else SolverBase).Availability
SolverConfig = _module("common", "config").SolverConfig
SolverFactory = _module("common", "factory").SolverFactory
Results, SolutionStatus = _results.Results, _results.SolutionStatus
TerminationCondition = _results.TerminationCondition
CONFIG_OF_RESULTS = "solver_config" if _IS_NESTED else "solver_configuration"
NoOptimalSolutionError = getattr(_errors, "NoOptimalSolutionError", RuntimeError)
COMMAND_LINE_OPTIONS = _module("solvers", "ipopt").ipopt_command_line_options
NoSolutionError = getattr(_errors, "NoSolutionError", RuntimeError)


def read_answer(path: Path | None, info: Any, model: Any, results: Any) -> None:
    """Give the results a status and a loader. There is no file if the presolve has done it all."""
    if _VERSION >= (6, 10):
        reader = _module("solvers", "asl_sol_reader")
        answer = reader.ASLSolFileData()
        answer.solve_code = 0
        if path:
            with path.open(encoding="utf-8") as stream:
                answer = reader.parse_asl_sol_file(stream)
        reader.asl_solve_code_to_solution_status(answer, results)
    elif path:
        with path.open(encoding="utf-8") as stream:
            answer = _module("solvers", "sol_reader").parse_sol_file(stream, info, results)[1]
    else:
        answer, results.solution_status = None, SolutionStatus.optimal
        results.termination_condition = TerminationCondition.convergenceCriteriaSatisfied
    for side in "LU" if answer else "":
        answer.var_suffixes.setdefault(f"ipopt_z{side}_out", {})
    arguments = (answer, info, model) if _VERSION >= (6, 10, 1) else (answer, info)
    results.solution_loader = _module("solvers", "ipopt").IpoptSolutionLoader(*arguments)


def values(loader: Any) -> Any:
    return loader.get_vars() if hasattr(loader, "get_vars") else loader.get_primals()


def load(loader: Any, model: Any) -> None:
    if hasattr(loader, "load_solution"):
        loader.load_solution()
        return
    loader.load_vars()
    for name, read in (("dual", loader.get_duals), ("rc", loader.get_reduced_costs)):
        suffix = getattr(model, name, None)
        if isinstance(suffix, Suffix) and suffix.import_enabled():
            suffix.update(read())
