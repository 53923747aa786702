"""An `Opti` stack as an `nlp` dictionary."""

from contextlib import suppress
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from degenopt._errors import InputError
from degenopt._model import coerce


def baked(opti: Any) -> Any:
    """A copy that has listed its symbols and rows."""
    stack = opti.advanced
    stack.bake()
    return stack


def unpacked(stack: Any, p: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The nlp and the arguments of its call. `p` replaces the parameters' values."""
    initial = [it for it in stack.initial() if it.numel()]  # an empty variable has no equation
    nlp = {"x": stack.x, "p": stack.p, "f": stack.f, "g": stack.g}
    variables = ca.symvar(stack.x)
    if not stack.x.is_dense():
        raise InputError(
            "the Opti has a sparse variable, which CasADi's solvers do not take either"
        )
    if any(stack.get_meta(it).domain != ca.OPTI_DOMAIN_REAL for it in variables):
        raise InputError("integer variables are not supported")
    if p is None:
        try:
            p = stack.value(stack.p, _values(stack)) if stack.p.numel() else ()
        except RuntimeError:
            raise InputError("each parameter of the Opti needs a value; call set_value") from None
    lbg, ubg = limits(stack)(coerce.flat("p", p, stack.p.numel()))
    call = {"x0": stack.value(stack.x, initial), "p": p, "lbg": lbg, "ubg": ubg}
    if stack.ng:
        call["lam_g0"] = shares(stack) @ np.ravel(stack.value(stack.lam_g, initial))
    return nlp, call


def _values(stack: Any) -> list[Any]:
    """The equations that give the parameters their values."""
    return [it for it in stack.value_parameters() if it.numel()]


def shares(stack: Any) -> sparse.csr_array:
    """Each row's share of an entry of `lam_g`. A constraint given twice has its entries once."""
    metas = [stack.get_meta_con(it) for it in stack.constraints()]
    rows = np.array([row for it in metas for row in range(it.start, it.stop)], int)
    _, entries, counts = np.unique(rows, return_inverse=True, return_counts=True)
    layout = 1 / counts[entries], (np.arange(rows.size), entries)
    return sparse.csr_array(layout, shape=(rows.size, counts.size))


def unused_parameters(stack: Any) -> tuple[Any, Any]:
    """The symbols and the values of those that are in neither the objective nor a constraint."""
    used, equations = {hash(it) for it in ca.symvar(stack.p)}, _values(stack)
    symbols, values = [ca.MX(0, 1)], [np.zeros(0)]
    for equation in equations:
        for symbol in (it for it in ca.symvar(equation) if hash(it) not in used):
            with suppress(RuntimeError):  # it has been given no value
                values.append(np.ravel(stack.value(ca.vec(symbol), [equation])))
                symbols.append(symbol)
    return ca.veccat(*symbols), np.concatenate(values)


def with_symbols_of(opti: Any, expressions: list[Any]) -> Any:
    """An `Opti` lists only the symbols that it uses. In this copy the objective has these too."""
    if not (symbolic := [it for it in expressions if isinstance(it, ca.MX)]):
        return opti
    other = opti.copy()
    other.minimize(sum((ca.sum1(ca.vec(it)) for it in symbolic), opti.f))
    return other


def limits(opti: Any) -> Any:
    """A function from the parameters to the constraints' limits."""
    return ca.Function("limits", [opti.p], [opti.lbg, opti.ubg])
