"""The iteration table and the summary."""

import math
from collections.abc import Callable
from functools import partial
from typing import TextIO

from degenopt._method.usage import Usage
from degenopt._model.problem import Problem
from degenopt._run.result import Record, Result

_HEADER = (
    f"{'iter':>5}  {'phase':<11} {'objective':>16} {'violation':>9} {'eta':>8} {'mu':>8} "
    f"{'step':>8}  notes"
)


class IterationTable:
    """A callback that prints each record and then passes it on."""

    def __init__(
        self, problem: Problem, callback: Callable[[Record], object] | None, stream: TextIO | None
    ) -> None:
        self._callback, self._print = callback, partial(print, file=stream, flush=True)
        self._print(f"{problem.n} variables, {problem.m} constraints")

    def __call__(self, record: Record) -> object:
        self.show(record)
        return self._callback and self._callback(record)

    def show(self, record: Record) -> None:
        if record.iteration % 30 == 0:
            self._print(f"\n{_HEADER}")
        notes = []
        if active := record.active:
            notes.append(f"{active.active.sum()} look active, {active.weak.sum()} weakly")
        if record.adjusted:
            notes.append("multipliers adjusted")
        numbers = record.infeasibility, record.eta, record.stabilization, record.step_length
        cells = " ".join(f"{'-':>8}" if math.isnan(it) else f"{it:8.1e}" for it in numbers)
        row = f"{record.iteration:5d}  {record.phase:<11} {record.objective:16.9g}  {cells}"
        self._print(f"{row}  {'; '.join(notes)}".rstrip())

    def summarize(self, result: Result) -> None:
        self._print(f"\n{summary(result)}")


def summary(result: Result) -> str:
    phases = f" ({', '.join(dict.fromkeys(result.phases))})" if result.phases else ""
    return (
        f"status      {result.status}: {result.message}\n"
        f"objective   {result.objective:.12g}\n"
        f"KKT error   {result.kkt_error:.1e}\n"
        f"iterations  {result.iterations}{phases} in {result.seconds:.3g} s\n"
        f"calls       {_calls(result)}"
    )


def _calls(result: Result) -> str:
    """A line for each role."""

    def counts(name: str, usage: Usage) -> str:
        return f"{name} {usage.calls}" + (f" ({usage.failures} failed)" if usage.failures else "")

    lines = [
        f"{role:<14} {', '.join(counts(*it) for it in usage.components.items())}"
        for role, usage in result.usage.items()
    ]
    return f"\n{'':12}".join(lines)
