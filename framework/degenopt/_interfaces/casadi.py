"""CasADi's `nlp` dictionaries."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from degenopt._errors import InputError, unknown
from degenopt._model import coerce
from degenopt._model.problem import Problem

_KEYS = ("x", "p", "f", "g")


def from_casadi(
    nlp: Mapping[str, Any],
    x0: Any = 0.0,
    *,
    p: Any = None,
    lbx: Any = -np.inf,
    ubx: Any = np.inf,
    lbg: Any = -np.inf,
    ubg: Any = np.inf,
    **arguments: Any,
) -> Problem:
    """The problem that `casadi.nlpsol` would take, with the arguments of the solver's call.

    `nlp` holds SX or MX expressions under "x", "f", "g" and "p". Further arguments, such as
    names, go to `Problem`.

    Examples
    --------
    >>> import casadi
    >>> x, p = casadi.SX.sym("x"), casadi.SX.sym("p")
    >>> from_casadi({"x": x, "p": p, "f": (x - p) ** 2}, p=3).objective([1])
    4.0
    """
    import casadi as ca

    from degenopt._model.symbolic import SymbolicProblem

    for key in nlp.keys() - _KEYS:
        raise unknown("key of nlp", key, _KEYS)
    kind: Any = type(nlp.get("x"))
    if kind not in (ca.SX, ca.MX):
        raise InputError("nlp['x'] must be a CasADi symbol, SX or MX")
    parameters = nlp.get("p", kind(0, 1))
    if p is None and parameters.numel():
        raise InputError(f"nlp has {parameters.numel()} parameters, so p must give their values")
    try:
        outputs = [kind(nlp.get("f", 0)), ca.vec(kind(nlp.get("g", kind(0, 1))))]
        function = ca.Function("nlp", [nlp["x"], parameters], outputs)
    except (RuntimeError, NotImplementedError) as error:
        raise InputError(f"nlp's f and g must be expressions in its x and p: {error}") from None
    if outputs[0].numel() != 1:
        raise InputError(f"nlp['f'] must be a scalar, got shape {outputs[0].shape}")
    with suppress(RuntimeError):  # SX is much faster, but not every MX graph has such a form
        function, kind = function.expand(), ca.SX

    def flat(name: str, value: Any, size: int) -> Any:
        array = coerce.real_array(name, value).ravel(order="F")
        return np.full(size, array[0]) if array.size == 1 else coerce.vector(name, array, size)

    n, m = nlp["x"].numel(), outputs[1].numel()
    x = kind.sym("x", n)
    values = ca.DM(flat("p", () if p is None else p, parameters.numel()))
    f, c = function(ca.reshape(x, nlp["x"].shape), ca.reshape(values, parameters.shape))
    return SymbolicProblem(
        x,
        f,
        c,
        flat("x0", x0, n),
        lower=flat("lbx", lbx, n),
        upper=flat("ubx", ubx, n),
        constraint_lower=flat("lbg", lbg, m),
        constraint_upper=flat("ubg", ubg, m),
        **arguments,
    )
