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

_LARGE_PRODUCT = 400  # multiplications in one node, beside which MX's cost for a node is small
_FEW_MULTIPLICATIONS = 2000  # in such products, which take milliseconds to expand
_DENSE_ROW = 10  # entries; shorter rows, as of a discretization, expand as their terms would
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


def is_worth_expanding(function: Any) -> bool:
    """Whether an MX function is faster as scalar operations, and has the same derivatives.

    Each multiplication of a matrix product would become a node, in each sweep of a derivative. And
    a call that `stop_diff` has made constant would lose that mark.
    """
    called = function.find_functions()
    if not all(all(it.is_diff_in()) and all(it.is_diff_out()) for it in called):
        return False
    graphs = [it for it in (function, *called) if it.is_a("MXFunction", False)]
    return sum(count for it in graphs for count in _large_products(it)) <= _FEW_MULTIPLICATIONS


def _large_products(function: Any) -> Iterator[float]:
    """The number of multiplications in each. Operand 0 is what the product is added to."""
    for at in range(function.n_instructions()):
        if function.instruction_id(at) == ca.OP_MTIMES:
            node = function.instruction_MX(at)
            count = node.dep(1).nnz() * node.dep(2).nnz() / (node.dep(2).size1() or 1)
            if count >= _LARGE_PRODUCT and count >= _DENSE_ROW * node.nnz():
                yield count
