"""One method on one problem from one start, and the check that judges its answer."""

import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from attrs import frozen

from degenopt._arrays import Vector, largest
from degenopt._comparison.guises import disguised
from degenopt._comparison.inputs import Solver
from degenopt._comparison.peers import PEERS, Answer, Limits, Prepared, pounce
from degenopt._comparison.starts import Center, Starts
from degenopt._comparison.usage import usage_text
from degenopt._errors import InputError
from degenopt._model.problem import Problem
from degenopt._solve import solve

SOLVED = 1e-6  # a KKT error that few applications would mind
SHARP = 1e-9  # one that also bounds the distance to a weakly active constraint
FALSE = 1e-4  # one at which a claim of success is wrong
_TIGHT_TOL = 1e-11  # of the second run, which gives each solver its chance to be sharp
_LONG_SECONDS = 1.0  # seconds, beside which a first run's imports are not worth a second run
T = TypeVar("T")


def errors(problem: Problem, x: Vector, y: Vector) -> tuple[float, float]:
    """The KKT error with complementarity as a product, and as min(multiplier, slack).

    It shares nothing with the solver's own verdict. Only x and y are taken from the solver; the
    bounds' multipliers follow from stationarity. A multiplier counts against max(1, ‖∇f‖∞), and a
    violation or a slack against max(1, |value|).
    """
    gradient = -problem.gradient(x) if problem.maximize else problem.gradient(x)
    values = np.r_[problem.constraints(x), x]
    multipliers = np.r_[y, -gradient - y @ problem.jacobian(x)] / max(1.0, largest(gradient))
    if not np.isfinite(np.r_[values, multipliers]).all():
        return math.inf, math.inf
    lower = np.r_[problem.constraint_lower, problem.lower]
    upper = np.r_[problem.constraint_upper, problem.upper]
    nearest = np.clip(values, lower, upper)
    sizes = np.maximum(1.0, np.abs(nearest))
    violation = largest((values - nearest) / sizes)
    slacks = np.where(multipliers > 0, upper - nearest, nearest - lower) / sizes
    product = largest(multipliers * np.minimum(slacks, 1.0))
    return max(violation, product), max(violation, largest(np.minimum(abs(multipliers), slacks)))


@frozen
class Trial:
    """`options` are for `solve`."""

    load: Callable[[], Problem]
    center: Center | None
    solver: Solver
    start: int
    starts: Starts
    tol: float
    limits: Limits
    options: dict[str, Any]
    units: bool
    derivatives: str

    def run(self) -> Iterator[dict[str, Any]]:
        """Yield a row's fields as they become known, so that a later crash loses none of them."""
        problem, reading = _timed(self.load)
        yield {"n": problem.n, "m": problem.m}
        x0, y0 = self.starts.drawn(problem, self.start, self.center)
        given, factors, calls = disguised(
            problem, self.starts.seed if self.units else None, self.derivatives
        )
        if has_own_reader := self.solver.method == "pounce":
            reading = math.inf

        seconds = math.inf
        for repeat in range(2):  # a process's first run also pays for imports
            run, preparing = _timed(lambda: self._prepare(given, factors * x0, y0, self.tol))
            if has_own_reader:
                reading = min(reading, preparing)
            elif repeat:
                reading = min(reading, _timed(self.load)[1])
            calls[0] = 0
            answer, solving = _timed(run)
            x, seconds = answer.x / factors, min(seconds, solving)
            error, sharp_error = errors(problem, x, answer.multipliers)
            yield {
                "status": answer.status,
                "claimed": bool(answer.claimed),
                "error": error,
                "sharp_error": sharp_error,
                "objective": problem.objective(x),
                "maximize": problem.maximize,
                "iterations": answer.iterations,
                "seconds": seconds,
                "reading": reading,
                "calls": calls[0],
                "phases": answer.phases,
                "usage": answer.usage,
            }
            if seconds + reading > _LONG_SECONDS:
                break
        may_sharpen = self.tol > _TIGHT_TOL and self.derivatives != "none"
        if sharp_error > SHARP and error <= FALSE and may_sharpen:
            x, y, *_ = self._prepare(given, factors * x0, y0, _TIGHT_TOL)()
            yield {"sharp_error": min(sharp_error, errors(problem, x / factors, y)[1])}

    def _prepare(self, problem: Problem, x0: Vector, y0: Vector | None, tol: float) -> Prepared:
        method, components = self.solver
        if method == "pounce":
            path = getattr(self.load, "args", [None])[0]
            if not isinstance(path, Path) or self.units or self.derivatives != "all":
                raise InputError("pounce takes only .nl files, as they are")
            return pounce(path, x0, tol, self.limits)
        if isinstance(method, str) and method in PEERS:
            return PEERS[method](problem, x0, tol, self.limits)
        options: dict[str, Any] = {"tol": tol, "time_limit": self.limits.seconds}
        options |= self.options | components
        if self.limits.iterations is not None:
            options["max_iterations"] = self.limits.iterations
        if self.start:
            options |= {"x0": x0, "multipliers": y0}

        def run() -> Answer:
            found = solve(problem, method, **options)
            y = found.constraint_multipliers
            ending = found.success, str(found.status), found.iterations
            return Answer(found.x, y, *ending, " ".join(found.phases), usage_text(found.usage))

        return run


def _timed(action: Callable[[], T]) -> tuple[T, float]:
    began = time.perf_counter()
    return action(), time.perf_counter() - began
