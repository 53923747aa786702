"""The solver for Pyomo's `SolverFactory`. Importing this registers it, and the newer one too.

Pyomo writes a .nl file and reads a .sol file as it does for Ipopt; in between, no process starts.
"""

import sys
import time
from importlib import import_module
from types import SimpleNamespace
from typing import Any

from pyomo.common.collections import Bunch
from pyomo.core.base.block import BlockData
from pyomo.opt import SolverFactory
from pyomo.solvers.plugins.solvers.ASL import ASL

from degenopt_pyomo._run import (
    DESCRIPTION,
    has_linear_solver,
    solve_logged,
    version,
    written_as_pairs,
)


class Degenopt(ASL):  # type: ignore[misc]
    """With `executable=`, that command runs instead, as for any solver of AMPL's."""

    has_linear_solver = staticmethod(has_linear_solver)

    def __init__(self, **keywords: Any) -> None:
        # IDAES sets these for Pyomo's newer writer. They change how it writes, and not the model.
        self.config = SimpleNamespace(writer_config=dict(keywords.pop("writer_config", {})))
        super().__init__(**{"type": "degenopt", **keywords})
        self._metasolver = False
        for feature in ("integer", "sos1", "sos2"):
            self._capabilities[feature] = False

    def solve(self, *arguments: Any, **keywords: Any) -> Any:
        if not (arguments and isinstance(arguments[0], BlockData)):
            return super().solve(*arguments, **keywords)
        with written_as_pairs(arguments[0]):
            return super().solve(*arguments, **keywords)

    def _default_executable(self) -> str:
        return "degenopt"

    def _get_version(self) -> tuple[int, ...]:
        return version()

    def create_command_line(self, executable: str, problem_files: list[str]) -> Any:
        self.options.solver = "degenopt"  # `solve` works on a copy of the options
        return super().create_command_line(executable, problem_files)

    def _execute_command(self, command: Bunch) -> Any:
        if self._user_executable is not None:
            return super()._execute_command(command)
        from degenopt import InputError

        options = {name: it for name, it in self.options.items() if name != "solver"}
        if self._timelimit is not None:
            options.setdefault("time_limit", self._timelimit)
        began = time.perf_counter()
        try:
            copies = [sys.stdout] if self._tee else []
            code, log = 0, solve_logged(self._problem_files[0], options, copies)[1]
        except InputError as error:  # Pyomo cleans up, shows the log, and raises its own error
            code, log = 2, f"degenopt: {error}"
            if self._tee:
                print(log)
        self._last_solve_time = time.perf_counter() - began
        return code, log


SolverFactory.register("degenopt", doc=DESCRIPTION)(Degenopt)

# Last, so that a change in Pyomo's newer interface costs only that solver.
import_module("degenopt_pyomo.contrib")
