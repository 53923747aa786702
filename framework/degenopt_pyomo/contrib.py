"""The solver for `pyomo.contrib.solver`, which the older factory calls "degenopt_v2"."""

import tempfile
import time
import uuid
from contextlib import nullcontext
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from pyomo.common.config import ConfigValue
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.common.timing import HierarchicalTimer
from pyomo.core.expr import replace_expressions, value
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import SolverFactory
from pyomo.repn.plugins.nl_writer import NLWriter

from degenopt_pyomo import _versions as pyomo
from degenopt_pyomo._run import (
    DESCRIPTION,
    has_linear_solver,
    solve_logged,
    version,
    written_as_pairs,
)
from degenopt_pyomo._versions import SolutionStatus, TerminationCondition

_STOPS = {
    "time_limit": TerminationCondition.maxTimeLimit,
    "stalled": TerminationCondition.minStepLength,
}


class _Config(pyomo.SolverConfig):  # type: ignore[misc]
    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.writer_config = self.declare("writer_config", NLWriter.CONFIG())
        # Scripts for Ipopt give its path. No process starts here.
        self.executable = self.declare("executable", ConfigValue())


class Degenopt(pyomo.SolverBase):  # type: ignore[misc]
    CONFIG = _Config()
    has_linear_solver = staticmethod(has_linear_solver)

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        self.config.value()  # Pyomo sets each default at its first use, and cannot pickle it before

    def available(self) -> Any:
        return pyomo.Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return version()

    def solve(self, model: Any, **keywords: Any) -> Any:
        config, results = self.config(value=keywords, preserve_implicit=True), pyomo.Results()
        results.solver_name, results.solver_version = self.name, version()
        results[pyomo.CONFIG_OF_RESULTS] = config
        results.timing_info.timer = config.timer or HierarchicalTimer()
        results.timing_info.start_timestamp, began = datetime.now(UTC), time.perf_counter()
        StaleFlagManager.mark_all_as_stale()
        place = (
            nullcontext(config.working_dir) if config.working_dir else tempfile.TemporaryDirectory()
        )
        with place as folder:
            Path(folder).mkdir(parents=True, exist_ok=True)
            try:  # the name is fresh, since the folder may hold the user's files or another solve's
                _solve_at(Path(folder, f"degenopt_{uuid.uuid4().hex}.nl"), model, config, results)
            except InfeasibleConstraintException:  # from the writer's presolve
                results.termination_condition = TerminationCondition.provenInfeasible
        results.timing_info.wall_time = time.perf_counter() - began

        is_optimal = results.solution_status == SolutionStatus.optimal
        if config.raise_exception_on_nonoptimal_result and not is_optimal:
            raise pyomo.NoOptimalSolutionError
        if config.load_solutions:
            if results.solution_status == SolutionStatus.noSolution:
                raise pyomo.NoSolutionError
            pyomo.load(results.solution_loader, model)
        return results


def _as_pyomo_passes(options: dict[str, Any]) -> dict[str, Any]:
    """It writes a file for those of Ipopt's options that the command line does not take."""
    from degenopt._ipopt.names import is_ipopts
    from degenopt._ipopt.sources import FOR_THE_FILE

    def is_for_the_file(name: str) -> bool:
        return is_ipopts(name) and name not in pyomo.COMMAND_LINE_OPTIONS

    plain = {name.removeprefix(FOR_THE_FILE): it for name, it in options.items()}
    return {FOR_THE_FILE * is_for_the_file(name) + name: it for name, it in plain.items()}


def _solve_at(path: Path, model: Any, config: Any, results: Any) -> None:
    with (
        path.open("w", encoding="utf-8", newline="\n") as nl,
        path.with_suffix(".row").open("w", encoding="utf-8") as rows,
        path.with_suffix(".col").open("w", encoding="utf-8") as columns,
        written_as_pairs(model) as has_pairs,
    ):
        # The writer's presolve would eliminate the variables and rows that pairs refer to.
        settings = {"symbolic_solver_labels": config.symbolic_solver_labels}
        settings |= {"linear_presolve": False} if has_pairs else {}
        info = NLWriter().write(model, nl, rows, columns, config=config.writer_config, **settings)
    if not (info.variables or info.eliminated_vars):
        results.termination_condition = TerminationCondition.emptyModel
        return
    outcome = None
    if info.variables:
        limit = {} if config.time_limit is None else {"time_limit": config.time_limit}
        options = limit | _as_pyomo_passes(config.solver_options.value())
        outcome, results.solver_log = solve_logged(str(path), options, config.tee)
    pyomo.read_answer(path.with_suffix(".sol") if outcome else None, info, model, results)
    if outcome:
        results.termination_condition = _STOPS.get(outcome.status, results.termination_condition)
        if outcome.result is None:
            results.solution_status = SolutionStatus.noSolution
    count = outcome.result.iterations if outcome and outcome.result else 0
    results.extra_info.iteration_count = count
    if "iteration_count" in results:  # its place before Pyomo 6.10
        results.iteration_count = count
    if info.objectives and results.solution_status == SolutionStatus.optimal:
        values = {id(it): number for it, number in pyomo.values(results.solution_loader).items()}
        results.incumbent_objective = value(replace_expressions(info.objectives[0].expr, values))


pyomo.SolverFactory.register("degenopt", legacy_name="degenopt_v2", doc=DESCRIPTION)(Degenopt)

# Pyomo makes this class inside a function, where pickle cannot find it.
Legacy = SolverFactory.get_class("degenopt_v2")
Legacy.__module__, Legacy.__qualname__ = __name__, "Legacy"
