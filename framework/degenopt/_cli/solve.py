"""Solve a .nl model."""

import json
from argparse import ArgumentParser, Namespace
from pathlib import Path

from degenopt._display import summary
from degenopt._method.changes import without_a_shift
from degenopt._method.roles import ROLES
from degenopt._model.problem import Problem
from degenopt._nl.timed import read_timed
from degenopt._run.result import Result
from degenopt._solve import solve

_SHOWN_VARIABLES = 10  # variables whose values the summary prints


def add_arguments(parser: ArgumentParser) -> None:
    add_solver_arguments(parser)
    parser.add_argument("--quiet", action="store_true", help="print no iteration table")
    group = parser.add_argument_group("components, by the names that `degenopt plugins` lists")
    for role in ROLES:
        group.add_argument(f"--{role.replace('_', '-')}", metavar="NAME")


def add_solver_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL.nl")
    parser.add_argument(
        "--method", help="default: auto; with changes, as in ssqp+subproblem.sigma=0.5"
    )
    parser.add_argument("--tol", type=float, help="default: 1e-8")
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help="reading included")
    add_run_arguments(parser)
    parser.add_argument("--objective", type=int, default=0, metavar="INDEX", help="counted from 0")
    parser.add_argument(
        "--json", action="store_true", help="print one JSON object and nothing else"
    )


def add_run_arguments(parser: ArgumentParser) -> None:
    """Those that a comparison takes too."""
    parser.add_argument("--max-iterations", type=int, metavar="N", help="default: 3000")
    for flag, name, text in (
        ("--no-scaling", "scaling", "solve in the model's own units"),
        ("--unassisted", "assisted", "run the method alone, with no restart and no other move"),
        ("--no-convexify", "convexify", "never shift the subproblem's Hessian"),
    ):
        parser.add_argument(flag, dest=name, action="store_false", help=text)


def read_as_asked(options: Namespace) -> Problem:
    problem, options.time_limit = read_timed(options.model, options.objective, options.time_limit)
    return problem


def solve_as_asked(problem: Problem, options: Namespace, verbose: bool = False) -> Result:
    names = ("method", "tol", "max_iterations", "time_limit", "scaling", "assisted")
    given = {name: value for name in names if (value := getattr(options, name, None)) is not None}
    components = {role: it for role in ROLES if (it := getattr(options, role, None)) is not None}
    if not options.convexify:
        given["method"], components = without_a_shift(options.method or "auto", components)
    return solve(problem, verbose=verbose, **given, **components)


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
    shown = problem.variable_names[:_SHOWN_VARIABLES]
    for name, value in zip(shown, result.x, strict=False):
        print(f"  {name:<{max(map(len, shown))}} = {value:.10g}")
    if problem.n > _SHOWN_VARIABLES:
        print(f"  and {problem.n - _SHOWN_VARIABLES} more variables; --json prints them all")
    return int(not result.success)
