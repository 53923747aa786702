"""A graph whose derivatives pass over whatever takes no part in the value at a point.

Algorithmic differentiation multiplies the partial derivatives along every path, also through a
branch that is not taken. That path has a factor 0, but 0·∞ is NaN: so with log x in the other
branch of an `if`, or with max(x, 0)^1.5 below 0. Here a node is *active* where it both reaches the
result and depends on a variable by way of chosen operands. A node that may be inactive gets a gate
on its operands, which stops a reverse sweep, and one on its result, which stops a forward sweep.
Each node is gated once, so the graph grows by a constant factor.
"""

from typing import Any, NamedTuple

import casadi as ca

from degenopt._expressions.graphs import fresh_symbols

Condition = Any  # True, False, or an expression in the frozen inputs

_CHOICES = {ca.OP_IF_ELSE_ZERO, ca.OP_FMIN, ca.OP_FMAX, ca.OP_POW}
_LINEAR = {ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE}
_PIECEWISE_CONSTANT = {
    getattr(ca, f"OP_{name}") for name in "LT LE EQ NE NOT AND OR SIGN FLOOR CEIL".split()
}


class _Node(NamedTuple):
    """`value` is in the frozen inputs, which equal the true ones and are not differentiated by.

    `uses` says for each operand where the node's derivative depends on it, and `varies` where the
    node depends on a variable.
    """

    code: int
    operands: list[int]
    value: Any
    uses: list[Condition]
    varies: Condition


def gated(function: Any) -> tuple[Any, Any, list[Any]] | None:
    """A function's result with gates, its variables, and the frozen inputs that decide the gates.

    The variables are the first input. It is None if the function makes no choice, or calls another.
    """
    if not function.is_a("SXFunction"):
        return None
    codes = [function.instruction_id(at) for at in range(function.n_instructions())]
    if _CHOICES.isdisjoint(codes) or ca.OP_CALL in codes:
        return None
    x, frozen = ca.SX.sym("x", function.nnz_in(0)), fresh_symbols(function, "frozen")
    nodes, variables, results = _read(function, codes, x, frozen)

    is_used: list[Condition] = [False] * len(nodes)
    for result in results:
        is_used[result] = True
    for at in reversed(range(len(nodes))):
        for operand, use in zip(nodes[at].operands, nodes[at].uses, strict=True):
            is_used[operand] = _either(is_used[operand], _both(is_used[at], use))

    built: list[Any] = []
    for at, node in enumerate(nodes):
        is_active = _both(is_used[at], node.varies)
        if is_active is False or at in variables:
            built.append(variables.get(at, node.value))
        else:
            operands = [built[it] for it in node.operands]
            built.append(
                _with_gates(node, operands, [nodes[it] for it in node.operands], is_active)
            )
    return ca.vcat([built[it] for it in results]), x, frozen


def _read(
    function: Any, codes: list[int], x: Any, frozen: list[Any]
) -> tuple[list[_Node], dict[int, Any], list[int]]:
    """The nodes, operands first; the symbol of each that is a variable; and the results' nodes."""
    nodes: list[_Node] = []
    variables, results, cells = {}, [0] * function.nnz_out(0), [0] * function.sz_w()
    for at, code in enumerate(codes):
        source, target = function.instruction_input(at), function.instruction_output(at)[-1]
        if code == ca.OP_OUTPUT:
            results[target] = cells[source[0]]
            continue
        if code == ca.OP_CONST:
            node = _Node(code, [], ca.SX(function.instruction_constant(at)), [], False)
        elif code == ca.OP_INPUT:
            node = _Node(code, [], frozen[source[0]][source[1]], [], source[0] == 0)
            if node.varies:
                variables[len(nodes)] = x[source[1]]
        else:
            places = [cells[it] for it in source]
            operands = [nodes[it] for it in places]
            uses, varies = _uses(code, operands), False
            for operand, use in zip(operands, uses, strict=True):
                varies = _either(varies, _both(use, operand.varies))
            node = _Node(code, places, _applied(code, [it.value for it in operands]), uses, varies)
        cells[target] = len(nodes)
        nodes.append(node)
    return nodes, variables, results


def _uses(code: int, operands: list[_Node]) -> list[Condition]:
    """Where the derivative of an operation depends on each of its operands."""
    first, last = operands[0], operands[-1]
    if code in _PIECEWISE_CONSTANT:
        return [False] * len(operands)
    if code == ca.OP_IF_ELSE_ZERO:
        return [False, _is_nonzero(first)]
    if code in (ca.OP_FMIN, ca.OP_FMAX):  # at a tie, an operand that does not vary is chosen
        low, high = (first.value, last.value)[:: 1 if code == ca.OP_FMIN else -1]
        takes_first = _either(low < high, _both(low == high, _not(first.varies)))
        return [takes_first, _not(takes_first)]
    if code == ca.OP_MUL:  # a factor that is constantly 0 switches the other off
        return [_either(it.varies, _is_nonzero(it)) for it in (last, first)]
    if code == ca.OP_DIV:
        return [True, _either(first.varies, _is_nonzero(first))]
    if code == ca.OP_POW:  # as in AMPL, 0^b has the derivative 0 by b
        return [_either(_is_nonzero(first), last.value > 0), _is_nonzero(first)]
    return [True] * len(operands)


def _with_gates(node: _Node, operands: list[Any], plain: list[_Node], is_active: Condition) -> Any:
    if node.code in _LINEAR:
        return _applied(node.code, operands)
    if node.code == ca.OP_IF_ELSE_ZERO:
        return _only_if(node.uses[1], operands[1])
    if node.code in (ca.OP_FMIN, ca.OP_FMAX):
        return _choice(node.uses[0], *operands)

    def operation(where: Condition, operands: list[Any], otherwise: Any) -> Any:
        inside = [it if it.is_constant() else _only_if(where, it) for it in operands]
        return _choice(where, _applied(node.code, inside), otherwise)

    if node.code != ca.OP_POW:
        return operation(is_active, operands, node.value)
    # At a base of 0 the exponent is held, and a¹ has no curvature where the formula gives 0·∞.
    base, exponent, is_off_zero = operands[0], plain[1].value, node.uses[1]
    at_zero = _both(is_active, _not(is_off_zero))
    held = operation(_both(at_zero, exponent != 1), [base, exponent], node.value)
    held = _choice(_both(at_zero, exponent == 1), base, held)
    return operation(_both(is_active, is_off_zero), operands, held)


def _applied(code: int, operands: list[Any]) -> Any:
    return (ca.SX.unary if len(operands) == 1 else ca.SX.binary)(code, *operands)


def _is_nonzero(node: _Node) -> Condition:
    return float(node.value) != 0 if node.value.is_constant() else node.value != 0


def _both(one: Condition, other: Condition) -> Condition:
    if one is False or other is False:
        return False
    return other if one is True else one if other is True else ca.logic_and(one, other)


def _either(one: Condition, other: Condition) -> Condition:
    if one is True or other is True:
        return True
    return other if one is False else one if other is False else ca.logic_or(one, other)


def _not(condition: Condition) -> Condition:
    return not condition if isinstance(condition, bool) else ca.logic_not(condition)


def _only_if(condition: Condition, value: Any) -> Any:
    return _choice(condition, value, ca.SX(0))


def _choice(condition: Condition, then: Any, otherwise: Any) -> Any:
    if isinstance(condition, bool):
        return then if condition else otherwise
    return ca.if_else(condition, then, otherwise)
