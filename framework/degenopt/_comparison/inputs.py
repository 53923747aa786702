"""The problems and methods of a comparison, by label, each with a description of its content."""

import hashlib
import inspect
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import attrs
import numpy as np

from degenopt._comparison.peers import PEER_NAMES
from degenopt._comparison.starts import Center
from degenopt._errors import InputError, import_extra, unknown
from degenopt._files import read_bytes
from degenopt._interfaces.cutest import from_cutest, spelled
from degenopt._method.changes import with_changes, without_a_shift
from degenopt._method.method import Method
from degenopt._method.registry import plugins, resolve
from degenopt._method.roles import ROLES
from degenopt._model.points import nudged
from degenopt._model.problem import Problem
from degenopt._nl.reader import read_nl


class Entry(NamedTuple):
    content: Any
    """A function that loads the problem, or a `Solver`."""
    description: str
    """It changes whenever the content does, so that a stored row can be told to be stale."""
    center: Center | None = None


class Solver(NamedTuple):
    """A peer, or the arguments of `solve`. A name stays one, as "auto" depends on the problem."""

    method: Method | str
    components: dict[str, Any]


def problems_by_label(problems: Any) -> dict[str, Entry]:
    if isinstance(problems, str | os.PathLike | Problem):
        problems = [problems]
    if isinstance(problems, Mapping):
        pairs = [
            (str(name) if len(found) == 1 else f"{name}/{label}", entry)
            for name, source in problems.items()
            for found in [list(_expand(source, ""))]
            for label, entry in found
        ]
    else:
        pairs = [it for at, source in enumerate(problems) for it in _expand(source, f"problem{at}")]
    return _distinct("problem", pairs)


def _expand(source: Any, fallback: str) -> Iterator[tuple[str, Entry]]:
    known, source = source, getattr(source, "problem", source)  # as a generated one has it
    if isinstance(source, Problem):
        yield fallback, Entry(partial(_itself, source), _digest(_samples(source)), _center(known))
    elif not isinstance(source, str | os.PathLike):
        raise InputError(f"a problem must be a path, a name or a Problem, got {source!r:.60}")
    elif (text := os.fspath(source)).startswith("cutest:") or (
        re.fullmatch(r"[A-Z][A-Z0-9_]+", text) and not Path(text).exists()
    ):
        name = spelled(text.removeprefix("cutest:"))
        yield f"cutest/{name}", Entry(partial(from_cutest, name), name)
    elif text.startswith("generated:"):
        yield from _generated(text)
    elif text.startswith("examples:"):
        yield from _examples(text.removeprefix("examples:"))
    else:
        path = Path(text)
        files = sorted(path.glob("*.nl")) if path.is_dir() else [path]
        if not files:
            raise InputError(f"{path} holds no .nl file")
        if not path.exists():
            raise InputError(f"{path} does not exist; a CUTEst problem is named cutest:NAME")
        for file in map(Path.absolute, files):
            label = f"{file.parent.resolve().name}/{file.stem}"
            yield label, Entry(partial(read_nl, file), _digest(read_bytes(file)))


def _generated(text: str) -> Iterator[tuple[str, Entry]]:
    from degenopt.testing import FAMILIES

    if not (match := re.fullmatch(r"generated:([^:]+)(?::([1-9]\d*))?", text)):
        raise InputError(f"expected generated:FAMILY:COUNT, got {text!r}")
    if match[1] not in FAMILIES:
        raise unknown("family", match[1], FAMILIES)
    for seed in range(int(match[2] or 10)):
        yield from _expand(FAMILIES[match[1]](seed), f"{match[1]}/{seed}")


def _examples(chosen: str) -> Iterator[tuple[str, Entry]]:
    from degenopt.testing import EXAMPLES

    if chosen and chosen not in EXAMPLES:
        raise unknown("example", chosen, EXAMPLES)
    for name in [chosen] if chosen else EXAMPLES:
        example = EXAMPLES[name]
        description = _digest(_samples(example.problem))
        yield f"examples/{name}", Entry(partial(_example, name), description, _center(example))


def _example(name: str) -> Problem:
    from degenopt.testing import EXAMPLES

    return EXAMPLES[name].problem


def _center(known: Any) -> Center | None:
    from degenopt.testing import KnownProblem

    if not isinstance(known, KnownProblem):
        return None
    return Center(known.solution, known.start(0.0, "interior").user_multipliers[0])


def _itself(problem: Problem) -> Problem:
    return problem


def _samples(problem: Problem) -> bytes:
    x = nudged(problem, problem.x0, 0.1)
    with np.errstate(all="ignore"):
        try:
            values = np.r_[problem.objective(x), problem.constraints(x)]
        except Exception:  # its own row will report that
            values = np.zeros(0)
    limits = problem.lower, problem.upper, problem.constraint_lower, problem.constraint_upper
    return np.concatenate((problem.x0, *limits, values, [problem.maximize])).tobytes()


def methods_by_label(
    methods: Iterable[Any] | Mapping[str, Any] | str, components: dict[str, Any], convexify: bool
) -> dict[str, Entry]:
    """The `components` and `convexify` hold for each method that is no peer."""
    if isinstance(methods, str):
        methods = methods.split(",")
    if not isinstance(methods, Mapping):
        methods = list(methods)
        if not all(isinstance(method, str) for method in methods):
            raise InputError("give each Method a label: methods={'mine': Method(...), ...}")
    pairs = methods.items() if isinstance(methods, Mapping) else ((it, it) for it in methods)
    return _distinct(
        "method", [(str(label), _method(it, components, convexify)) for label, it in pairs]
    )


def _method(choice: Method | str, changes: dict[str, Any], convexify: bool) -> Entry:
    if isinstance(choice, str):
        if choice == "pounce":
            import_extra("pounce", "pounce")
        if choice in PEER_NAMES:
            return Entry(Solver(choice, {}), choice)
        if (name := choice.partition("+")[0]) not in (
            names := [it.name for it in plugins("method")]
        ):
            raise unknown("method", name, [*names, *PEER_NAMES])
    if not convexify:
        choice, changes = without_a_shift(choice, changes)
    elif isinstance(choice, str):
        choice, changes = with_changes(choice, changes)
    method = attrs.evolve(resolve("method", choice), **changes)
    choices = {role: it for role in ROLES if (it := getattr(method, role)) is not None}
    parts = (f"{role}={_describe(resolve(role, it))}" for role, it in choices.items())
    return Entry(Solver(choice, changes), ", ".join(parts))


def _describe(value: Any) -> str:
    """A component's parameters, with a digest of its code unless it is one of ours."""
    kind = type(value)
    if isinstance(value, list | tuple):
        return f"({', '.join(map(_describe, value))})"
    if isinstance(value, np.ndarray):
        return f"array@{_digest(value.tobytes())}"
    if inspect.isfunction(value):
        return f"{value.__name__}@{_digest(_code(value.__code__).encode())}"
    if isinstance(value, type):  # a part that a hook makes anew for each run
        return value.__name__ + _code_digest(value)
    if attrs.has(kind):
        fields = {it.name: getattr(value, it.name) for it in attrs.fields(kind)}
        if fields.get("convexify") is True:  # as in the folders from before it could be turned off
            del fields["convexify"]
    elif hasattr(value, "__dict__"):
        fields = vars(value)
    else:
        return re.sub(r" at 0x\w+", "", repr(value))
    text = f"{kind.__name__}({', '.join(f'{name}={_describe(it)}' for name, it in fields.items())})"
    return text + _code_digest(kind)


def _code_digest(kind: type) -> str:
    if kind.__module__.startswith("degenopt_plugins."):
        return ""
    members = [it for base in kind.__mro__[:-1] for it in vars(base).items() if it[0][:2] != "__"]
    code = [_describe(it) for _, it in members if inspect.isfunction(it) or np.isscalar(it)]
    return f"@{_digest(''.join(code).encode())}"


def _code(code: Any) -> str:
    constants = [_code(it) if inspect.iscode(it) else _constant(it) for it in code.co_consts]
    return f"{code.co_code.hex()}{code.co_names}{constants}"


def _constant(value: Any) -> str:
    return repr(sorted(map(repr, value)) if isinstance(value, frozenset) else value)


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _distinct(kind: str, pairs: list[tuple[str, Entry]]) -> dict[str, Entry]:
    entries: dict[str, Entry] = {}
    for label, entry in pairs:
        if entries.setdefault(label, entry).description != entry.description:
            raise InputError(f"two different {kind}s are both labelled {label!r}")
    if not entries:
        raise InputError(f"there is no {kind} to compare")
    return entries
