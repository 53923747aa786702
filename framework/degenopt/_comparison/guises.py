"""A problem as the solvers get it: in other units, or with fewer derivatives."""

from typing import Any

import numpy as np

from degenopt._arrays import Vector, dense
from degenopt._model.problem import Problem
from degenopt._model.rescaled import RescaledProblem

DERIVATIVES = "all", "first", "none"
_DIGITS = -4, 6  # from a trace amount in moles to a pressure in pascals


def disguised(
    problem: Problem, seed: int | None, derivatives: str
) -> tuple[Problem, Vector, list[int]]:
    """The problem for the solvers, the factors on its variables, and a counter of its calls.

    With a seed, each variable is multiplied by a random power of ten. The calls are those of the
    objective and its gradient, and are counted only if derivatives are withheld.
    """
    factors: Vector = np.ones(problem.n)
    calls = [0]
    if seed is not None:
        factors = 10.0 ** np.random.default_rng([seed, problem.n]).integers(
            _DIGITS[0], _DIGITS[1] + 1, problem.n
        )
        problem = _in_units(problem, factors)
    if derivatives == "all":
        return problem, factors, calls

    def objective(x: Vector) -> float:
        calls[0] += 1
        return problem.objective(x)

    def gradient(x: Vector) -> Vector:
        calls[0] += 1
        return problem.gradient(x)

    has_slopes = derivatives == "first"
    box = Problem(
        objective,
        problem.x0,
        gradient=gradient if has_slopes else None,
        constraints=problem.constraints,
        jacobian=(lambda x: dense(problem.jacobian(x))) if has_slopes else None,
        **_limits(problem, 1.0),
    )
    return box, factors, calls


def _in_units(problem: Problem, factors: Vector) -> Problem:
    x0, limits = factors * problem.x0, _limits(problem, factors)
    if expressions := getattr(problem, "expressions", None):
        import casadi as ca

        from degenopt._expressions.graphs import as_written
        from degenopt._expressions.symbolic import SymbolicProblem

        x = (ca.SX if expressions.is_a("SXFunction") else ca.MX).sym("x", problem.n)
        with as_written():
            f, c = expressions(x / factors)
        return SymbolicProblem(x, f, c, x0, **limits)
    scaled = RescaledProblem(problem, 1 / factors)
    names = "gradient", "constraints", "jacobian", "hessian"
    return Problem(scaled.objective, x0, **{it: getattr(scaled, it) for it in names}, **limits)


def _limits(problem: Problem, factors: Vector | float) -> dict[str, Any]:
    return {
        "lower": factors * problem.lower,
        "upper": factors * problem.upper,
        "constraint_lower": problem.constraint_lower,
        "constraint_upper": problem.constraint_upper,
        "maximize": problem.maximize,
    }
