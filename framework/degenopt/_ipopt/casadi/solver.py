"""The function object that `nlpsol` returns."""

import math
import sys
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from degenopt._arrays import Vector, largest
from degenopt._errors import InputError, unknown
from degenopt._expressions.compiled import Compiled
from degenopt._interfaces.casadi import from_casadi, is_empty
from degenopt._ipopt import names
from degenopt._ipopt.options import understood
from degenopt._ipopt.outcome import Outcome, outcome_of
from degenopt._method.registry import plugins
from degenopt._model import coerce
from degenopt._run.result import Record, Status, ending_of

_DEFAULTS = {name: ca.nlpsol_default_in(at) for at, name in enumerate(ca.nlpsol_in())}
_OUTPUTS = ca.nlpsol_out()
_OWN = "error_on_fail", "iteration_callback", "iteration_callback_step", "discrete"
# These ask for what we always do, or spare what costs us next to nothing.
_MET = """bound_consistency calc_f calc_g calc_lam_p calc_lam_x calc_multipliers expand gather_stats
    record_time""".split()
_OF_CASADIS_LOG = "print_time", "show_eval_warnings", "verbose", "verbose_init"  # met if off
_STATUSES = {
    Status.OPTIMAL: ("Solve_Succeeded", "SUCCESS"),
    Status.INFEASIBLE: ("Infeasible_Problem_Detected", "INFEASIBLE"),
    Status.UNBOUNDED: ("Diverging_Iterates", "UNKNOWN"),
    Status.ITERATION_LIMIT: ("Maximum_Iterations_Exceeded", "LIMITED"),
    Status.TIME_LIMIT: ("Maximum_WallTime_Exceeded", "LIMITED"),
    Status.STALLED: ("Search_Direction_Becomes_Too_Small", "UNKNOWN"),
    Status.EVALUATION_ERROR: ("Invalid_Number_Detected", "NAN"),
    Status.INTERRUPTED: ("User_Requested_Stop", "UNKNOWN"),
}


class Solver(ca.Function):  # type: ignore[misc]
    """`problem` and `result` are those of the latest call, for `diagnose` and `sensitivity`.

    A callback cannot have defaults, and would take a missing bound for 0. So it is wrapped in this.
    """

    def __init__(self, name: str, plugin: str, nlp: Any, options: Mapping[str, Any]) -> None:
        self._inner = inner = _Solving(name, plugin, nlp, options)
        symbols, defaults = inner.mx_in(), {"default_in": list(_DEFAULTS.values())}
        super().__init__(
            name, symbols, inner.call(symbols), ca.nlpsol_in(), ca.nlpsol_out(), defaults
        )

    def __copy__(self) -> "Solver":
        """As with CasADi's own functions, a copy is the same solver."""
        return self

    def __deepcopy__(self, memo: Any = None) -> "Solver":
        return self

    @property
    def problem(self) -> Any:
        return self._inner.problem

    @property
    def result(self) -> Any:
        return self._inner.outcome.result

    def stats(self, *_: Any) -> dict[str, Any]:
        """Of the latest call, in Ipopt's words; `message` has ours."""
        return _statistics(self._inner.outcome)

    def call(self, arguments: Any, *flags: Any) -> Any:
        """Numbers for one solve go straight to it, so that an error keeps its type."""
        is_named = isinstance(arguments, Mapping)
        if not is_named and len(arguments) != len(_DEFAULTS):
            raise InputError(f"give all of {', '.join(_DEFAULTS)} in order, or some by name")
        given = arguments if is_named else dict(zip(_DEFAULTS, arguments, strict=True))
        for name in given.keys() - _DEFAULTS.keys():
            raise unknown("argument", name, _DEFAULTS)
        given = {name: getattr(it, "cat", it) for name, it in given.items()}
        values = _DEFAULTS | {name: it for name, it in given.items() if not is_empty(it)}
        if any(self._needs_casadi(name, it) for name, it in values.items()):
            found = super().call(list(values.values()), *flags)
        else:
            found = self._inner.eval(list(values.values()))
        return dict(zip(_OUTPUTS, found, strict=True)) if is_named else found

    def _needs_casadi(self, name: str, value: Any) -> bool:
        """Whether it is a symbol, or has the columns of several solves."""
        shape, (rows, columns) = list(getattr(value, "shape", ())), self._inner.shapes[name]
        is_repeated = len(shape) == 2 and shape[0] == rows and shape[1] > columns
        return is_repeated or isinstance(value, ca.MX | ca.SX)


class _Solving(ca.Callback):  # type: ignore[misc]
    """One solve for each evaluation."""

    def __init__(self, name: str, plugin: str, nlp: Any, options: Mapping[str, Any]) -> None:
        super().__init__()
        self._own, given, idle = _sorted_out(options)
        if plugin not in ("ipopt", "degenopt"):
            if plugin not in (methods := [it.name for it in plugins("method")]):
                raise unknown("plugin", plugin, ["ipopt", "degenopt", *methods])
            given["method"] = plugin
        self._options = understood(given)
        self._options.ignored += idle
        sys.stdout.write(self._options.notice)
        nlp = _as_dictionary(nlp)
        stated: Any = from_casadi(nlp, p=0.0)
        self._stated = stated
        self.problem, self.outcome = self._stated, Outcome(Status.STALLED, "")
        x, p = (ca.Sparsity.dense(it.shape) for it in stated.symbols)
        g = ca.Sparsity.dense(self._stated.m, 1)
        self._patterns = {"x": x, "p": p, "g": g, "f": ca.Sparsity.scalar()}
        self.shapes = {name: self._patterns[_kind(name)].shape for name in (*_DEFAULTS, *_OUTPUTS)}
        self._is_stopped, self._limits = False, b""
        self.construct(name, {})

    def get_n_in(self) -> int:
        return int(ca.nlpsol_n_in())

    def get_n_out(self) -> int:
        return int(ca.nlpsol_n_out())

    def get_name_in(self, at: int) -> str:
        return str(ca.nlpsol_in(at))

    def get_name_out(self, at: int) -> str:
        return str(ca.nlpsol_out(at))

    def get_sparsity_in(self, at: int) -> Any:
        return self._patterns[_kind(ca.nlpsol_in(at))]

    def get_sparsity_out(self, at: int) -> Any:
        return self._patterns[_kind(ca.nlpsol_out(at))]

    def eval(self, values: list[Any]) -> list[Any]:
        x0, p, lbx, ubx, lbg, ubg, z, y = (
            coerce.flat(name, it, math.prod(self.shapes[name]))
            for name, it in zip(_DEFAULTS, values, strict=True)
        )
        limits = {"lower": lbx, "upper": ubx, "constraint_lower": lbg, "constraint_upper": ubg}
        if (key := np.concatenate((lbx, ubx, lbg, ubg)).tobytes()) != self._limits:
            self._stated, self._limits = self._stated.updated(**limits), key
        self.problem = self._stated.updated(x0=x0, parameters=p if p.size else None)
        keywords: dict[str, Any] = {}
        y[np.isnan(y)] = z[np.isnan(z)] = 0.0  # as an earlier solve may give
        if self._options.uses_duals and (largest(y) or largest(z)):  # zeros are CasADi's default
            keywords |= {"multipliers": y, "bound_multipliers": z if largest(z) else None}
        if self._own.get("iteration_callback") is not None:
            keywords["callback"] = self._call_back
        self._is_stopped = "callback" in keywords and self._asks_to_stop(x0, y, z)
        outcome = Outcome(Status.INTERRUPTED, "interrupted; by the callback, at the start")
        if not self._is_stopped:
            outcome = outcome_of(self.problem, self._options, sys.stdout, **keywords)
        self.outcome = outcome
        if outcome.status is Status.INTERRUPTED and not self._is_stopped:
            raise KeyboardInterrupt
        if outcome.status is not Status.OPTIMAL and self._own.get("error_on_fail"):
            raise RuntimeError(f"nlpsol process failed: {outcome.message}")
        if result := outcome.result:
            y, z = result.constraint_multipliers, result.bound_multipliers
            return self._outputs(result.x, y, z, (result.objective, ending_of(result).constraints))
        return self._outputs(x0, 0 * y, 0 * z)

    def _call_back(self, record: Record) -> bool:
        if record.iteration % self._own.get("iteration_callback_step", 1) == 0:
            assert record.multipliers is not None
            self._is_stopped = self._asks_to_stop(record.x, *record.multipliers)
        return self._is_stopped

    def _asks_to_stop(self, x: Vector, y: Vector, z: Vector) -> bool:
        function, outputs = self._own["iteration_callback"], self._outputs(x, y, z)
        wanted = [it if function.numel_in(at) else ca.DM() for at, it in enumerate(outputs)]
        return bool(float(function.call(wanted)[0]))

    def _outputs(
        self, x: Vector, y: Vector, z: Vector, known: tuple[float, Vector] | None = None
    ) -> list[Any]:
        """`known` are f and g there."""
        problem = self.problem
        f, g = known or (problem.objective(x), problem.constraints(x))
        values = x, f, g, z, y, -self._slopes_by_parameters(x, problem.parameters, y)
        shapes = (self.shapes[name] for name in _OUTPUTS)
        return [
            ca.DM(it) if shape[0] and shape[1] == 1 else ca.reshape(ca.DM(it), shape)
            for it, shape in zip(values, shapes, strict=True)
        ]

    @cached_property
    def _slopes_by_parameters(self) -> Any:
        """From (x, p, y), the Lagrangian's gradient in p."""
        rows = self._stated.rows
        kind = ca.SX if rows.is_a("SXFunction") else ca.MX
        x, p, y = (kind.sym(it, self._patterns[it].numel()) for it in "xpg")
        try:
            slopes = ca.gradient(ca.dot(ca.vertcat(y, 1), rows(x, p)), p)
        except RuntimeError:  # a function without derivatives
            slopes = np.nan * p
        return Compiled(ca.Function("slopes", [x, p, y], [ca.densify(slopes)]))


def _kind(name: str) -> str:
    """Whether an input or output, such as "lam_g0", is shaped like x, p, g or f."""
    return name.rstrip("0")[-1]


def _statistics(outcome: Outcome) -> dict[str, Any]:
    if not outcome.message:
        raise RuntimeError("the solver has no statistics, since it has not been called")
    result, (status, kind) = outcome.result, _STATUSES[outcome.status]
    records = (result.start, *result.history) if result else ()
    return {
        "success": outcome.status is Status.OPTIMAL,
        "return_status": "Solved_To_Acceptable_Level" if outcome.is_acceptable else status,
        "unified_return_status": f"SOLVER_RET_{kind}",
        "message": outcome.message,
        "iter_count": result.iterations if result else 0,
        "iterations": {
            "obj": [it.objective for it in records],
            "inf_pr": [it.infeasibility for it in records],
        },
        "t_wall_total": result.seconds if result else 0.0,
    }


def _sorted_out(options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any], list[str]]:
    """CasADi's options that we honour, the solver's own, and the names of those without effect."""
    own, given, idle = {}, {}, []
    for name, value in _flattened(options):
        group, _, inner = name.partition(".")
        if inner and group in ("ipopt", "degenopt"):
            given[inner] = value
        elif name in _OWN:
            own[name] = value
        elif group in names.OF_CASADI:
            idle.append(name)
        elif name in _OF_CASADIS_LOG:
            idle += [name] * bool(value)
        elif name not in _MET:
            solvers = (f"ipopt.{it}" for it in names.NAMES)
            raise unknown("option", name, [*_OWN, "ipopt", "degenopt"], [*_MET, *solvers])
    if any(own.get("discrete", ())):
        raise InputError("integer variables are not supported")
    return own, given, idle


def _flattened(options: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in options.items():
        if name in ("ipopt", "degenopt") and isinstance(value, Mapping):
            yield from ((f"{name}.{inner}", it) for inner, it in value.items())
        else:
            yield name, value


def _as_dictionary(nlp: Any) -> Any:
    if isinstance(nlp, ca.NlpBuilder):
        return {"x": ca.vcat(nlp.x), "f": nlp.f, "g": ca.vcat(nlp.g)}
    if isinstance(nlp, ca.Function) and nlp.n_in() == nlp.n_out() == 2:
        symbols = nlp.sx_in() if nlp.is_a("SXFunction") else nlp.mx_in()
        return dict(zip("xpfg", (*symbols, *nlp.call(symbols)), strict=True))
    if not isinstance(nlp, Mapping):
        raise InputError(
            f"nlp must be a dictionary, a function from (x, p) to (f, g) or an NlpBuilder, and not "
            f"compiled code; got {nlp!r:.60}"
        )
    return nlp
