"""What `as_ipopt` puts in the place of APPSI's Ipopt. APPSI still writes and updates the file."""

import math
import sys
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.common.log import LogStream
from pyomo.contrib.appsi import base
from pyomo.contrib.appsi.cmodel import cmodel_available
from pyomo.contrib.appsi.solvers.ipopt import Ipopt
from pyomo.core import minimize

from degenopt_pyomo._run import has_linear_solver, solve_logged, version

_CONDITIONS = {
    "optimal": base.TerminationCondition.optimal,
    "infeasible": base.TerminationCondition.infeasible,
    "unbounded": base.TerminationCondition.unbounded,
    "iteration_limit": base.TerminationCondition.maxIterations,
    "time_limit": base.TerminationCondition.maxTimeLimit,
    "stalled": base.TerminationCondition.minStepLength,
    "evaluation_error": base.TerminationCondition.error,
}


class Degenopt(Ipopt):  # type: ignore[misc]
    has_linear_solver = staticmethod(has_linear_solver)

    def available(self) -> Any:
        kinds = self.Availability
        return kinds.FullLicense if cmodel_available else kinds.NeedsCompiledExtension

    def version(self) -> tuple[int, ...]:
        return version()

    def _apply_solver(self, timer: Any) -> Any:
        config, results = self.config, base.Results()
        options = {"option_file_name": "", **self.ipopt_options}  # APPSI always hides ipopt.opt
        if config.time_limit is not None:
            options["time_limit"] = config.time_limit
        copies = [LogStream(level=config.log_level, logger=config.solver_output_logger)]
        outcome, _ = solve_logged(
            self.nl_filename(), options, copies + [sys.stdout] * config.stream_solver
        )
        results.termination_condition = _CONDITIONS[outcome.status]
        results.solution_loader = base.PersistentSolutionLoader(solver=self)
        goal = self.writer.get_active_objective()
        sense = minimize if goal is None else goal.sense
        if goal is not None:
            results.best_objective_bound = -math.inf * sense
        if outcome.status == "optimal":
            assert outcome.result is not None
            self._keep(outcome.result, sense)
            results.best_feasible_objective = None if goal is None else outcome.result.objective
        elif config.load_solution:
            raise RuntimeError(
                f"There is no solution to load: {outcome.message} To get the results all the same, "
                "set config.load_solution, or solve's load_solutions, to False."
            )
        return results

    def _keep(self, result: Any, sense: int) -> None:
        """Pyomo's duals are the objective's sensitivities to the limits."""
        variables, rows = self.writer.get_ordered_vars(), self.writer.get_ordered_cons()
        y, z = (-sense * it for it in (result.constraint_multipliers, result.bound_multipliers))
        self._primal_sol = ComponentMap(zip(variables, result.x.tolist(), strict=True))
        self._dual_sol = dict(zip(rows, y.tolist(), strict=True))
        self._reduced_costs = ComponentMap(zip(variables, z.tolist(), strict=True))
        for variable, value in self._primal_sol.items() if self.config.load_solution else ():
            variable.set_value(value, skip_validation=True)


class Legacy(base.LegacySolverInterface, Degenopt):  # type: ignore[misc]
    """The same for `SolverFactory("appsi_ipopt")`."""
