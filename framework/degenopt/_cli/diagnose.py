"""Say why a .nl model is degenerate, at its solution or at a given point."""

import json
import re
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from degenopt._cli.solve import add_solver_arguments, solve_as_asked
from degenopt._diagnosis.diagnose import diagnose
from degenopt._errors import InputError
from degenopt._files import read_text
from degenopt._model import coerce
from degenopt._model.problem import Problem
from degenopt._nl.reader import read_nl
from degenopt._nl.sol import read_sol


def add_arguments(parser: ArgumentParser) -> None:
    add_solver_arguments(parser)
    parser.add_argument(
        "--point",
        type=Path,
        metavar="FILE",
        help="do not solve, but take the point from a .sol file, JSON, or one number to a line",
    )


def run(options: Namespace) -> int:
    problem = read_nl(options.model, objective=options.objective)
    if options.point:
        diagnosis = diagnose(problem, *read_point(options.point, problem))
    else:
        result = solve_as_asked(problem, options)
        diagnosis = diagnose(problem, result)
        if not options.json:
            print(f"{result.status}: {result.message}\n")
    print(json.dumps(diagnosis.to_dict()) if options.json else diagnosis)
    return int(not diagnosis.near_kkt_point)


def read_point(path: Path, problem: Problem) -> tuple[Any, Any]:
    """A point, and its multipliers if the file has them."""
    x, multipliers = read_sol(path, problem) if path.suffix == ".sol" else _parse(path, problem)
    x = coerce.finite_vector(f"the point in {path}", x, problem.n)
    if multipliers is not None:
        multipliers = coerce.finite_vector(f"the multipliers in {path}", multipliers, problem.m)
    return x, multipliers


def _parse(path: Path, problem: Problem) -> tuple[Any, Any]:
    text = read_text(path).strip()
    if not text.startswith(("{", "[")):
        words = text.split()
        for word in words:
            if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", word):
                raise InputError(f"{path}: expected a number such as -1.5e3, found {word[:40]!r}")
        return [float(word) for word in words], None
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}") from None
    if isinstance(content, list):
        return content, None
    if isinstance(content.get("x"), list):
        if content.get("format", 1) != 1:
            raise InputError(f"{path} has format {content['format']}; a newer degenopt wrote it")
        return content["x"], content.get("constraint_multipliers")
    for name in (name for name in problem.variable_names if name not in content):
        raise InputError(f"{path} has neither a list 'x' nor a value for {name!r}")
    return [content[name] for name in problem.variable_names], None
