"""A problem's constraints with another objective."""

from degenopt._arrays import Matrix, Vector
from degenopt._model.problem import Problem


def tilted(problem: Problem, x0: Vector, slope: Vector, keeps_objective: bool) -> Problem:
    """It has slope·x added to its objective, or in place of it."""

    def hessian(x: Vector, y: Vector) -> Matrix:
        whole = problem.hessian(x, y)
        return whole if keeps_objective else whole - problem.hessian(x, 0 * y)

    limits = "lower", "upper", "constraint_lower", "constraint_upper"
    return Problem(
        lambda x: slope.dot(x) + (problem.objective(x) if keeps_objective else 0.0),
        x0,
        gradient=lambda x: slope + (problem.gradient(x) if keeps_objective else 0.0),
        constraints=problem.constraints,
        jacobian=problem.jacobian,
        hessian=hessian if problem.has_hessian else None,
        maximize=problem.maximize and keeps_objective,
        **{name: getattr(problem, name) for name in limits},
    )
