"""What both of Pyomo's interfaces need of degenopt, which is imported only for a solve."""

import importlib.metadata
import io
import re
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, TextIO

if TYPE_CHECKING:
    from degenopt._ipopt.outcome import Outcome

DESCRIPTION = "degenopt, a solver for degenerate nonlinear programs"


def version() -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", importlib.metadata.version("degenopt"))[:3]))


def has_linear_solver(linear_solver: str) -> bool:
    """Whether it is one of ours. Ipopt's are accepted as options, but have no effect."""
    from degenopt._ipopt import options

    return options.has_linear_solver(linear_solver)


def written_as_pairs(model: Any) -> AbstractContextManager[bool]:
    from degenopt._interfaces import pyomo_pairs

    return pyomo_pairs.written_as_pairs(model)


class _Log(io.StringIO):
    def __init__(self, copies: Sequence[TextIO]) -> None:
        super().__init__()
        self._copies = copies

    def write(self, text: str) -> int:
        for stream in self._copies:
            stream.write(text)
        return super().write(text)

    def flush(self) -> None:
        for stream in self._copies:
            stream.flush()


def solve_logged(
    nl_file: str, options: Mapping[str, Any], copies: Sequence[TextIO]
) -> tuple["Outcome", str]:
    """Write the .sol file. Returns the outcome and the log, which `copies` get as it grows."""
    from degenopt._ipopt.ampl import solve_stub

    outcome = solve_stub(nl_file.removesuffix(".nl"), options, log := _Log(copies))
    if outcome.status == "interrupted":  # the caller may be a long loop
        raise KeyboardInterrupt
    return outcome, log.getvalue()
