"""A solve as a JAX function of its parameters."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from degenopt._arrays import Vector
from degenopt._errors import InputError, import_extra
from degenopt._interfaces.jax_trees import leaves_for
from degenopt._model.problem import Problem
from degenopt._sensitivity.piece import Piece
from degenopt._sensitivity.sensitivity import one_sided_at
from degenopt._solve import solve


class Solution(NamedTuple):
    """What `jax_solution` returns with `full_output`. The names are those of a `Result`."""

    x: Any
    objective: Any
    constraint_multipliers: Any
    bound_multipliers: Any


def jax_solution(
    problem: Problem, *, full_output: bool = False, **options: Any
) -> Callable[[Any], Any]:
    """The function from a problem's parameters to its solution x, for JAX's transformations.

    `jax.grad`, `jax.jvp`, `jax.jit` and `jax.vmap` pass through it, but no second derivative does.
    The parameters may be a pytree. At a kink the derivative is the Jacobian of one smooth piece,
    which for a single parameter is the piece into which that *rises*. A gradient costs one
    back-solve, however many parameters there are.

    Parameters
    ----------
    full_output
        Whether to return a named tuple of `x`, `objective`, `constraint_multipliers` and
        `bound_multipliers`.
    **options
        For `solve`.

    Raises
    ------
    InputError
        From a call, if the solve fails or there is no derivative; and from a gradient that uses an
        output which is not unique. In forward mode, such an output's derivative is NaN.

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
    from degenopt._sensitivity.jax_calls import LinearMap, from_host

    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem, got {problem!r:.60}")
    problem.require_parameters()
    problem.updated(parameters=problem.parameters)  # an error at once if they cannot be changed
    host, jnp, n = _Host(problem, full_output, options), jax.numpy, problem.n

    @jax.custom_jvp  # type: ignore[untyped-decorator]
    def outputs_and_state(*leaves: Any) -> Any:
        p = jnp.concatenate(leaves)
        shapes = ((host.outputs,), p.dtype), ((host.words,), np.uint32)
        return from_host(host.solve, tuple(jax.ShapeDtypeStruct(*it) for it in shapes), p)

    def with_tangent(leaves: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        outputs, state = outputs_and_state(*leaves)
        is_zero = [isinstance(it, jax.custom_derivatives.SymbolicZero) for it in tangents]
        moving = ~np.repeat(is_zero, [it.size for it in leaves])
        rates = jnp.concatenate(
            [it for it, zero in zip(tangents, is_zero, strict=True) if not zero]
        )
        times, transposed = (
            partial(it, moving.tobytes()) for it in (host.times, host.transposed_times)
        )
        return outputs, LinearMap(times, transposed, outputs.size)(state, rates)

    outputs_and_state.defjvp(_refuse_second_derivatives)
    differentiable = jax.custom_jvp(lambda *leaves: outputs_and_state(*leaves)[0])
    differentiable.defjvp(with_tangent, symbolic_zeros=True)

    def solution(parameters: Any) -> Any:
        leaves = leaves_for(problem, parameters)
        kind = jnp.result_type(*leaves)
        outputs = differentiable(*(it.astype(kind) for it in leaves))
        if not full_output:
            return outputs
        x, objective, y, z = jnp.split(outputs, [n, n + 1, n + 1 + problem.m])
        return Solution(x, objective[0], y, z)

    return solution


def _refuse_second_derivatives(*_: Any) -> None:
    raise InputError("jax_solution has first derivatives only")


class _Host:
    """What runs outside JAX. A *state* has p, x and y in double precision, as 32-bit words."""

    def __init__(self, problem: Problem, is_full: bool, options: dict[str, Any]) -> None:
        self._problem, self._is_full, self._options = problem, is_full, options
        self.outputs = problem.n + is_full * (1 + problem.m + problem.n)
        self.words = 2 * (problem.parameters.size + problem.n + problem.m)
        self._piece = lru_cache(maxsize=1)(self._piece_at)  # a Jacobian asks for it many times

    def solve(self, given: Any) -> tuple[Vector, Any]:
        given = np.asarray(given)
        # By way of decimals, so that single precision's 0.7 lands on a kink at 0.7.
        p = given if given.dtype == float else given.astype(str).astype(float)
        if not (result := solve(self._problem.updated(parameters=p), **self._options)).success:
            raise InputError(f"no solution at these parameters: {result.message}")
        y, z = result.constraint_multipliers, result.bound_multipliers
        outputs = np.r_[result.x, result.objective, y, z][: self.outputs]
        return outputs.astype(given.dtype), np.r_[p, result.x, y].view(np.uint32)

    def _piece_at(self, moving: bytes, state: bytes) -> Piece:
        problem, count = self._problem, self._problem.parameters.size
        p, x, y = np.split(np.frombuffer(state).copy(), [count, count + problem.n])
        data = np.pad(np.frombuffer(moving, bool), (0, problem.m + problem.n))
        return Piece(one_sided_at(problem.updated(parameters=p), x, y), data)

    @np.errstate(all="ignore")
    def times(self, moving: bytes, state: Any, rates: Vector) -> Vector:
        data = np.zeros(len(moving) + self._problem.m + self._problem.n)
        data[np.frombuffer(moving, bool).nonzero()[0]] = rates
        return self._piece(moving, state.tobytes()).times(data, self._is_full)[: self.outputs]

    @np.errstate(all="ignore")
    def transposed_times(self, moving: bytes, state: Any, weights: Vector) -> Vector:
        weights = weights if self._is_full else np.append(weights, 0.0)
        gradient = self._piece(moving, state.tobytes()).transposed_times(weights)
        return gradient[np.frombuffer(moving, bool).nonzero()[0]]
