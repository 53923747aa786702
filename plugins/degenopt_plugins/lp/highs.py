"""HiGHS, called directly."""

from collections.abc import Callable
from threading import Event, Thread
from typing import Any

import numpy as np
from attrs import frozen
from scipy import sparse

from degenopt.protocols import LinearProgram, LPSolution, Vector

OPTIONS: dict[str, Any] = {
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
    "large_matrix_value": np.inf,  # or else it refuses all rows, if an entry reaches 10¹⁵
}
_STATUSES: dict[str, Any] = {
    "kOptimal": "optimal",
    "kInfeasible": "infeasible",
    "kUnbounded": "unbounded",
}
_LIMITS = "kTimeLimit", "kIterationLimit"
_FEW_ROWS = 200  # with which an LP is over before presolving would pay, or a key is pressed
_PIVOTS = 10  # for each row and column, after which the simplex method has stalled
_LEAST_PIVOTS = 1000  # which a small degenerate LP may need, and which take no time
_WAKE = 0.1  # seconds between looks for an interrupt, where waiting would not see one


@frozen
class Highs:
    """HiGHS with a kept model: when only the cost changes, it restarts from its basis."""

    def load(self, program: LinearProgram, time_limit: float) -> Callable[[Vector], LPSolution]:
        import highspy

        highs = highspy.Highs()
        matrix = sparse.csr_array(program.matrix)
        rows, size = matrix.shape
        is_large = rows > _FEW_ROWS
        options = OPTIONS | {
            "output_flag": False,
            "presolve": "on" if is_large else "off",
            "time_limit": time_limit,
            "simplex_iteration_limit": _PIVOTS * (rows + size) + _LEAST_PIVOTS,
        }
        for name, value in options.items():
            highs.setOptionValue(name, value)
        layout = matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        answers = (
            highs.addVars(size, program.lower, program.upper),
            highs.addRows(rows, program.row_lower, program.row_upper, *layout),
        )
        is_loaded = highspy.HighsStatus.kError not in answers
        columns = np.arange(size, dtype=np.int32)

        def minimize(cost: Vector) -> LPSolution:
            if not is_loaded or highs.changeColsCost(size, columns, cost).name == "kError":
                return LPSolution("failed", None)
            _run(highs, is_large)
            if highs.getModelStatus().name not in (*_STATUSES, *_LIMITS):
                highs.clearSolver()  # a stale basis can defeat the simplex method
                _run(highs, is_large)
            status = _STATUSES.get(highs.getModelStatus().name, "failed")
            x = np.array(highs.getSolution().col_value) if status == "optimal" else None
            return LPSolution(status, x)

        return minimize


def _run(highs: Any, is_large: bool) -> None:
    """Python sees Ctrl-C only between its own statements, so a long solve gets a thread."""
    if not is_large:
        highs.run()
        return
    has_ended = Event()

    def run() -> None:
        try:
            highs.run()
        finally:
            has_ended.set()

    Thread(target=run, daemon=True).start()
    try:
        while not has_ended.wait(_WAKE):
            pass
    except BaseException:
        highs.setOptionValue("time_limit", 0.0)  # which it reads as it goes
        has_ended.wait(10 * _WAKE)
        raise
