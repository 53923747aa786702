"""A solve as a JAX function of its parameters."""

from collections.abc import Callable
from typing import Any

import numpy as np

from degenopt._arrays import Vector
from degenopt._errors import InputError, import_extra
from degenopt._model.problem import Problem
from degenopt._run.result import Result
from degenopt._sensitivity.sensitivity import sensitivity
from degenopt._solve import solve


def jax_solution(problem: Problem, **options: Any) -> Callable[[Any], Any]:
    """The function from a problem's parameters to its solution x, for JAX's transformations.

    `jax.grad`, `jax.jvp`, `jax.jit` and `jax.vmap` pass through it, but no second derivative does.
    At a kink, the derivative by each parameter is the one for that parameter *rising* alone. Where
    the solve fails or that derivative does not exist for some parameter, the call raises an
    error with the cause. The options go to `solve`.

    Examples
    --------
    >>> import jax
    >>> from degenopt import from_jax
    >>> problem = from_jax(lambda x, p: (x[0] - p) ** 2, [1], parameters=0.0, lower=0)
    >>> positive_part = jax_solution(problem)
    >>> [round(float(jax.grad(lambda p: positive_part(p)[0])(p)), 5) for p in (-1.0, 0.0, 1.0)]
    [0.0, 1.0, 1.0]
    """
    jax = import_extra("jax", "jax")
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem, got {problem!r:.60}")
    problem.require_parameters()
    problem.updated(parameters=problem.parameters)  # an error at once if they cannot be changed
    shapes = (problem.n,), (problem.n, problem.parameters.size)

    def solved(p: Any) -> tuple[Problem, Result]:
        # By way of decimals, so that single precision's 0.7 lands on a kink at 0.7.
        here = problem.updated(parameters=np.asarray(p).astype(str).astype(float))
        if not (result := solve(here, **options)).success:
            raise InputError(f"no solution at these parameters: {result.message}")
        return here, result

    def value(p: Any) -> Vector:
        return solved(p)[1].x.astype(p.dtype)

    def value_and_slopes(p: Any) -> tuple[Vector, Vector]:
        here, result = solved(p)
        found = sensitivity(here, result)
        columns = [found.along(parameters=it).x for it in np.eye(here.parameters.size)]
        return result.x.astype(p.dtype), np.array(columns, p.dtype).T

    def from_host(function: Callable[[Any], Any], results: Any, p: Any) -> Any:
        """Outside a transformation, the call is direct, so that an error keeps its kind."""
        if not isinstance(p, jax.core.Tracer):
            return jax.tree.map(jax.numpy.asarray, function(np.asarray(p)))
        return jax.pure_callback(function, results, p, vmap_method="sequential")

    def of_vector(p: Any) -> Any:
        return from_host(value, jax.ShapeDtypeStruct(shapes[0], p.dtype), p)

    def with_tangent(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
        results = tuple(jax.ShapeDtypeStruct(it, primals[0].dtype) for it in shapes)
        x, slopes = from_host(value_and_slopes, results, primals[0])
        return x, slopes @ tangents[0]

    differentiable = jax.custom_jvp(of_vector)
    differentiable.defjvp(with_tangent)

    def solution(parameters: Any) -> Any:
        p = jax.numpy.ravel(1.0 * jax.numpy.asarray(parameters), getattr(problem, "order", "C"))
        if p.size != problem.parameters.size:
            raise InputError(f"parameters must have length {problem.parameters.size}, got {p.size}")
        return differentiable(p)

    return solution
