"""Exact derivatives of plain NumPy functions, by running them on CasADi symbols."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from degenopt._arrays import Vector
from degenopt._errors import InputError
from degenopt._model.lifted import parameter_values
from degenopt._model.points import inside, nudged
from degenopt._model.problem import Problem

_ADVICE = "; rewrite it, or pass it to Problem, which uses finite differences"


def from_numpy(
    objective: Callable[..., Any],
    x0: ArrayLike,
    *,
    constraints: Callable[..., Any] | None = None,
    complementarity: Callable[..., Any] | None = None,
    equilibrium: Callable[..., Any] | None = None,
    parameters: ArrayLike | None = None,
    parameter_names: Iterable[str] | None = None,
    **arguments: Any,
) -> Problem:
    """A problem with exact sparse derivatives, traced from NumPy functions.

    The functions may use arithmetic, indexing, `@`, sums and NumPy's elementary functions. They
    may not branch on x, call `math`, or store x's entries in a float array. The trace is checked
    against direct calls. With `parameters`, a number or an array, each function takes them as its
    second argument. Products with a large constant matrix stay matrix products. Further arguments
    go to `Problem`.

    Examples
    --------
    >>> from_numpy(lambda x: np.sum(np.exp(x)), [0, 0]).hessian([0, 0], [])
    array([[1., 0.],
           [0., 1.]])
    """
    import casadi as ca

    from degenopt._expressions.chained import ChainedProblem
    from degenopt._expressions.symbolic import SymbolicProblem
    from degenopt._interfaces.tracing import Trace, expression_of

    values, shape = (np.zeros(0), None) if parameters is None else parameter_values(parameters)

    def given(function: Callable[..., Any] | None, data: Vector = values) -> Any:
        if shape is None or not callable(function):
            return function
        return lambda at: function(at, data.reshape(shape).copy()[()])

    own = {"constraints": given(constraints), "complementarity": given(complementarity)}
    own["equilibrium"] = given(equilibrium)
    direct = Problem(given(objective), x0, **own, **arguments)
    x, p = ca.SX.sym("x", direct.n), ca.SX.sym("p", values.size)

    whole = Trace()
    symbols, data = whole.symbols(x), whole.symbols(p)

    def trace(name: str, function: Callable[..., Any]) -> Any:
        try:
            entries = np.asarray(given(function, data)(symbols.copy()), object).ravel()
            return ca.vertcat(ca.SX(0, 1), *map(expression_of, entries))
        except Exception as error:
            raise InputError(f"{name} cannot be traced: {error}{_ADVICE}") from error

    points = inside(direct, direct.x0, 1e-8), nudged(direct, direct.x0, 0.1)
    with np.errstate(all="ignore"):
        expected: list[tuple[Any, Any]] = [
            (direct.objective(at), direct.constraints(at)) for at in points
        ]
    f, c = trace("objective", objective), trace("constraints", constraints or (lambda *_: []))
    if complementarity is not None:
        both = trace(
            "complementarity", lambda *at: np.hstack([np.ravel(it) for it in complementarity(*at)])
        )
        count = both.numel() // 2
        arguments["complementarity"] = both[:count, 0], both[count:, 0]
    if equilibrium is not None:
        arguments["equilibrium"] = trace("equilibrium", equilibrium)
    make: Callable[..., Problem] = SymbolicProblem
    if (links := whole.links).symbols:
        u, v = ca.vcat(links.symbols), ca.vertcat(ca.SX(0, 1), *map(expression_of, links.operands))
        make = partial(ChainedProblem, (u, v, links.levels(u, v)))
    traced = make(x, f, c, direct.x0, (p, values), parameter_names=parameter_names, **arguments)
    for at, wanted in zip(points, expected, strict=True):
        for name, value in zip(("objective", "constraints"), wanted, strict=True):
            found = getattr(traced, name)(at)
            if np.shape(found) != np.shape(value) or not np.allclose(
                found, value, 1e-8, 1e-10, True
            ):
                raise InputError(f"{name} gives other values when traced than when called{_ADVICE}")
    return traced
