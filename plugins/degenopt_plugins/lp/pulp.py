"""PuLP, versions 3.3 and 4."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from attrs import frozen
from scipy import sparse

from degenopt.protocols import LinearProgram, LPSolution, Vector
from degenopt_plugins.lp.highs import OPTIONS

_STATUSES: dict[Any, Any] = {1: "optimal", -1: "infeasible", -2: "unbounded"}


@frozen
class PuLP:
    """Any solver that PuLP can drive, by PuLP's name for it. Each cost is solved afresh.

    Solvers that exchange files, such as CBC, return only eight digits.
    """

    solver: str = "HiGHS"

    def load(self, program: LinearProgram, time_limit: float) -> Callable[[Vector], LPSolution]:
        import pulp

        options = OPTIONS if self.solver == "HiGHS" else {}
        seconds = time_limit if math.isfinite(time_limit) else None

        def minimize(cost: Vector) -> LPSolution:
            model, unknowns = _model(pulp, program, cost)
            answer = model.solve(
                pulp.getSolver(self.solver, msg=False, timeLimit=seconds, **options)
            )
            code = getattr(answer, "status", answer)  # PuLP 4 returns an object, 3.3 the code
            status = _STATUSES.get(getattr(code, "value", code), "failed")
            if status != "optimal":
                return LPSolution(status)
            # PuLP 3.3 calls the point at which a limit stopped the solver optimal too.
            if getattr(model, "sol_status", 1) != 1:
                return LPSolution("failed")
            return LPSolution(status, np.array([unknown.value() for unknown in unknowns], float))

        return minimize


def _model(pulp: Any, program: LinearProgram, cost: Vector) -> tuple[Any, list[Any]]:
    model = pulp.LpProblem("degenopt", pulp.LpMinimize)
    unknowns = [
        model.add_variable(f"v{j}", *(float(v) if math.isfinite(v) else None for v in limits))
        for j, limits in enumerate(zip(program.lower, program.upper, strict=True))
    ]

    def combination(columns: Any, values: Vector) -> Any:
        pairs = zip(columns, values.tolist(), strict=True)
        return pulp.lpSum([value * unknowns[j] for j, value in pairs] or [0.0 * unknowns[0]])

    # PuLP 3.3 forgets an unknown that is in no expression, so each is listed, even at cost 0.
    objective = combination(range(cost.size), cost)
    if pulp.__version__.startswith("3"):
        objective = pulp.LpAffineExpression(list(zip(unknowns, cost.tolist(), strict=True)))
    model += objective
    matrix = sparse.csr_array(program.matrix)
    for i, (low, high) in enumerate(zip(program.row_lower, program.row_upper, strict=True)):
        at = slice(*matrix.indptr[i : i + 2])
        if math.isfinite(low):
            model += combination(matrix.indices[at], matrix.data[at]) >= float(low)
        if math.isfinite(high):
            model += combination(matrix.indices[at], matrix.data[at]) <= float(high)
    return model, unknowns
