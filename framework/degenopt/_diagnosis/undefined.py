"""Functions that have no value, or no derivative, at a point; and the operation at fault."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from degenopt._arrays import Vector, row_sizes
from degenopt._diagnosis.tables import Section, Table, counted, shortened
from degenopt._model.problem import Problem

_EXPLAINED = 50  # functions; each takes a walk through its expression
_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "pow": "^", "constpow": "^"}


@contextmanager
def domain_errors() -> Iterator[list[Exception]]:
    """Catches what Python's arithmetic raises where NumPy's returns NaN, and nothing else."""
    caught: list[Exception] = []
    try:
        yield caught
    except (ZeroDivisionError, OverflowError, ValueError) as error:
        if isinstance(error, ValueError) and error.args != ("math domain error",):
            raise
        caught.append(error)


def undefined_functions(problem: Problem, x: Vector) -> dict[str, str]:
    """For each function that is undefined at x, what is wrong."""
    x = np.clip(x, problem.lower, problem.upper)
    found: dict[str, str] = {}
    for kind, names, value, slopes in (
        ("objective", ("objective",), problem.objective, lambda at: problem.gradient(at)[None]),
        ("constraints", problem.constraint_names, problem.constraints, problem.jacobian),
    ):
        values, sizes = np.zeros((2, len(names)))
        with domain_errors() as errors:
            values[:] = value(x)
            if np.isfinite(values).all() or not problem.accuracy.is_differenced:
                sizes = row_sizes(slopes(x))
        if errors and np.isfinite(values).all():
            found[kind] = f"raises {errors[0]!r}"
        for row in np.flatnonzero(~np.isfinite(values + sizes)).tolist():
            has_value = bool(np.isfinite(values[row]))
            cause = "has no finite derivative" if has_value else f"is {values[row]}"
            if len(found) < _EXPLAINED:
                cause = (
                    _operation(problem, None if kind == "objective" else row, x, has_value) or cause
                )
            found[names[row]] = cause
    return found


def undefined_section(found: dict[str, str], where: str) -> list[Section]:
    if not found:
        return []
    name, cause = next(iter(found.items()))
    others = f", and so {'is' if len(found) == 2 else 'are'} {counted(len(found) - 1, 'other')}"
    headline = (
        f"Undefined {where}: {name} {cause}{others * (len(found) > 1)}. Start those variables "
        "elsewhere, or give them bounds that keep the operation defined."
    )
    table = Table(("function", "cause"), list(found.items()))
    return [Section(f"Functions that are undefined {where}", [table], headline)]


def _operation(problem: Problem, row: int | None, x: Vector, has_value: bool) -> str | None:
    """The first operation that turns finite operands into no value, or into no derivative."""
    expressions = getattr(problem, "expressions", None)
    if expressions is None or not expressions.is_a("SXFunction"):
        return None
    import casadi as ca

    from degenopt._expressions.graphs import as_written

    symbols = expressions.sx_in(0)
    with as_written():
        f, c = expressions(symbols)
    nodes = list(_operands_first(f if row is None else c[row]))
    numbers = ca.Function("nodes", [symbols], [ca.vertcat(*nodes)])(x).full().ravel()
    values = dict(zip((node.element_hash() for node in nodes), numbers.tolist(), strict=True))
    names = {getattr(ca, it): it[3:].lower() for it in dir(ca) if it.startswith("OP_")}
    for node in (node for node in nodes if node.n_dep()):
        parts = [node.dep(at) for at in range(node.n_dep())]
        operands = [values[part.element_hash()] for part in parts]
        if not np.isfinite(operands).all():
            continue
        if has_value and _has_derivative(ca, node.op(), parts, operands):
            continue
        if has_value or not np.isfinite(values[node.element_hash()]):
            text = _written(names[node.op()], operands)
            used = ca.which_depends(node, symbols, 1, False)
            inputs = [f"{problem.variable_names[j]} = {x[j]:g}" for j in np.flatnonzero(used)]
            action = "has no derivative at" if has_value else "takes"
            return f"{action} {text}" + f", where {shortened(inputs)}" * bool(inputs)
    return None


def _operands_first(root: Any) -> Iterator[Any]:
    seen, stack = set(), [(root, False)]
    while stack:
        node, is_ready = stack.pop()
        if is_ready:
            yield node
        elif node.element_hash() not in seen:
            seen.add(node.element_hash())
            stack += [(node, True), *((node.dep(at), False) for at in range(node.n_dep()))]


def _has_derivative(ca: Any, code: int, parts: list[Any], operands: list[float]) -> bool:
    if code in (ca.OP_ADD, ca.OP_SUB, ca.OP_MUL):
        return True
    symbols = ca.SX.sym("operand", len(parts))
    free = [part if part.is_constant() else symbols[at] for at, part in enumerate(parts)]
    result = (ca.SX.unary if len(parts) == 1 else ca.SX.binary)(code, *free)
    slopes = ca.Function("slopes", [symbols], [ca.gradient(result, symbols)])(operands)
    return bool(np.isfinite(slopes.full()).all())


def _written(operation: str, operands: list[float]) -> str:
    texts = [f"{value + 0.0:g}" for value in operands]
    if operation == "inv":
        return f"1 / {texts[0]}"
    if operation in _INFIX:
        return f" {_INFIX[operation]} ".join(f"({it})" if it[0] == "-" else it for it in texts)
    return f"{operation}({', '.join(texts)})"
