"""CasADi's `nlp` dictionaries, and its `Opti` stacks."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from degenopt._errors import InputError, unknown
from degenopt._model import coerce
from degenopt._model.pairs import two_sides
from degenopt._model.problem import Problem

_KEYS = ("x", "p", "f", "g")
_DEFAULTS = {
    **dict.fromkeys(("x0", "lam_g0", "lam_x0"), 0.0),
    **dict.fromkeys(("lbx", "lbg"), -np.inf),
    **dict.fromkeys(("ubx", "ubg"), np.inf),
}


def from_casadi(
    nlp: Mapping[str, Any] | Any,
    x0: Any = None,
    *,
    p: Any = None,
    lbx: Any = -np.inf,
    ubx: Any = np.inf,
    lbg: Any = None,
    ubg: Any = None,
    lam_g0: Any = None,
    lam_x0: Any = None,
    complementarity: tuple[Any, Any] | None = None,
    equilibrium: Any = None,
    expand: bool | None = None,
    **arguments: Any,
) -> Problem:
    """The problem that `casadi.nlpsol` would take, with the arguments of the solver's call.

    `nlp` holds SX or MX expressions, or `casadi.tools` structures, under "x", "f", "g" and "p". Or
    it is an `Opti`, which has its own start, parameters and limits. `complementarity` has two
    more expressions (G, H), for 0 ≤ G ⟂ H ≥ 0, and `equilibrium` a vector F that is
    complementary to lbx and ubx. Further arguments, such as names, go to `Problem`;
    `variable_names` may also map names to expressions. The problem's
    `value(expression, result)` reads a solution back.

    `expand` says whether an MX graph is turned into scalar operations, which are faster unless
    it has dense matrix products. By default that decides.

    Examples
    --------
    >>> import casadi
    >>> x, p = casadi.SX.sym("x"), casadi.SX.sym("p")
    >>> problem = from_casadi({"x": x, "p": p, "f": (x - p) ** 2}, p=3)
    >>> problem.objective([1]), problem.updated(parameters=5).value(x * p, [2])
    (4.0, 10.0)
    """
    import casadi as ca

    from degenopt._interfaces import opti as stacks
    from degenopt._interfaces.casadi_problem import CasADiProblem
    from degenopt._interfaces.opti_names import labelled, names_of

    given = {"x0": x0, "p": p, "lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg}
    given |= {"lam_g0": lam_g0, "lam_x0": lam_x0}
    call: dict[str, Any] = dict(_DEFAULTS)
    pairs = [] if complementarity is None else list(two_sides(complementarity))
    pairs += [] if equilibrium is None else [equilibrium]
    pairs = [ca.vcat(list(it)) if isinstance(it, list | tuple) else it for it in pairs]
    labels, stack = None, None
    if isinstance(arguments.get("variable_names"), Mapping):
        labels = arguments.pop("variable_names")
    if isinstance(opti := nlp, ca.Opti):
        stack = stacks.baked(stacks.with_symbols_of(opti, pairs))
        nlp, own = stacks.unpacked(stack, None if is_empty(p) else p)
        nlp["f"], call, arguments = opti.f, call | own, names_of(opti, stack) | arguments
    call |= {name: value for name, value in given.items() if not is_empty(value)}
    if not isinstance(nlp, Mapping):
        raise InputError(f"nlp must be a dictionary or an Opti, got {nlp!r:.60}")
    for key in nlp.keys() - _KEYS:
        raise unknown("key of nlp", key, _KEYS)
    arguments = _names_of_structures(nlp) | arguments
    nlp = {key: getattr(it, "cat", it) for key, it in nlp.items() if key == "x" or not is_empty(it)}

    kind: Any = type(nlp.get("x"))
    if kind not in (ca.SX, ca.MX):
        raise InputError("nlp['x'] must be a CasADi symbol, SX or MX")
    symbols = nlp["x"], nlp.get("p", kind(0, 1))
    if labels is not None:
        arguments["variable_names"] = labelled(nlp["x"], labels, arguments.get("variable_names"))
    if "p" not in call and symbols[1].numel():
        raise InputError(f"nlp has {symbols[1].numel()} parameters, so p must give their values")
    vectors, (f, c, *sides) = _in_plain_vectors(nlp, symbols, pairs, expand)
    n, m = vectors[0].numel(), c.numel()
    y, z = coerce.flat("lam_g0", call["lam_g0"], m), coerce.flat("lam_x0", call["lam_x0"], n)
    if y.any() or z.any():  # zeros are CasADi's default, and no warm start
        arguments.setdefault("multipliers", y)
    problem = CasADiProblem(
        vectors[0],
        f,
        c,
        coerce.flat("x0", call["x0"], n),
        (vectors[1], coerce.flat("p", call.get("p", ()), vectors[1].numel())),
        complementarity=None if complementarity is None else two_sides(sides[:2]),
        equilibrium=None if equilibrium is None else sides[-1],
        lower=coerce.flat("lbx", call["lbx"], n),
        upper=coerce.flat("ubx", call["ubx"], n),
        constraint_lower=coerce.flat("lbg", call["lbg"], m),
        constraint_upper=coerce.flat("ubg", call["ubg"], m),
        **arguments,
    )
    problem.symbols, problem.bound_multipliers = symbols, z if z.any() else None
    if stack is not None:
        unused, problem.unused_values = stacks.unused_parameters(stack)
        problem.symbols = (*symbols, unused, stack.lam_g)
        problem.duals = stacks.shares(stack).sign().T
        problem.limits_at = stacks.limits(stack) if is_empty(lbg) and is_empty(ubg) else None
    return problem


def _in_plain_vectors(
    nlp: Mapping[str, Any], symbols: tuple[Any, Any], pairs: list[Any], expand: bool | None
) -> tuple[list[Any], list[Any]]:
    """New symbols for x and p; and f, g and the pairs' sides as expressions in those."""
    import casadi as ca

    from degenopt._expressions.graphs import as_written, is_worth_expanding

    kind = type(symbols[0])
    try:
        rows = (ca.vec(kind(it)) for it in (nlp.get("g", kind(0, 1)), *pairs))
        outputs = [kind(nlp.get("f", 0)), *rows]
        function = ca.Function("nlp", symbols, outputs)
    except (RuntimeError, NotImplementedError) as error:
        which = "nlp's f and g" + ", and any complementarity or equilibrium," * bool(pairs)
        raise InputError(f"{which} must be expressions in its x and p: {error}") from None
    if outputs[0].numel() != 1:
        raise InputError(f"nlp['f'] must be a scalar, got shape {outputs[0].shape}")
    expands = kind is ca.MX and (is_worth_expanding(function) if expand is None else expand)
    with as_written():
        with suppress(RuntimeError):  # not every graph has such a form
            function, kind = (function.expand(), ca.SX) if expands else (function, kind)
        vectors = [kind.sym(name, it.numel()) for name, it in zip("xp", symbols, strict=True)]
        shaped = [ca.reshape(a, b.shape) for a, b in zip(vectors, symbols, strict=True)]
        return vectors, function.call(shaped)


def _names_of_structures(nlp: Mapping[str, Any]) -> dict[str, list[str]]:
    arguments = {"x": "variable_names", "g": "constraint_names", "p": "parameter_names"}
    return {
        argument: [_name(label) for label in nlp[key].labels()]
        for key, argument in arguments.items()
        if hasattr(nlp.get(key), "labels")
    }


def is_empty(argument: Any) -> bool:
    """An empty list or matrix, in any place of `from_casadi`, stands for the default."""
    if argument is None or hasattr(argument, "numel"):
        return argument is None or not argument.numel()
    return isinstance(argument, list | tuple | np.ndarray) and not len(argument)


def _name(label: str) -> str:
    """A structure's "[speed,3,0]" as "speed[3,0]"."""
    name, _, indices = label.strip("[]").partition(",")
    return f"{name}[{indices}]"
