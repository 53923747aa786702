"""Names for an `Opti`'s variables and constraints, from the lines of code that made them."""

import linecache
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import casadi as ca

from degenopt._errors import InputError

Origin = tuple[str, int]  # a file and a line

_PLAIN = re.compile(r"\s*([\w.]+)\s*=\s*[\w.]+\.(?:variable|parameter)\([^()]*\)\s*(#.*)?")
_OPENING = re.compile(r"\s*([\w.]+)\s*=\s*[\w.]+\.variable\((?!.*\.variable\()")


def names_of(opti: Any, stack: Any) -> dict[str, list[str]]:
    """As arguments of a problem. `stack` is the baked copy of the user's `opti`."""
    constraints, rows = stack.constraints(), []
    declared = _declared(opti, "constraint", len(constraints))
    for at, constraint in enumerate(constraints):
        meta = stack.get_meta_con(constraint)
        name = meta.extra.get("name") or _place(declared[at] if declared else _origin(meta.extra))
        rows += [str(name)] * (meta.stop - meta.start)

    count = sum(stack.get_meta(it).type == ca.OPTI_VAR for it in stack.symvar())
    declared, columns = _declared(opti, "variable", count), []
    for symbol in ca.symvar(stack.x):
        if declared:
            origin = declared[stack.get_meta(symbol).i]
            target = _OPENING.match(linecache.getline(*origin))
            columns += _entries(target[1] if target else f"variable at {_place(origin)}", symbol)
        else:
            columns += _entries(_assigned_name(stack, symbol), symbol)

    names = _numbered(columns + rows)
    data = [name for it in ca.symvar(stack.p) for name in _entries(_assigned_name(stack, it), it)]
    return {
        "variable_names": names[: len(columns)],
        "constraint_names": names[len(columns) :],
        "parameter_names": _numbered(data),
    }


def labelled(x: Any, labels: Mapping[str, Any], others: list[str] | None) -> list[str]:
    """Each variable is named for the first entry, of these expressions, that has only it."""
    names: dict[int, str] = {}
    for label, expression in labels.items():
        if not isinstance(expression, type(x)):
            raise InputError(f"variable_names[{label!r}] must be an expression in the variables")
        entries, columns = ca.jacobian_sparsity(ca.vec(expression), ca.vec(x)).get_triplet()
        counts, own = Counter(entries), _numbered(_entries(label, expression))
        for entry, column in sorted(zip(entries, columns, strict=True)):
            if counts[entry] == 1:
                names.setdefault(column, own[entry])
    return [names.get(j, others[j] if others else f"x[{j}]") for j in range(x.numel())]


def _declared(opti: Any, kind: str, count: int) -> list[Origin]:
    """CasADi notes only its caller. Where that is AeroSandbox, that has noted the user's line."""
    records = vars(opti).get(f"_{kind}_declarations", {})
    return [(str(it[0]), it[1]) for it in records.values()] if len(records) == count else []


def _origin(extra: dict[str, Any]) -> Origin:
    frames = extra.get("stacktrace") or [{"file": "opti", "line": 0}]
    frame = frames if isinstance(frames, dict) else frames[0]
    return frame["file"], frame["line"]


def _place(origin: Origin) -> str:
    return f"{Path(origin[0]).name}:{origin[1]}"


def _assigned_name(stack: Any, symbol: Any) -> str:
    """What the symbol was assigned to, if its line is a plain assignment."""
    target = _PLAIN.fullmatch(linecache.getline(*_origin(stack.get_meta(symbol).extra)).rstrip())
    return target[1] if target else str(symbol.name()).partition("_")[2]


def _entries(name: str, symbol: Any) -> list[str]:
    rows, columns = symbol.shape
    if min(rows, columns) == 1:
        return [name] * symbol.numel()
    return [f"{name}[{i},{j}]" for j in range(columns) for i in range(rows)]


def _numbered(names: list[str]) -> list[str]:
    """A name that several have, as in a vector or from a loop, gets an index."""
    counts, seen, result = Counter(names), Counter[str](), []
    for name in names:
        result.append(f"{name}[{seen[name]}]" if counts[name] > 1 else name)
        seen[name] += 1
    return result
