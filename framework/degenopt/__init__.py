"""A framework and solver for degenerate nonlinear programs."""

from degenopt._core.method import Method
from degenopt._core.registry import plugins
from degenopt._core.result import Record, Result, Status
from degenopt._errors import InputError
from degenopt._model.problem import Problem
from degenopt._nl.reader import read_nl
from degenopt._solve import solve

__all__ = [
    "InputError",
    "Method",
    "Problem",
    "Record",
    "Result",
    "Status",
    "plugins",
    "read_nl",
    "solve",
]
