"""From a .nl file and its name files to a `Problem`."""

import os
import re
from pathlib import Path

import numpy as np

from degenopt._errors import InputError, NotUnicodeError
from degenopt._files import read_text
from degenopt._model.problem import Problem
from degenopt._nl.header import open_nl


def read_nl(path: str | os.PathLike[str], *, objective: int | None = 0) -> Problem:
    """Read a text or binary .nl file, as AMPL, Pyomo and JuMP write them.

    Names come from the .row and .col files beside it, where they exist. A complementarity
    condition becomes a sign condition on its row, and product rows after the file's own. The
    suffix `scaling_factor` becomes the problem's `scaling`.

    Parameters
    ----------
    path
        The .nl file.
    objective
        Which of several objectives to take, counted from 0. None takes none.

    Raises
    ------
    InputError
        If the file is cut off or inconsistent, or has integer variables or an unsupported
        operator. The message names the cause and the line.
    """
    from degenopt._nl.model import file_problem
    from degenopt._nl.segments import Segments

    path = Path(path)
    header, scan = open_nl(path)
    if objective not in (None, *range(max(header.objectives, 1))):
        raise InputError(f"{path} has {header.objectives} objectives, so none at index {objective}")
    with np.errstate(all="ignore"):
        model, stem = Segments(header, scan()), os.path.splitext(path)[0]
        variable_names = _names(f"{stem}.col", header.variables, 0)
        row_names = _names(f"{stem}.row", header.constraints, header.objectives)
        try:
            return file_problem(model, objective, variable_names, row_names)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None


def _names(path: str | Path, count: int, objectives: int) -> list[str] | None:
    """The first `count` names in a file. In a .row file the objectives' names may follow."""
    if not os.path.exists(path):
        return None
    path = Path(path)
    names = [name for line in re.split("[\r\n]", _text_of(path)) if (name := line.strip())]
    if not names:  # as Pyomo leaves the file when it is not asked for names
        return None
    if len(names) not in (count, count + objectives):
        raise InputError(
            f"{path} has {len(names)} names where the model needs {count}; "
            "write it again with the model, or remove it"
        )
    return names[:count]


def _text_of(path: Path) -> str:
    """Pyomo's older interface writes names in the locale's encoding, on Windows not UTF-8."""
    try:
        return read_text(path)
    except NotUnicodeError as error:
        try:
            with open(path) as stream:
                return stream.read()
        except UnicodeError:
            raise error from None
