"""Symbols on which NumPy code runs, entry by entry, and leaves a CasADi graph of what it did.

Products with a large constant matrix stay out of the graph, whether they are written `A @ x` or
come as sums of multiples, as from `A.dot(x)`. Each becomes a link of a `Chain`.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NoReturn

import casadi as ca
import numpy as np

from degenopt._arrays import Vector
from degenopt._expressions.chain import Links
from degenopt._expressions.graphs import as_written, power

_NUMBERS = float, int
_MANY_MULTIPLICATIONS = 2500  # by constants, which take a tenth of a second as nodes of a graph
_LEAST_MATRIX = 100  # entries; a smaller one costs less in the graph than as a link
_LONG_SUM = 10  # terms, from which a sum may be a row of a matrix
_MANY_USES = 8  # of each term in such sums, which shows that it is


class Trace:
    """What the functions of one problem have done so far."""

    def __init__(self) -> None:
        self.links, self.multiplications = Links(), 0

    def symbols(self, vector: Any) -> Vector:
        symbols = np.empty(vector.numel(), object)
        symbols[:] = [_Symbol(it, self) for it in vector.elements()]
        return symbols.view(_Array)

    def product(self, matrix: Vector, operands: Sequence[Any]) -> Vector:
        """Its entries, as new symbols. The operands get their nodes, and so their links, first."""
        for operand in operands:
            if operand.__class__ is not _Symbol:
                expression_of(operand)
        return self.symbols(self.links.add(matrix, operands))


def expression_of(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.item()
    return value.expression if isinstance(value, _Symbol) else float(value)


class _Symbol:
    """An entry of an object array. CasADi's own would turn into NaN where this one objects."""

    __slots__ = "_expression", "trace", "uses"

    def __init__(self, expression: Any, trace: Trace) -> None:
        self._expression, self.trace, self.uses = expression, trace, 0

    @property
    def expression(self) -> Any:
        if self._expression is None:
            self._expression = self._formed()
        return self._expression

    def _formed(self) -> Any:
        raise NotImplementedError

    def __float__(self) -> NoReturn:
        raise TypeError("it turns x into a float, as `math` and storing in a float array do")

    def _branch(self, *_: object) -> NoReturn:
        raise TypeError("it compares or branches on x")

    __bool__ = __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = _branch

    def __pos__(self) -> "_Symbol":
        return self

    conjugate = __pos__

    def __neg__(self) -> Any:
        return _applied(ca.minus, 0.0, self)

    def __mul__(self, other: Any) -> Any:
        if not isinstance(other, _NUMBERS):
            return _applied(ca.times, self, other)
        if self._expression is None:  # now, or a long recurrence would be formed by recursion
            self._expression = self._formed()
        self.uses += 1
        return _Multiple(other, self)

    __rmul__ = __mul__

    def __add__(self, other: Any) -> Any:
        return _applied(ca.plus, self, other)

    def __radd__(self, other: Any) -> Any:
        return self if other.__class__ is int and not other else _applied(ca.plus, other, self)


class _Multiple(_Symbol):
    """A constant times a symbol. It has no node until it is used otherwise than in a sum."""

    __slots__ = "factor", "symbol"

    def __init__(self, factor: float, symbol: _Symbol) -> None:
        self._expression, self.trace, self.uses = None, symbol.trace, 0
        self.factor, self.symbol = factor, symbol

    def _formed(self) -> Any:
        return _applied(ca.times, self.factor, self.symbol).expression

    def __add__(self, other: Any) -> Any:
        if other.__class__ is not _Multiple or self._expression is not None:
            return super().__add__(other)
        return _Sum(([self.factor], [self.symbol], []), 1) + other


class _Sum(_Symbol):
    """The first `length` of some multiples. Longer sums share the lists, and append to them.

    The lists have the factors, the symbols, and the expressions of the sums that have been formed.
    """

    __slots__ = "_length", "_lists"

    def __init__(self, lists: tuple[list[float], list[_Symbol], list[Any]], length: int) -> None:
        self._expression, self.trace, self.uses = None, lists[1][0].trace, 0
        self._lists, self._length = lists, length

    def __add__(self, other: Any) -> Any:
        factors, symbols, _ = self._lists
        if other.__class__ is not _Multiple or len(factors) != self._length:
            return super().__add__(other)
        factors.append(other.factor)
        symbols.append(other.symbol)
        return _Sum(self._lists, self._length + 1)

    def _formed(self) -> Any:
        (factors, symbols, sums), length, trace = self._lists, self._length, self.trace
        uses = min(symbols[0].uses, symbols[length - 1].uses)
        is_a_row = length >= _LONG_SUM and uses >= _MANY_USES and not sums
        if is_a_row and max(trace.multiplications, length * uses) >= _MANY_MULTIPLICATIONS:
            [total] = trace.product(np.array([factors[:length]], float), symbols[:length])
            return total.expression
        for at in range(len(sums), length):
            term = _applied(ca.times, factors[at], symbols[at])
            sums.append(_applied(ca.plus, sums[-1], term) if sums else term)
            trace.multiplications += 1
        return sums[length - 1].expression


def _applied(operation: Callable[..., Any], *operands: Any) -> Any:
    """CasADi's switch for simplification is global, so it is off for this one operation only."""
    if any(isinstance(it, np.ndarray) and it.ndim for it in operands):
        return NotImplemented  # the array then applies it entry by entry
    expressions = [expression_of(it) for it in operands]
    with as_written():
        found = operation(*expressions)
    return _Symbol(found, next(it.trace for it in operands if isinstance(it, _Symbol)))


def _add_method(name: str, operation: Callable[..., Any], order: int = 1) -> None:
    setattr(_Symbol, name, lambda *operands: _applied(operation, *operands[::order]))


for _name, _operation in (("sub", ca.minus), ("truediv", ca.rdivide), ("pow", power)):
    _add_method(f"__{_name}__", _operation)
    _add_method(f"__r{_name}__", _operation, -1)
for _name in "sqrt exp expm1 log log10 log1p sin cos tan sinh cosh tanh hypot fabs".split():
    _add_method(_name, getattr(ca, _name))  # NumPy's functions look for a method of their name
for _name in "sin cos tan tan2 sinh cosh tanh".split():
    _add_method(f"arc{_name}", getattr(ca, f"a{_name}"))
_add_method("__abs__", ca.fabs)


class _Array(np.ndarray):
    """An object array that takes a product with a large constant matrix as a whole."""

    __array_priority__ = 1.0  # so that what is made of it is one too

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function is np.dot and len(args) == 2 and not kwargs:
            return _product(np.ndarray.dot, *map(np.asanyarray, args))
        return _traced(super().__array_function__(function, types, args, kwargs))

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        """NumPy asks each entry for a method such as `exp`, which a constant among them lacks."""
        if ufunc is np.matmul and not keywords:
            return _product(_plain_product, *inputs)
        if "out" in keywords:
            keywords["out"] = tuple(map(_plain, keywords["out"]))
        inputs = tuple(map(_plain, inputs))
        if method == "__call__" and hasattr(_Symbol, ufunc.__name__):
            ufunc = np.frompyfunc(partial(_elementary, ufunc), ufunc.nin, 1)
        return _traced(getattr(ufunc, method)(*inputs, **keywords))


def _traced(value: Any) -> Any:
    return value.view(_Array) if value.__class__ is np.ndarray and value.dtype == object else value


def _plain(value: Any) -> Any:
    return value.view(np.ndarray) if isinstance(value, _Array) else value


def _plain_product(left: Any, right: Any) -> Any:
    return _traced(np.matmul(_plain(left), _plain(right)))


def _elementary(ufunc: Any, *entries: Any) -> Any:
    if not any(isinstance(it, _Symbol) for it in entries):
        return ufunc(*entries)
    return getattr(_Symbol, ufunc.__name__)(*entries)


def _product(plainly: Callable[..., Any], left: Any, right: Any) -> Any:
    """`plainly` multiplies entry by entry."""
    left, right = np.asanyarray(left), np.asanyarray(right)
    is_mirrored = left.dtype == object
    matrix, operands = (right.T, left.T) if is_mirrored else (left, right)
    is_constant = matrix.dtype.kind in "biuf" and matrix.ndim == 2 and matrix.size >= _LEAST_MATRIX
    fits = is_constant and operands.ndim in (1, 2) and matrix.shape[1] == len(operands)
    trace = next((it.trace for it in operands.flat if isinstance(it, _Symbol)), None)
    work = len(matrix) * operands.size if fits else 0
    if not (work and trace and trace.multiplications + work >= _MANY_MULTIPLICATIONS):
        return plainly(left, right)
    trace.multiplications += work
    matrix = np.array(matrix, float)
    columns = [trace.product(matrix, it.tolist()) for it in operands.reshape(len(operands), -1).T]
    found = np.array(columns).T.reshape(-1, *operands.shape[1:]).view(_Array)
    return found.T if is_mirrored else found
