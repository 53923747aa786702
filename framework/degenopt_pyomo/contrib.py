"""The solver for `pyomo.contrib.solver`, which the older factory calls "degenopt_v2"."""

import tempfile
import time
from collections import Counter
from contextlib import nullcontext
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from pyomo.common.errors import InfeasibleConstraintException
from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.config import SolverConfig
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError, NoSolutionError
from pyomo.contrib.solver.solvers import asl_sol_reader as sol
from pyomo.core.expr import replace_expressions, value
from pyomo.core.staleflag import StaleFlagManager
from pyomo.repn.plugins.nl_writer import NLWriter

from degenopt_pyomo._pairs import written_as_pairs
from degenopt_pyomo._run import DESCRIPTION, solve_logged, version

_STOPS = {
    "time_limit": TerminationCondition.maxTimeLimit,
    "stalled": TerminationCondition.minStepLength,
}


class _Config(SolverConfig):  # type: ignore[misc]
    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.writer_config = self.declare("writer_config", NLWriter.CONFIG())


class Degenopt(SolverBase):  # type: ignore[misc]
    CONFIG = _Config()

    def available(self) -> Any:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return version()

    def solve(self, model: Any, **keywords: Any) -> Any:
        config, results = self.config(value=keywords, preserve_implicit=True), Results()
        results.solver_name, results.solver_version = self.name, version()
        results.solver_config, results.timing_info.timer = (
            config,
            config.timer or HierarchicalTimer(),
        )
        results.timing_info.start_timestamp, began = datetime.now(UTC), time.perf_counter()
        StaleFlagManager.mark_all_as_stale()
        place = (
            nullcontext(config.working_dir) if config.working_dir else tempfile.TemporaryDirectory()
        )
        with place as folder:
            Path(folder).mkdir(parents=True, exist_ok=True)
            try:
                _solve_at(Path(folder, "model.nl"), model, config, results)
            except InfeasibleConstraintException:  # from the writer's presolve
                results.termination_condition = TerminationCondition.provenInfeasible
        results.timing_info.wall_time = time.perf_counter() - began

        is_optimal = results.solution_status == SolutionStatus.optimal
        if config.raise_exception_on_nonoptimal_result and not is_optimal:
            raise NoOptimalSolutionError
        if config.load_solutions:
            if results.solution_status == SolutionStatus.noSolution:
                raise NoSolutionError
            results.solution_loader.load_solution()
        return results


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
    answer, result = sol.ASLSolFileData(), None
    if info.variables:
        limit = {} if config.time_limit is None else {"time_limit": config.time_limit}
        options = limit | config.solver_options.value()
        result, results.solver_log = solve_logged(str(path), options, config.tee)
        with path.with_suffix(".sol").open(encoding="utf-8") as stream:
            answer = sol.parse_asl_sol_file(stream)
    elif info.eliminated_vars:  # the presolve has left nothing to do
        answer.solve_code = 0
    else:
        results.termination_condition = TerminationCondition.emptyModel
        return

    sol.asl_solve_code_to_solution_status(answer, results)
    if result and results.solution_status != SolutionStatus.optimal:
        results.termination_condition = _STOPS.get(result.status, results.termination_condition)
    if result is None and info.variables:
        results.solution_status = SolutionStatus.noSolution
    reduced_costs: Counter[int] = Counter()
    for side in "LU":
        reduced_costs.update(answer.var_suffixes.get(f"ipopt_z{side}_out", {}))
    answer.var_suffixes["rc"] = {j: reduced_costs[j] for j in range(len(info.variables))}
    results.solution_loader = sol.ASLSolFileSolutionLoader(answer, info, model)
    results.extra_info.iteration_count = result.iterations if result else 0
    if info.objectives and results.solution_status == SolutionStatus.optimal:
        values = {id(it): number for it, number in results.solution_loader.get_vars().items()}
        results.incumbent_objective = value(replace_expressions(info.objectives[0].expr, values))


SolverFactory.register("degenopt", legacy_name="degenopt_v2", doc=DESCRIPTION)(Degenopt)
