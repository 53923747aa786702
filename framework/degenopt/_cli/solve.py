"""Solve a .nl model."""

import json
from argparse import ArgumentParser, Namespace
from pathlib import Path

from degenopt._display import summary
from degenopt._method.roles import ROLES
from degenopt._model.problem import Problem
from degenopt._nl.timed import read_timed
from degenopt._run.result import Result
from degenopt._solve import solve

_SHOWN = 10  # variables whose values the summary prints


def add_arguments(parser: ArgumentParser) -> None:
    add_solver_arguments(parser)
    parser.add_argument("--quiet", action="store_true", help="print no iteration table")
    group = parser.add_argument_group("components, by the names that `degenopt plugins` lists")
    for role in ROLES:
        group.add_argument(f"--{role.replace('_', '-')}", metavar="NAME")


def add_solver_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL.nl")
    parser.add_argument("--method", help="default: auto")
    parser.add_argument("--tol", type=float, help="default: 1e-8")
    parser.add_argument("--max-iterations", type=int, metavar="N", help="default: 3000")
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help="reading included")
    parser.add_argument(
        "--no-scaling", dest="scaling", action="store_false", help="solve in the model's own units"
    )
    parser.add_argument("--objective", type=int, default=0, metavar="INDEX", help="counted from 0")
    parser.add_argument(
        "--json", action="store_true", help="print one JSON object and nothing else"
    )


def read_as_asked(options: Namespace) -> Problem:
    problem, options.time_limit = read_timed(options.model, options.objective, options.time_limit)
    return problem


def solve_as_asked(problem: Problem, options: Namespace, verbose: bool = False) -> Result:
    names = ("method", "tol", "max_iterations", "time_limit", "scaling", *ROLES)
    given = {name: value for name in names if (value := getattr(options, name, None)) is not None}
    return solve(problem, verbose=verbose, **given)


def run(options: Namespace) -> int:
    problem = read_as_asked(options)
    result = solve_as_asked(problem, options, verbose=not (options.json or options.quiet))
    if options.json:
        names = {
            "variable_names": problem.variable_names,
            "constraint_names": problem.constraint_names,
        }
        print(json.dumps(result.to_dict() | names))
        return int(not result.success)
    if options.quiet:
        print(summary(result))
    print()
    shown = problem.variable_names[:_SHOWN]
    for name, value in zip(shown, result.x, strict=False):
        print(f"  {name:<{max(map(len, shown))}} = {value:.10g}")
    if problem.n > _SHOWN:
        print(f"  and {problem.n - _SHOWN} more variables; --json prints them all")
    return int(not result.success)
