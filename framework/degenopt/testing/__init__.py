"""Degenerate problems whose truth is known, and checks of a component against them.

The generators need nothing further. The strategy and the checks need the [testing] extra.
"""

from degenopt.testing._checks import (
    ConformanceError,
    check_active_set,
    check_adjuster,
    check_algorithm,
    check_error_bound,
    check_feasibility,
    check_globalization,
    check_hessian_model,
    check_linear_solver,
    check_lp,
    check_method,
    check_pairs,
    check_qp,
    check_subproblem,
)
from degenopt.testing._examples import EXAMPLES, Example
from degenopt.testing._generate import FAMILIES, degenerate_problem
from degenopt.testing._ladder import assert_bounded, assert_eventually, assert_superlinear
from degenopt.testing._optima import KnownOptimum, known_optima, known_optimum
from degenopt.testing._order import assert_order, measured_order
from degenopt.testing._pairs import KnownPairs, complementarity_problem
from degenopt.testing._strategies import complementarity_problems, degenerate_problems
from degenopt.testing._truth import KnownProblem

__all__ = [
    "EXAMPLES",
    "FAMILIES",
    "ConformanceError",
    "Example",
    "KnownOptimum",
    "KnownPairs",
    "KnownProblem",
    "assert_bounded",
    "assert_eventually",
    "assert_order",
    "assert_superlinear",
    "check_active_set",
    "check_adjuster",
    "check_algorithm",
    "check_error_bound",
    "check_feasibility",
    "check_globalization",
    "check_hessian_model",
    "check_linear_solver",
    "check_lp",
    "check_method",
    "check_pairs",
    "check_qp",
    "check_subproblem",
    "complementarity_problem",
    "complementarity_problems",
    "degenerate_problem",
    "degenerate_problems",
    "known_optima",
    "known_optimum",
    "measured_order",
]
