"""The command that AMPL and Pyomo call: `degenopt STUB -AMPL [OPTION=VALUE ...]`."""

import os
import sys

from degenopt._errors import InputError
from degenopt._ipopt.ampl import solve_stub
from degenopt._ipopt.words import words_of_arguments, words_of_string


def run(words: list[str]) -> int:
    """The verdict is in the .sol file, so the exit code is 0."""
    words = [word for word in words if word not in ("-AMPL", "-s")]
    if not words:
        raise InputError("usage: degenopt STUB -AMPL [OPTION=VALUE ...]")
    inherited = words_of_string(os.environ.get("degenopt_options", ""))  # noqa: SIM112
    solve_stub(words[0].removesuffix(".nl"), inherited | words_of_arguments(words[1:]), sys.stdout)
    return 0
