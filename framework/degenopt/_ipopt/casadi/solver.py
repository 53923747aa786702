"""The function object that `nlpsol` returns."""

import math
import sys
import time
import warnings
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from degenopt._arrays import Vector, largest
from degenopt._errors import InputError, unknown
from degenopt._expressions.compiled import Compiled
from degenopt._expressions.graphs import fresh_symbols
from degenopt._interfaces.casadi import from_casadi
from degenopt._ipopt.casadi.attached import Attached
from degenopt._ipopt.casadi.callback import Callback
from degenopt._ipopt.casadi.conventions import (
    DEFAULTS,
    OUTPUTS,
    as_dictionary,
    sorted_out,
    statistics,
)
from degenopt._ipopt.options import understood
from degenopt._ipopt.outcome import Outcome, outcome_of
from degenopt._method.registry import plugins
from degenopt._model import coerce
from degenopt._model.problem import Problem
from degenopt._run.result import Record, Status, ending_of

# A graph holds only the C++ half of a callback, which fails once Python's half is gone.
_CALLBACKS = Attached[Callback]()


class Solver(ca.Function):  # type: ignore[misc]
    """`problem` and `result` are those of the latest call, for `diagnose` and `sensitivity`.

    A callback cannot have defaults, and would take a missing bound for 0. So it is wrapped in this.
    """

    def __init__(self, name: str, plugin: str, nlp: Any, options: Mapping[str, Any]) -> None:
        self.solving = inner = Solving(name, plugin, nlp, options)
        symbols = inner.mx_in()
        settings = {"default_in": list(DEFAULTS.values()), "never_inline": True}
        super().__init__(name, symbols, inner.call(symbols), list(DEFAULTS), OUTPUTS, settings)
        _CALLBACKS[self] = inner

    def __copy__(self) -> "Solver":
        """As with CasADi's own functions, a copy is the same solver."""
        return self

    def __deepcopy__(self, memo: Any = None) -> "Solver":
        return self

    @property
    def problem(self) -> Any:
        return self.solving.problem

    @property
    def result(self) -> Any:
        return self.solving.outcome.result

    def stats(self, *_: Any) -> dict[str, Any]:
        """Of the latest call, in Ipopt's words; `message` has ours."""
        return statistics(self.solving.outcome, self.solving.processor_seconds)

    def call(self, arguments: Any, *flags: Any) -> Any:
        is_named = isinstance(arguments, Mapping)
        if not is_named and len(arguments) != len(DEFAULTS):
            raise InputError(f"give all of {', '.join(DEFAULTS)} in order, or some by name")
        given = arguments if is_named else dict(zip(DEFAULTS, arguments, strict=True))
        for name in given.keys() - DEFAULTS.keys():
            raise unknown("argument", name, DEFAULTS)
        given = {name: getattr(it, "cat", it) for name, it in given.items() if it is not None}
        if any(isinstance(it, ca.MX | ca.SX) for it in given.values()):
            found = super().call(list((DEFAULTS | given).values()), *flags)
        else:
            found = self.solving.with_numbers(DEFAULTS | given)
        return dict(zip(OUTPUTS, found, strict=True)) if is_named else found


class Solving(Callback):
    """One solve for each evaluation.

    Attributes
    ----------
    watcher
        Gets the outputs at each iteration, and returns whether to stop.
    """

    def __init__(self, name: str, plugin: str, nlp: Any, options: Mapping[str, Any]) -> None:
        self._own, given, idle = sorted_out(options)
        if plugin not in ("ipopt", "degenopt"):
            if plugin not in (methods := [it.name for it in plugins("method")]):
                raise unknown("plugin", plugin, ["ipopt", "degenopt", *methods])
            given["method"] = plugin
        self._options = understood(given)
        self._options.ignored += idle
        sys.stdout.write(self._options.notice)
        stated: Any = from_casadi(as_dictionary(nlp), p=0.0, expand=self._own.get("expand"))
        self.problem = self._stated = stated
        self.outcome, self.processor_seconds = Outcome(Status.STALLED, ""), 0.0
        self.watcher: Callable[[list[Vector]], bool] | None = None
        if self._own.get("iteration_callback") is not None:
            self.watcher = self._call_the_users_function
        self._limits, self._is_stopped = b"", False
        self._arrays: dict[str, Vector] = {}  # of the present call, which go past CasADi
        self._errors: list[BaseException] | None = None  # and likewise, if no graph is calling
        self._derivatives: list[Callback] = []
        x, p = (it.shape for it in stated.symbols)
        kinds = {"x": x, "p": p, "g": (stated.m, 1), "f": (1, 1)}
        self.inputs, self.outputs = (
            {name: kinds[name.rstrip("0")[-1]] for name in names} for names in (DEFAULTS, OUTPUTS)
        )
        super().__init__(name, self.inputs, self.outputs, self._evaluated)

    def with_numbers(self, arguments: dict[str, Any]) -> Any:
        """Call it so that an error keeps its type."""
        values = {name: _shaped(name, it, self.inputs[name]) for name, it in arguments.items()}
        outer = self._arrays, self._errors
        arrays = {
            name: it for name, it in values.items() if np.ndarray is type(it) and it.ndim == 1
        }
        self._arrays, self._errors = arrays, (errors := list[BaseException]())
        try:
            found = self.call([_NOTHING if name in arrays else it for name, it in values.items()])
        finally:
            self._arrays, self._errors = outer
        if errors:
            raise errors[0]
        return found

    def _evaluated(self, *values: Vector) -> list[Vector]:
        try:
            if not self._errors:
                return self._solve(**dict(zip(DEFAULTS, values, strict=True)) | self._arrays)
        except BaseException as error:
            if self._errors is None:
                raise
            self._errors.append(error)
        return [np.zeros(math.prod(it)) for it in self.outputs.values()]

    def problem_at(self, x0: Vector, p: Vector, *limits: Vector) -> Problem:
        if (key := np.concatenate(limits).tobytes()) != self._limits:
            names = "lower", "upper", "constraint_lower", "constraint_upper"
            self._stated = self._stated.updated(**dict(zip(names, limits, strict=True)))
            self._limits = key
        problem: Problem = self._stated.updated(x0=x0, parameters=p if p.size else None)
        return problem

    def _solve(
        self, x0: Vector, p: Vector, lam_x0: Vector, lam_g0: Vector, **limits: Vector
    ) -> list[Vector]:
        began, y, z = time.process_time(), lam_g0, lam_x0
        if is_defined := largest(np.concatenate((x0, p))) < math.inf:
            self.problem = self.problem_at(x0, p, *limits.values())
            y[np.isnan(y)] = z[np.isnan(z)] = 0.0  # as an earlier solve may give
            outcome = self._outcome(x0, y, z)
        else:
            outcome = Outcome.without_a_run(Status.EVALUATION_ERROR, "x0 or p is not finite")
        self.outcome, self.processor_seconds = outcome, time.process_time() - began
        if outcome.status is Status.INTERRUPTED and not self._is_stopped:
            raise KeyboardInterrupt
        if outcome.status is not Status.OPTIMAL and self._own.get("error_on_fail"):
            raise RuntimeError(f"nlpsol process failed: {outcome.message}")
        if result := outcome.result:
            y, z = result.constraint_multipliers, result.bound_multipliers
            return self._outputs_at(result.x, y, z, result.objective, ending_of(result).constraints)
        if is_defined:
            return self._outputs_at(x0, 0 * y, 0 * z)
        return [x0, np.full(1, np.nan), np.nan * y, *map(np.zeros_like, (z, y, p))]

    def _outcome(self, x0: Vector, y: Vector, z: Vector) -> Outcome:
        keywords: dict[str, Any] = {"callback": self._call_back} if self.watcher else {}
        if self._options.uses_duals and (largest(y) or largest(z)):  # zeros are CasADi's default
            keywords |= {"multipliers": y, "bound_multipliers": z if largest(z) else None}
        self._is_stopped = bool(self.watcher and self.watcher(self._outputs_at(x0, y, z)))
        if self._is_stopped:
            return Outcome.without_a_run(Status.INTERRUPTED, "by the callback, at the start")
        return outcome_of(self.problem, self._options, sys.stdout, **keywords)

    def _call_back(self, record: Record) -> bool:
        if record.iteration % self._own.get("iteration_callback_step", 1) == 0:
            assert self.watcher and record.multipliers is not None
            self._is_stopped = self.watcher(self._outputs_at(record.x, *record.multipliers))
        return self._is_stopped

    def _call_the_users_function(self, outputs: list[Vector]) -> bool:
        function, shapes = self._own["iteration_callback"], self.outputs.values()
        wanted = [
            ca.DM(it.reshape(shape, order="F")) if function.numel_in(at) else _NOTHING
            for at, (it, shape) in enumerate(zip(outputs, shapes, strict=True))
        ]
        try:
            return bool(float(function.call(wanted)[0]))
        except RuntimeError as error:
            goes_on = self._own.get("iteration_callback_ignore_errors")
            if not goes_on or "KeyboardInterrupt" in str(error):
                raise
            warnings.warn(f"the iteration callback failed: {error}", stacklevel=2)
            return False

    def _outputs_at(
        self, x: Vector, y: Vector, z: Vector, f: float | None = None, g: Vector | None = None
    ) -> list[Vector]:
        problem = self.problem
        if g is None:
            f, g = problem.objective(x), problem.constraints(x)
        by_parameters = self._slopes(x, problem.parameters, y) if problem.parameters.size else x[:0]
        return [x, np.full(1, f), g, z, y, -by_parameters]

    @cached_property
    def _slopes(self) -> Compiled:
        """From (x, p, y), the Lagrangian's gradient in p."""
        x, p = fresh_symbols(rows := self._stated.rows)
        y = type(x).sym("y", self._stated.m)
        try:
            slopes = ca.gradient(ca.dot(ca.vertcat(y, 1), rows(x, p)), p)
        except RuntimeError:  # a function without derivatives
            slopes = np.nan * p
        return Compiled(ca.Function("slopes", [x, p, y], [ca.densify(slopes)]))

    def has_forward(self, count: int) -> bool:
        return True

    has_reverse = has_forward

    def get_forward(self, count: int, name: str, *names_and_options: Any) -> Callback:
        return self._derivative(name, count, is_reverse=False)

    def get_reverse(self, count: int, name: str, *names_and_options: Any) -> Callback:
        return self._derivative(name, count, is_reverse=True)

    def _derivative(self, name: str, count: int, is_reverse: bool) -> Callback:
        from degenopt._ipopt.casadi.derivatives import derivative

        found = derivative(name, self.inputs, self.outputs, self.problem_at, count, is_reverse)
        self._derivatives.append(found)
        return found


_NOTHING = ca.DM()


def _shaped(name: str, value: Any, shape: tuple[int, int]) -> Any:
    """By CasADi's rules, in which an empty value is zero, and further columns are further solves.

    The result is a matrix that CasADi takes, or else all the entries in one vector.
    """
    if isinstance(value, float):
        return np.full(shape[0] * shape[1], value)
    value = value if isinstance(value, ca.DM) else coerce.real_array(name, value)
    rows, columns = (*value.shape, 1, 1)[:2]
    size, count, is_matrix = (
        shape[0] * shape[1],
        rows * columns,
        max(value.shape[2:], default=1) == 1,
    )
    is_whole = (rows, columns) == shape or (count == size and 1 in (rows, columns))
    if (rows, columns) == shape and isinstance(value, ca.DM):
        return value
    if (count <= 1 or is_whole) and is_matrix:
        return coerce.flat(name, value, size) if count else np.zeros(size)
    is_repeated = rows == shape[0] and not (columns % (shape[1] or 1) and shape[1] % columns)
    if is_repeated and is_matrix and size:
        return ca.DM(value)
    wanted = f"length {size}" if min(shape) <= 1 else f"shape {shape}"
    raise InputError(f"{name} must have {wanted}, got shape {tuple(value.shape)}")
