"""An `Opti` in the scaled form that its solver gets, and as a function that calls that solver."""

from collections.abc import Mapping
from typing import Any

import casadi as ca

from degenopt._errors import InputError


def scaled_nlp(stack: Any) -> dict[str, Any]:
    """`set_linear_scale` leaves the expressions as they are, and scales what the solver sees."""
    metas = [stack.get_meta(it) for it in ca.symvar(stack.x)]
    if any(it.domain != ca.OPTI_DOMAIN_REAL for it in metas):
        raise InputError("integer variables are not supported")
    x, f, g = stack.x, stack.f, stack.g
    units, origin = stack.x_linear_scale, stack.x_linear_scale_offset
    if not (units.is_one() and origin.is_zero()):
        unscaled = ca.Function("unscaled", [x, stack.p], [f, g])
        f, g = unscaled.call([units * x + origin, stack.p], True, False)
    return {"x": x, "p": stack.p, "f": f / stack.f_linear_scale, "g": g / stack.g_linear_scale}


def as_function(solver: Any, stack: Any, name: str, *arguments: Any) -> Any:
    """`Opti.to_function`. Of the symbols that are no arguments, it keeps the present values."""
    if isinstance(named := arguments[0], Mapping):
        arguments = *([named[it] for it in names] for names in arguments[1:3]), *arguments[1:]
    inputs, outputs = ([ca.MX(it) for it in part] for part in arguments[:2])
    given, values = {hash(it) for it in ca.symvar(ca.veccat(*inputs))}, stack.value_parameters()

    def with_values(expression: Any, equations: list[Any]) -> Any:
        rest = [it for it in ca.symvar(expression) if hash(it) not in given]
        numbers = [ca.reshape(ca.MX(ca.DM(stack.value(it, equations))), it.shape) for it in rest]
        return ca.substitute([expression], rest, numbers)[0]

    initial = [it for it in stack.initial() if it.numel()]
    x0, y0 = (with_values(it, initial) for it in (stack.x, stack.lam_g))
    data = stack.symvar(ca.veccat(stack.p, *outputs), ca.OPTI_PAR)
    p, lbg, ubg, data_values = (
        with_values(it, values) for it in (stack.p, stack.lbg, stack.ubg, ca.veccat(ca.MX(), *data))
    )
    units, origin, rows = stack.x_linear_scale, stack.x_linear_scale_offset, stack.g_linear_scale
    prices = stack.f_linear_scale / rows  # of the user's multipliers, for each of the solver's
    found = solver(
        x0=(x0 - origin) / units, p=p, lbg=lbg / rows, ubg=ubg / rows, lam_g0=y0 / prices
    )
    read = ca.Function("read", [stack.x, stack.lam_g, ca.veccat(ca.MX(0, 1), *data)], outputs)
    results = read.call([units * found["x"] + origin, prices * found["lam_g"], data_values])
    function = ca.Function(name, inputs, results, *arguments[2:])
    function.stats = solver.stats  # CasADi passes on those of a compiled solver alone
    return function
