"""Exact derivatives of plain NumPy functions, by running them on CasADi symbols."""

from collections.abc import Callable, Iterable
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from degenopt._arrays import Vector
from degenopt._errors import InputError
from degenopt._model.lifted import parameter_values
from degenopt._model.problem import Problem, inside, nudged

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
    second argument. Further arguments go to `Problem`.

    Examples
    --------
    >>> from_numpy(lambda x: np.sum(np.exp(x)), [0, 0]).hessian([0, 0], [])
    array([[1., 0.],
           [0., 1.]])
    """
    import casadi as ca

    from degenopt._expressions.graphs import as_written
    from degenopt._expressions.symbolic import SymbolicProblem

    values, shape = (np.zeros(0), None) if parameters is None else parameter_values(parameters)

    def given(function: Callable[..., Any] | None, data: Vector = values) -> Any:
        if shape is None or not callable(function):
            return function
        return lambda at: function(at, data.reshape(shape).copy()[()])

    own = {"constraints": given(constraints), "complementarity": given(complementarity)}
    own["equilibrium"] = given(equilibrium)
    direct = Problem(given(objective), x0, **own, **arguments)
    x, p = ca.SX.sym("x", direct.n), ca.SX.sym("p", values.size)

    def trace(name: str, function: Callable[..., Any]) -> Any:
        symbols, data = (_symbols(it) for it in (x, p))
        try:
            with as_written():
                entries = np.asarray(given(function, data)(symbols), object).ravel()
            return ca.vertcat(ca.SX(0, 1), *map(_expression, entries))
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
    traced = SymbolicProblem(
        x, f, c, direct.x0, (p, values), parameter_names=parameter_names, **arguments
    )
    for at, wanted in zip(points, expected, strict=True):
        for name, value in zip(("objective", "constraints"), wanted, strict=True):
            found = getattr(traced, name)(at)
            if np.shape(found) != np.shape(value) or not np.allclose(
                found, value, 1e-8, 1e-10, True
            ):
                raise InputError(f"{name} gives other values when traced than when called{_ADVICE}")
    return traced


def _symbols(vector: Any) -> Vector:
    symbols = np.empty(vector.numel(), object)
    symbols[:] = [_Symbol(vector[at]) for at in range(symbols.size)]
    return symbols


def _expression(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.item()
    return value.expression if isinstance(value, _Symbol) else float(value)


class _Symbol:
    """An entry of an object array. CasADi's own would turn into NaN where this one objects."""

    def __init__(self, expression: Any) -> None:
        self.expression = expression

    def __float__(self) -> NoReturn:
        raise TypeError("it turns x into a float, as `math` and storing in a float array do")

    def _branch(self, *_: object) -> NoReturn:
        raise TypeError("it compares or branches on x")

    __bool__ = __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = _branch

    def __pos__(self) -> "_Symbol":
        return self

    conjugate = __pos__


def _method(casadi_name: str, reflected: bool = False) -> Callable[..., Any]:
    def apply(*operands: Any) -> Any:
        import casadi as ca

        from degenopt._expressions.graphs import power

        if isinstance(operands[-1], np.ndarray) and operands[-1].ndim:
            return NotImplemented  # the array then applies it entry by entry
        expressions = [_expression(operand) for operand in operands]
        operation = power if casadi_name == "power" else getattr(ca, casadi_name)
        return _Symbol(operation(*expressions[:: -1 if reflected else 1]))

    return apply


for _name, _operation in (
    ("add", "plus"),
    ("sub", "minus"),
    ("mul", "times"),
    ("truediv", "rdivide"),
    ("pow", "power"),
):
    setattr(_Symbol, f"__{_name}__", _method(_operation))
    setattr(_Symbol, f"__r{_name}__", _method(_operation, reflected=True))
for _name in "sqrt exp expm1 log log10 log1p sin cos tan sinh cosh tanh hypot fabs".split():
    setattr(_Symbol, _name, _method(_name))  # NumPy's functions look for a method of their name
for _name in ["sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh"]:
    setattr(_Symbol, f"arc{_name}", _method(f"a{_name}"))
setattr(_Symbol, "__abs__", _method("fabs"))  # noqa: B010
setattr(_Symbol, "__neg__", lambda self: 0 - self)  # noqa: B010
