"""JAX functions."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from degenopt._arrays import Vector
from degenopt._errors import import_extra
from degenopt._model import coerce
from degenopt._model.pairs import require_equal_lengths, two_sides
from degenopt._model.problem import Function, Problem


def from_jax(
    objective: Callable[..., Any],
    x0: ArrayLike,
    *,
    constraints: Callable[..., Any] | None = None,
    complementarity: Callable[..., Any] | None = None,
    **arguments: Any,
) -> Problem:
    """A problem with dense exact derivatives from JAX. Further arguments go to `Problem`.

    The functions are compiled and run in 64 bits, whatever JAX's global setting is. If they can be
    traced only in 32, they run so, with a warning. Each derivative is taken in whichever mode they
    allow, and one that none allows is left to differences or to a quasi-Newton model.

    Examples
    --------
    >>> from_jax(lambda x: x[0] ** 3, [1]).gradient([1 + 1e-12]) > 3
    array([ True])
    """
    jax = import_extra("jax", "jax")
    precision = (
        jax if hasattr(jax, "enable_x64") else import_extra("jax.experimental", "jax")
    ).enable_x64
    start = coerce.finite_vector("x0", x0)

    def f(x: Any) -> Any:
        return 1.0 * jax.numpy.squeeze(jax.numpy.asarray(objective(x)))

    def flat(values: Any) -> Any:
        return 1.0 * jax.numpy.ravel(jax.numpy.asarray(values))

    def pair_rows(x: Any) -> Any:
        g, h = map(flat, two_sides(complementarity(x) if complementarity else ([], [])))
        require_equal_lengths(g.size, h.size)
        return jax.numpy.concatenate((g, h, g * h))

    def c(x: Any) -> Any:
        own = flat(constraints(x) if constraints else [])
        return jax.numpy.concatenate((own, pair_rows(x))) if complementarity else own

    def lagrangian(x: Any, y: Any) -> Any:
        return f(x) + y @ c(x)

    def compiled(function: Function, is_double: bool, *examples: Vector) -> Function:
        fast, kind = jax.jit(function), np.float64 if is_double else np.float32

        def call(*values: Vector) -> Any:
            with precision(is_double):
                return np.asarray(fast(*(it.astype(kind) for it in values)))

        with precision(is_double):
            fast.lower(*(it.astype(kind) for it in examples))  # raises what a call would
        return call

    def derivative(ways: list[Function], *examples: Vector) -> Function | None:
        for way in ways:
            with suppress(TypeError, ValueError, NotImplementedError):
                return compiled(way, is_double, *examples)
        return None

    try:
        is_double, (value, rows) = True, [compiled(it, True, start) for it in (f, c)]
    except TypeError as error:
        try:
            is_double, (value, rows) = False, [compiled(it, False, start) for it in (f, c)]
        except TypeError:
            raise error from None
        warnings.warn(
            "this problem cannot be traced in double precision, so it runs in single precision; "
            f"make its constants float64 for more digits. JAX said: {str(error).splitlines()[0]}",
            stacklevel=2,
        )
    with precision(is_double):
        y, added = np.zeros(jax.eval_shape(c, start).size), jax.eval_shape(pair_rows, start).size
    forward, reverse = jax.jacfwd, jax.jacrev
    seconds = [
        outer(inner(lagrangian))
        for outer, inner in ((forward, reverse), (reverse, reverse), (forward, forward))
    ]
    problem = Problem(
        value,
        x0,
        gradient=derivative([jax.grad(f), forward(f)], start),
        constraints=rows,
        jacobian=derivative([reverse(c), forward(c)], start),
        hessian=derivative(seconds, start, y),
        **{it: arguments[it] for it in ("lower", "upper") if it in arguments},
    )
    problem._state(x0, y.size - added, pair_count=added // 3, **arguments)
    return problem
