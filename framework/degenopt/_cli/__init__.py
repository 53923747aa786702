"""The `degenopt` command. It exits with 0 on success, 1 on any other status and 2 on bad input."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence

from degenopt._cli import ampl, compare, diagnose, plugins, solve
from degenopt._errors import InputError
from degenopt._ipopt.ampl import banner


def main(arguments: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if arguments is None else arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name must not defeat a legacy code page
        sys.stdout.reconfigure(errors="backslashreplace")
    warnings.formatwarning = lambda message, *_, **__: f"degenopt: {message}\n"
    try:
        if "-AMPL" in words:
            return ampl.run(words)
        options = _parser().parse_args(words)
        return int(options.run(options))
    except (InputError, ImportError) as error:
        print(f"degenopt: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("degenopt: interrupted", file=sys.stderr)
        return 1
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="degenopt",
        description="Solve and diagnose degenerate nonlinear programs.",
        epilog="AMPL and Pyomo call it as: degenopt STUB -AMPL [OPTION=VALUE ...]",
    )
    parser.add_argument("-v", "--version", action="version", version=f"{banner()} (ASL protocol)")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in (solve, diagnose, compare, plugins):
        name = command.__name__.rpartition(".")[2]
        subparser = commands.add_parser(name, help=command.__doc__, description=command.__doc__)
        command.add_arguments(subparser)
        subparser.set_defaults(run=command.run)
    return parser
