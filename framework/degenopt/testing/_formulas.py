"""A small problem as LaTeX and as Python, through SymPy."""

import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from degenopt._arrays import Vector
from degenopt._errors import InputError, import_extra
from degenopt._model.problem import Problem

Values = Callable[[Any], Any] | None

_SHORT_NUMERAL = 8  # characters of a number that is taken to be meant exactly, as 0.01 is
_DIGITS = 17  # that bring back any other double
_FUNCTIONS = "exp log sqrt sin cos tan asin acos atan sinh cosh tanh".split()
_OPERATORS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "pow": operator.pow,
    "constpow": operator.pow,
    "sq": lambda it: it**2,
    "inv": lambda it: 1 / it,
    "twice": lambda it: 2 * it,
}


def latex(problem: Problem, values: Values) -> str:
    sympy = import_extra("sympy", "testing")
    z = sympy.symbols(f"z_1:{problem.n + 1}")
    objective, *constraints = _expressions(problem, values, z)

    def typeset(expression: Any) -> str:
        return str(sympy.latex(_exact(expression), order="grlex"))

    rows = [
        *_relations(constraints, problem.constraint_lower, problem.constraint_upper, typeset),
        *_relations(z, problem.lower, problem.upper, typeset),
    ]
    sense = "max" if problem.maximize else "min"
    lines = [rf"\{sense}_{{z}} \quad & {typeset(objective)}"]
    lines += [rf"\text{{subject to}} \quad & {row}" for row in rows[:1]]
    lines += [f"& {row}" for row in rows[1:]]
    return "\n".join([r"\begin{aligned}", " \\\\\n".join(lines), r"\end{aligned}"])


def _relations(
    functions: Any, lower: Vector, upper: Vector, typeset: Callable[[Any], str]
) -> Iterator[str]:
    for function, low, high in zip(functions, lower, upper, strict=True):
        if low == high:
            yield f"{typeset(function)} = {typeset(low)}"
        elif high < math.inf:
            left = rf"{typeset(low)} \le " if low > -math.inf else ""
            yield rf"{left}{typeset(function)} \le {typeset(high)}"
        elif low > -math.inf:
            yield rf"{typeset(function)} \ge {typeset(low)}"


def source(problem: Problem, values: Values, solution: Vector) -> str:
    sympy = import_extra("sympy", "testing")
    z = [sympy.Symbol(f"z[{at}]") for at in range(problem.n)]
    printer = sympy.printing.numpy.NumPyPrinter({"order": "grlex"})
    objective, *constraints = (
        printer.doprint(it).replace("numpy.", "np.") for it in _expressions(problem, values, z)
    )
    arguments = [f"lambda z: {objective}", _listed(problem.x0)]
    if constraints:
        rows = "".join(f"        {it},\n" for it in constraints)
        arguments.append(f"constraints=lambda z: [\n{rows}    ]")
    defaults = {
        "constraint_lower": -np.inf,
        "constraint_upper": 0,
        "lower": -np.inf,
        "upper": np.inf,
    }
    changed = [it for it, default in defaults.items() if (getattr(problem, it) != default).any()]
    if "constraint_lower" in changed and "constraint_upper" not in changed:
        changed.insert(1, "constraint_upper")
    arguments += [f"{it}={_listed(getattr(problem, it))}" for it in changed]
    arguments += ["maximize=True"] * problem.maximize
    call = "problem = from_numpy(\n" + "".join(f"    {it},\n" for it in arguments) + ")"
    imports = "import numpy as np\n\n" * ("np." in call) + "from degenopt import from_numpy"
    return f"{imports}\n\n{call}\nsolution = {_listed(solution)}\n"


def _listed(vector: Vector) -> str:
    words = (repr(it + 0.0).removesuffix(".0").replace("inf", "np.inf") for it in vector.tolist())
    return f"[{', '.join(words)}]"


def _expressions(problem: Problem, values: Values, z: Any) -> list[Any]:
    """The objective and then the constraints."""
    if values is not None:
        found = map(_exact, values(np.array(z, object)))
        return [
            it if it.atoms(import_extra("sympy", "testing").Float) else it.expand() for it in found
        ]
    if (function := getattr(problem, "expressions", None)) is None:
        raise InputError("this problem's functions have no formulas; state it with from_numpy")
    import casadi as ca

    x = ca.SX.sym("x", problem.n)
    seen = {x[at].element_hash(): symbol for at, symbol in enumerate(z)}
    return [_from_casadi(it, seen) for it in ca.vertsplit(ca.densify(ca.vertcat(*function(x))))]


def _from_casadi(node: Any, seen: dict[int, Any]) -> Any:
    import casadi as ca

    if node.is_constant():
        return _exact(float(node))
    if (key := node.element_hash()) not in seen:
        sympy = import_extra("sympy", "testing")
        known = _OPERATORS | {name: getattr(sympy, name) for name in _FUNCTIONS}
        name = next((it for it in known if node.is_op(getattr(ca, f"OP_{it.upper()}"))), None)
        if name is None:
            raise InputError(f"there is no formula for the outermost operation of {node!s:.80}")
        seen[key] = known[name](*(_from_casadi(node.dep(at), seen) for at in range(node.n_dep())))
    return seen[key]


def _exact(value: Any) -> Any:
    """With short decimals as fractions, and all digits of the other numbers."""
    sympy = import_extra("sympy", "testing")

    def number(text: str) -> Any:
        return sympy.Rational(text) if len(text) <= _SHORT_NUMERAL else sympy.Float(text, _DIGITS)

    expression = sympy.sympify(value)
    return expression.xreplace(
        {it: number(repr(float(it))) for it in expression.atoms(sympy.Float)}
    )
