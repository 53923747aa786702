"""Trials run in child processes, so that a crash or a hang costs one row, on any executor.

The children are plain subprocesses, which even a daemonic worker such as Dask's may start. Each
serves one trial after another, until its pipe closes.
"""

import atexit
import faulthandler
import os
import pickle
import subprocess
import sys
import time
import warnings
from contextlib import suppress
from typing import Any

from degenopt._errors import InputError

_ONE_THREAD = {f"{it}_NUM_THREADS": "1" for it in ("OMP", "OPENBLAS", "MKL", "RAYON")}
_SERVE = "from degenopt._comparison.isolation import serve; serve()"
_IN_A_CHILD = "DEGENOPT_COMPARISON_CHILD"  # an environment variable
_idle: list["subprocess.Popen[bytes]"] = []
_busy: set["subprocess.Popen[bytes]"] = set()
if hasattr(os, "register_at_fork"):  # a forked worker must not share its parent's children
    os.register_at_fork(after_in_child=lambda: (_idle.clear(), _busy.clear()))  # type: ignore[func-returns-value]


def require_no_child() -> None:
    """A child imports the module of each component. If that compares too, children never end."""
    if _IN_A_CHILD in os.environ:
        raise InputError(
            "compare was called as a child process imported a module; put that call under "
            '`if __name__ == "__main__":`'
        )


def run_isolated(trial: bytes, path: list[str], deadline: float) -> dict[str, Any]:
    """The fields of a pickled trial's row. No stage of it may take over `deadline` seconds."""
    try:
        child = _idle.pop()
    except IndexError:
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        child = subprocess.Popen(
            [sys.executable, "-c", _SERVE],
            stderr=subprocess.DEVNULL,
            start_new_session=True,  # or Ctrl-C would be stored as a crash
            env=os.environ | _ONE_THREAD | {_IN_A_CHILD: "1"},
            **pipes,
        )
    assert child.stdin is not None and child.stdout is not None
    _busy.add(child)
    row: dict[str, Any] = {}
    began = time.monotonic()
    try:
        pickle.dump((trial, path, deadline), child.stdin)
        child.stdin.flush()
        while (fields := pickle.load(child.stdout)) is not None:
            row, began = row | fields, time.monotonic()
    except (EOFError, OSError, pickle.UnpicklingError):
        code = _stop(child)
        if time.monotonic() - began >= deadline:
            return {"status": "hang", **row, "note": f"stopped after {deadline:g} s"}
        return {"status": "crash", **row, "note": f"the process ended with code {code}"}
    finally:
        _busy.discard(child)
    _idle.append(child)
    return row


@atexit.register
def stop_children(busy_too: bool = True) -> None:
    for child in tuple(_busy) if busy_too else ():
        child.kill()
    with suppress(IndexError):
        while True:
            _stop(_idle.pop())


def _stop(child: "subprocess.Popen[bytes]") -> int:
    for pipe in (child.stdin, child.stdout):
        with suppress(OSError):
            pipe and pipe.close()
    with suppress(subprocess.TimeoutExpired):
        return child.wait(2)
    child.kill()
    return child.wait()


def serve() -> None:
    """The child's loop."""
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a solver prints must stay out of the replies
    warnings.simplefilter("ignore")

    def reply(fields: dict[str, Any] | None) -> None:
        pickle.dump(fields, replies)
        replies.flush()

    with suppress(EOFError):
        while True:
            trial, path, deadline = pickle.load(sys.stdin.buffer)
            sys.path += [entry for entry in path if entry not in sys.path]
            # This watchdog is a C thread, so it also ends a hang inside compiled code.
            faulthandler.dump_traceback_later(deadline, exit=True)
            try:
                for fields in pickle.loads(trial).run():
                    reply(fields)
                    faulthandler.dump_traceback_later(deadline, exit=True)
            except Exception as error:
                reply({"status": "error", "note": f"{type(error).__name__}: {error}"[:300]})
            faulthandler.cancel_dump_traceback_later()
            reply(None)
