"""CasADi's expression graphs, built as they are written or simplified.

CasADi simplifies each operation as it is made, and many of its rules widen the domain: √q² becomes
q, and 0·log q becomes 0. So values come from a graph that was built with those rules off.
Derivatives come from a simplified copy, which is the same function wherever the model is defined.
"""

import threading
from collections.abc import Generator, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, TypeVar

import casadi as ca

T = TypeVar("T")
Stages = Generator[None, None, T]
"""Work on a graph that pauses between CasADi's long calls, so that a time limit can stop it."""

_SWITCH = threading.RLock()  # CasADi has one setting for the whole process


@contextmanager
def _simplification(is_on: bool) -> Iterator[None]:
    with _SWITCH:
        was_on = ca.GlobalOptions.getSimplificationOnTheFly()
        ca.GlobalOptions.setSimplificationOnTheFly(is_on)
        try:
            yield
        finally:
            ca.GlobalOptions.setSimplificationOnTheFly(was_on)


def as_written() -> AbstractContextManager[None]:
    """Inside, each operation becomes a node of its own."""
    return _simplification(False)


def simplifying() -> AbstractContextManager[None]:
    """Inside, CasADi's rules apply, whatever the host program has chosen."""
    return _simplification(True)


def finished(stages: Stages[T]) -> T:
    """The result of all stages, without a pause."""
    while True:
        try:
            next(stages)
        except StopIteration as end:
            result: T = end.value
            return result


def dense_vector(expression: Any) -> Any:
    """With an entry in each place. Asking is far quicker than CasADi's overloaded `densify`."""
    return expression if expression.is_dense() else ca.densify(expression)


def power(base: Any, exponent: Any) -> Any:
    """base^exponent for scalars. A square, the commonest by far, gets its faster operation."""
    if (isinstance(exponent, float) or exponent.is_constant()) and float(exponent) == 2:
        return ca.SX.unary(ca.OP_SQ, base)
    return ca.SX.binary(ca.OP_POW, base, exponent)


def fresh_symbols(function: Any, prefix: str = "in") -> list[Any]:
    """A new vector of symbols for each of a function's inputs.

    The names differ, because CasADi's search for common subexpressions tells symbols by name.
    """
    kind = ca.SX if function.is_a("SXFunction") else ca.MX
    return [kind.sym(f"{prefix}{at}", function.nnz_in(at)) for at in range(function.n_in())]
