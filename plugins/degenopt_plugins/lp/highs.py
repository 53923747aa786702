"""HiGHS, called directly."""

from collections.abc import Callable
from typing import Any

import numpy as np
from attrs import frozen
from scipy import sparse

from degenopt.protocols import LinearProgram, LPSolution, Vector

OPTIONS: dict[str, Any] = {
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}
_STATUSES: dict[str, Any] = {
    "kOptimal": "optimal",
    "kInfeasible": "infeasible",
    "kUnbounded": "unbounded",
}


@frozen
class Highs:
    """HiGHS with a kept model: when only the cost changes, it restarts from its basis."""

    def load(self, program: LinearProgram, time_limit: float) -> Callable[[Vector], LPSolution]:
        import highspy

        highs = highspy.Highs()
        matrix = sparse.csr_array(program.matrix)
        rows, size = matrix.shape
        presolve = "on" if rows > 200 else "off"
        options = OPTIONS | {"output_flag": False, "presolve": presolve, "time_limit": time_limit}
        for name, value in options.items():
            highs.setOptionValue(name, value)
        highs.addVars(size, program.lower, program.upper)
        layout = matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        highs.addRows(rows, program.row_lower, program.row_upper, *layout)
        columns = np.arange(size, dtype=np.int32)

        def minimize(cost: Vector) -> LPSolution:
            highs.changeColsCost(size, columns, cost)
            highs.run()
            if highs.getModelStatus().name not in _STATUSES:
                highs.clearSolver()  # a stale basis can defeat the simplex method
                highs.run()
            status = _STATUSES.get(highs.getModelStatus().name, "failed")
            x = np.array(highs.getSolution().col_value) if status == "optimal" else None
            return LPSolution(status, x)

        return minimize
