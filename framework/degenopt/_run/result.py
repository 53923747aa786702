"""What a run returns."""

import math
from enum import StrEnum
from typing import Any, NamedTuple

from attrs import field, frozen

from degenopt._arrays import Vector
from degenopt._form.values import ActiveSets
from degenopt._json import plain
from degenopt._method.usage import Usage
from degenopt._model.accuracy import Thresholds
from degenopt._run.certificate import Blame


class Status(StrEnum):
    """Why a run ended."""

    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    STALLED = "stalled"
    EVALUATION_ERROR = "evaluation_error"
    INTERRUPTED = "interrupted"


@frozen(eq=False, slots=False)
class Record:
    """One iteration: the point that it reached, and how.

    Attributes
    ----------
    x, objective
        The point and f(x), in the user's units and sense.
    eta, infeasibility
        The error bound η and the largest relative violation, both of the scaled problem.
    stabilization
        The step's μ.
    active
        The estimator's answer before the step, as masks over `Result.rows`; None where it was
        not asked. With `solve(identify=True)` it is asked at each point reached.
    adjusted
        Whether the multipliers were adjusted before the step.
    multipliers
        y and z, in a run that has a callback.
    dual_infeasibility
        The largest entry of the Lagrangian's gradient, in the scaled problem.
    """

    iteration: int
    phase: str
    x: Vector = field(repr=False)
    objective: float
    eta: float
    infeasibility: float
    stabilization: float
    step_length: float
    active: ActiveSets | None = field(repr=False)
    adjusted: bool
    multipliers: tuple[Vector, Vector] | None = field(default=None, repr=False)
    dual_infeasibility: float = field(default=math.nan, repr=False)


class Ending(NamedTuple):
    """What a run knows of its last point: c(x), and the residuals that its thresholds limit."""

    constraints: Vector
    residuals: Thresholds | None


@frozen(eq=False)
class Result:
    """The best point of a run, and how the run went.

    Attributes
    ----------
    objective
        f(x), in the user's sense.
    constraint_multipliers, bound_multipliers
        y and z in f + y·c + z·x; for a maximization, those of minimizing −f. A fixed
        variable's is NaN if it would take a finite difference.
    kkt_error
        The KKT error of the user's own problem, less its rounding error, as in a `Verdict`.
    eta
        The error bound of the scaled problem.
    start, history
        A record of the starting point, and one for each iteration.
    rows
        The constraint or variable behind each entry of the records' active sets.
    usage
        For each role, the `calls` and `failures` of its components in this run.
    stationarity
        For a success with complementarity pairs: "strong" if the multipliers are those of the
        problem's rows, or "B" if it has none but no descent either. Otherwise None.
    """

    status: Status
    message: str
    objective: float
    x: Vector
    constraint_multipliers: Vector
    bound_multipliers: Vector
    kkt_error: float
    eta: float
    seconds: float
    start: Record = field(repr=False)
    history: tuple[Record, ...] = field(repr=False)
    rows: list[str] = field(repr=False)
    usage: dict[str, Usage] = field(factory=dict, repr=False)
    _conflict: Blame | None = field(default=None, repr=False, kw_only=True)
    _ending: Ending | None = field(default=None, repr=False, kw_only=True)
    stationarity: str | None = field(default=None, repr=False, kw_only=True)

    @property
    def success(self) -> bool:
        """Whether `check_optimality` confirms the point."""
        return self.status is Status.OPTIMAL

    @property
    def iterations(self) -> int:
        return len(self.history)

    @property
    def phases(self) -> tuple[str, ...]:
        """The phases that ran, in order."""
        names = [record.phase for record in self.history]
        return tuple(name for at, name in enumerate(names) if not at or name != names[at - 1])

    def to_dict(self) -> dict[str, Any]:
        """The result in JSON's types. The history has counts for its active sets, and no x."""
        names = (
            "success status message objective x constraint_multipliers bound_multipliers "
            "kkt_error eta iterations phases seconds stationarity"
        )
        summary = {name: getattr(self, name) for name in names.split()}
        history = [_summary(record) for record in self.history]
        usage = {role: _counts(it) for role, it in self.usage.items()}
        return dict(plain({"format": 1, **summary, "usage": usage, "history": history}))


def conflict_of(result: Result) -> Blame:
    """What the message of an infeasible run names."""
    return getattr(result, "_conflict", None) or Blame()


def ending_of(result: Result) -> Ending:
    assert result._ending is not None, "only a run's own result has one"
    return result._ending


def _counts(usage: Usage) -> dict[str, Any]:
    parts = {name: _counts(it) for name, it in usage.components.items()}
    counts = {"calls": usage.calls, "failures": usage.failures}
    return counts | {"components": parts} if parts else counts


def _summary(record: Record) -> dict[str, Any]:
    names = "iteration phase objective eta infeasibility stabilization step_length adjusted"
    active = record.active and {
        "strong": record.active.strong.sum(),
        "weak": record.active.weak.sum(),
    }
    return {name: getattr(record, name) for name in names.split()} | {"active": active}
