"""HiGHS's options and statuses, whether it is called directly or through PuLP."""

from typing import Any, Literal

OPTIONS: dict[str, Any] = {
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}


def outcome(highs: Any) -> Literal["optimal", "infeasible", "unbounded", "failed"]:
    match highs.getModelStatus().name:
        case "kOptimal":
            return "optimal"
        case "kInfeasible":
            return "infeasible"
        case "kUnbounded":
            return "unbounded"
    return "failed"
