"""AMPL's .sol files. They are written as text, and read in either form."""

import io
import struct
from itertools import takewhile
from pathlib import Path

import numpy as np

from degenopt._arrays import Vector
from degenopt._errors import InputError
from degenopt._files import read_bytes, write_text
from degenopt._model.problem import Problem
from degenopt._nl.header import Header
from degenopt._run.result import Result, Status, ending_of

_WITH_TOLERANCE = 3  # as the second option: their count is two too high, and a number follows
ACCEPTABLE = 1  # as Ipopt reports a point that meets only its looser tolerance
CODES = {
    Status.OPTIMAL: 0,
    Status.INFEASIBLE: 200,
    Status.UNBOUNDED: 300,
    Status.ITERATION_LIMIT: 400,
    Status.TIME_LIMIT: 401,
    Status.INTERRUPTED: 402,
    Status.STALLED: 500,
    Status.EVALUATION_ERROR: 501,
}


def dual_sign(problem: Problem) -> float:
    """AMPL's duals are the objective's sensitivities to the limits: this multiple of ours."""
    return 1.0 if problem.maximize else -1.0


def write_sol(
    path: Path,
    header: Header,
    message: str,
    code: int,
    objective: int | None,
    solution: tuple[Problem, Result] | None,
) -> None:
    m, n = header.constraints, header.variables
    options = list(header.options) or [1, 1, 0]
    options[1:2] = [min(option, _WITH_TOLERANCE - 1) for option in options[1:2]]
    counts = (m, m, n, n) if solution else (m, 0, n, 0)
    lines: list[object] = [
        " ".join(message.splitlines()),
        "",
        "Options",
        len(options),
        *options,
        *counts,
    ]
    if solution:
        problem, result = solution
        lines += duals_of(problem, result)[:m].tolist() + result.x.tolist()
    lines.append(f"objno {-1 if objective is None else objective} {code}")
    lines += _bound_duals(*solution) if solution else []
    write_text(path, "".join(f"{line}\n" for line in lines))


def duals_of(problem: Problem, result: Result) -> Vector:
    """AMPL's, for c and then x. A file has no row for a product, so its sides get their shares."""
    stacked = np.concatenate((result.constraint_multipliers, result.bound_multipliers))
    if pairs := problem.pairs:
        stacked = pairs.spread(stacked, np.concatenate((ending_of(result).constraints, result.x)))
    return np.asarray(dual_sign(problem) * stacked + 0.0)


def _bound_duals(problem: Problem, result: Result) -> list[str]:
    """They go by Ipopt's names, so that a model written for it needs no change."""
    duals, x, lines = duals_of(problem, result)[problem.m :], result.x, []
    is_lower = dual_sign(problem) * duals < 0
    # A pair can hold its variable at a bound against either sign.
    paired = problem.pairs.entries[problem.pairs.entries >= problem.m] - problem.m
    paired = paired[(problem.lower < problem.upper)[paired]]
    is_lower[paired] = (x - problem.lower <= problem.upper - x)[paired]
    for name, is_own, bound in (("L", is_lower, problem.lower), ("U", ~is_lower, problem.upper)):
        if (bounded := np.flatnonzero(np.isfinite(bound))).size:
            suffix, own = f"ipopt_z{name}_out", np.where(is_own, duals, 0.0)
            lines += [f"suffix 4 {bounded.size} {len(suffix) + 1} 0 0", suffix]
            lines += [f"{j} {own.item(j)!r}" for j in bounded]
    return lines


def read_sol(path: Path, problem: Problem) -> tuple[Vector, Vector | None]:
    """The point in any solver's .sol file, and its multipliers if it has one for each row."""
    data = read_bytes(path)
    # Only the message can have letters beyond ASCII, so its encoding does not matter.
    text = None if data[4:10] == b"binary" else data.decode(errors="replace")
    try:
        duals, x = _from_binary(data) if text is None else _from_text(text, problem.n)
    except (ValueError, IndexError, struct.error):
        raise InputError(f"{path} is not a whole .sol file") from None
    if not x.size:
        raise InputError(f"{path} holds a verdict, but no point")
    return x, dual_sign(problem) * duals if duals.size == problem.m else None


def _from_text(text: str, n: int) -> tuple[Vector, Vector]:
    """A message, a blank line, perhaps the options with the counts, and then the values."""
    lines = [line.strip() for line in text.splitlines()]
    if "Options" not in lines:
        body = takewhile(lambda it: not it.startswith("objno"), lines[lines.index("") :])
        values = np.array([float(line) for line in body if line])
        return values[:-n], values[-n:]
    lines = [line for line in lines[lines.index("Options") + 1 :] if line]
    has_tolerance = int(lines[0]) >= 2 and int(lines[2]) == _WITH_TOLERANCE
    at = 1 + int(lines[0]) - 2 * has_tolerance
    _, duals, _, primals = map(int, lines[at : at + 4])
    at += 4 + has_tolerance
    values = np.array([float(line) for line in lines[at : at + duals + primals]])
    if values.size != duals + primals:
        raise ValueError
    return values[:duals], values[duals:]


def _from_binary(data: bytes) -> tuple[Vector, Vector]:
    """The same in Fortran's records, each with its length before and after it."""
    stream, order = io.BytesIO(data), "<" if data[0] else ">"

    def record() -> bytes:
        [size] = struct.unpack(f"{order}i", frame := stream.read(4))
        content = stream.read(size)
        if content.startswith(b"Options"):
            count, _, second = struct.unpack_from(f"{order}3i", content, len(b"Options"))
            stream.read(8 * (count >= 2 and second == _WITH_TOLERANCE))  # outside the length
        if stream.read(4) != frame:
            raise ValueError
        return content

    while record():  # the word "binary" and the message end in an empty record
        pass
    if (duals := record()).startswith(b"Options"):
        duals = record()
    return np.frombuffer(duals, f"{order}f8"), np.frombuffer(record(), f"{order}f8")
