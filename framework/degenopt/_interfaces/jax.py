"""JAX functions."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from degenopt._errors import import_extra
from degenopt._model.problem import Problem


def from_jax(
    objective: Callable[..., Any],
    x0: ArrayLike,
    *,
    constraints: Callable[..., Any] | None = None,
    **arguments: Any,
) -> Problem:
    """A problem with dense exact derivatives from JAX. Further arguments go to `Problem`.

    The functions are compiled and run in 64 bits, whatever JAX's global setting is.

    Examples
    --------
    >>> from_jax(lambda x: x[0] ** 3, [1]).gradient([1 + 1e-12]) > 3
    array([ True])
    """
    jax = import_extra("jax", "jax")
    double = (
        jax if hasattr(jax, "enable_x64") else import_extra("jax.experimental", "jax")
    ).enable_x64

    def f(x: Any) -> Any:
        return 1.0 * jax.numpy.squeeze(jax.numpy.asarray(objective(x)))

    def c(x: Any) -> Any:
        return 1.0 * jax.numpy.ravel(jax.numpy.asarray(constraints(x) if constraints else []))

    def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
        fast = jax.jit(function)

        def call(*values: Any) -> Any:
            with double(True):
                return np.asarray(fast(*values))

        return call

    return Problem(
        compiled(f),
        x0,
        gradient=compiled(jax.grad(f)),
        constraints=compiled(c),
        jacobian=compiled(jax.jacobian(c)),
        hessian=compiled(jax.hessian(lambda x, y: f(x) + y @ c(x))),
        **arguments,
    )
