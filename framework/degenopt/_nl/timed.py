"""Reading a model for a command: against the time limit, and with a sign of life if it is long."""

import sys
import threading
import time
from pathlib import Path

from degenopt._model.problem import Problem
from degenopt._nl.reader import read_nl

_NOTICE_SECONDS = 2.0  # seconds between two notices


def read_timed(
    path: Path, objective: int | None, time_limit: float | None
) -> tuple[Problem, float | None]:
    """The problem, and what is left of the time limit. One that is invalid stays as it is."""
    began, is_done = time.monotonic(), threading.Event()

    def give_notice() -> None:
        while not is_done.wait(_NOTICE_SECONDS):
            seconds = time.monotonic() - began
            print(f"degenopt: reading {path.name}, {seconds:.0f} s so far", file=sys.stderr)

    threading.Thread(target=give_notice, daemon=True).start()
    try:
        problem = read_nl(path, objective=objective)
    finally:
        is_done.set()
    if time_limit is not None and time_limit > 0:
        time_limit = max(time_limit - (time.monotonic() - began), 0.0)
    return problem, time_limit
