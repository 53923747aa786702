"""Run several methods over many problems, and write a summary and performance profiles."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from degenopt._cli.solve import add_run_arguments


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "problems",
        nargs="+",
        metavar="PATH",
        help=".nl files, folders of them, cutest:NAME, examples:[NAME] or generated:FAMILY:COUNT",
    )
    parser.add_argument(
        "--methods",
        required=True,
        metavar="A,B",
        help="methods, the peers ipopt, pounce and slsqp, or ones such as ssqpa+adjuster=none and "
        "ssqp+subproblem.sigma=0.5",
    )
    parser.add_argument(
        "--out", required=True, type=Path, metavar="DIR", help="a run there resumes"
    )
    parser.add_argument("--starts", type=int, default=0, metavar="N", help="further, random starts")
    parser.add_argument(
        "--radius", type=float, metavar="R", help="of the box that they are drawn from"
    )
    parser.add_argument("--dual-radius", type=float, metavar="R", help="draw their multipliers too")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--tol", type=float, default=1e-8)
    parser.add_argument(
        "--time-limit", type=float, default=60, metavar="SECONDS", help="for a solve"
    )
    add_run_arguments(parser)
    parser.add_argument("--units", action="store_true", help="put each variable in a random unit")
    parser.add_argument(
        "--derivatives", default="all", metavar="all|first|none", help="those that solvers get"
    )
    parser.add_argument("--jobs", type=int, metavar="N", help="default: one for each processor")


def run(options: Namespace) -> int:
    from degenopt._comparison.compare import compare

    methods = [name.strip() for name in options.methods.split(",") if name.strip()]
    names = (
        "starts radius dual_radius seed tol time_limit max_iterations scaling assisted convexify"
    )
    settings = {it: getattr(options, it) for it in (*names.split(), "jobs", "units", "derivatives")}
    print(compare(options.problems, methods, options.out, **settings))
    print(f"\nRows, summary and profiles are in {options.out}")
    return 0
